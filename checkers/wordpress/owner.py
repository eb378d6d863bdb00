"""Whose rights a site's code may have."""

import contextlib
import os
import pwd
from pathlib import Path

from checkers import CheckError, User
from checkers.wordpress.paths import real_path
from checkers.wordpress.site import Site

_NO_GROUP = 65534


def owners(site: Site) -> dict[int, Path]:
    """Everyone but root who owns a main part of the site or a folder above one, innermost first."""
    parts = [site.path, site.core, site.core / "wp-load.php", site.config, site.content, site.plugins]
    parts += [site.must_use, site.content and site.content / "themes"]
    found: dict[int, Path] = {}
    for part in filter(None, parts):
        real = real_path(part)
        for path in (real, *real.parents):
            with contextlib.suppress(OSError):
                found.setdefault(path.stat().st_uid, path)
    found.pop(0, None)
    return found


def runner(site: Site) -> User | None:
    """Whom to run the site as; None for the running user. Raises CheckError when nobody is safe."""
    found = owners(site)
    if not found:
        raise CheckError("it belongs to root, as whom no site is run. Give it to another user with chown.")
    if len(found) > 1:
        named = " and ".join(f"{path} to {user_name(uid)}" for uid, path in list(found.items())[:2])
        raise CheckError(
            f"it belongs to several users ({named}), and one's code must not get another's rights. "
            "Give it to one user with chown."
        )
    [(uid, path)] = found.items()
    if uid == os.geteuid():
        return None
    if os.geteuid() != 0:
        raise CheckError(f"it belongs to {user_name(uid)}. Run the agent as that user or as root.")
    try:
        gid = pwd.getpwuid(uid).pw_gid
    except KeyError:
        gid = path.stat().st_gid
    return User(uid, gid or _NO_GROUP)


def user_name(uid: int) -> str:
    """As sudo takes it."""
    try:
        return pwd.getpwuid(uid).pw_name
    except KeyError:
        return f"#{uid}"
