"""Where a site keeps its parts, and whose they are."""

import contextlib
import os
import pwd
from dataclasses import dataclass
from pathlib import Path

from checkers import CheckError, User
from checkers.toolkit.files import user_name
from checkers.wordpress.inventory.constants import Constants
from checkers.wordpress.inventory.search import PACKAGES
from checkers.wordpress.inventory.site_files import real_path

_NO_GROUP = 65534


@dataclass(frozen=True)
class Site:
    path: Path
    """What the report calls the site: its core, its Bedrock project, or on Debian its content folder."""
    core: Path
    config: Path | None
    content: Path | None
    plugins: Path | None
    must_use: Path | None
    multisite: bool
    host: str | None
    """The host name by which Debian's package picks this site's config."""
    errors: tuple[str, ...]
    partly_read: bool
    """Whether a file that the config includes could move the content unseen."""


def sites_of(core: Path) -> list[Site]:
    """One site, or as many as Debian's package serves from this core."""
    config = _config_of(core)
    main, errors = _read(core, [config] if config else [])
    if not config or "DEBIAN_FILE" not in main.values:
        return [_site(core, config, main, errors)]
    sites: dict[object, Site] = {}
    for host_config in sorted(path for folder in PACKAGES.values() for path in folder.glob("config-*.php")):
        own, errors = _read(core, [host_config])
        if "DONT_SET_WP_CONTENT_DIR" not in own.values:
            own = main if errors else _read(core, [host_config, config])[0]
        site = _site(core, host_config, own, errors, host=host_config.stem.removeprefix("config-"))
        sites.setdefault((site.path, site.plugins, site.errors), site)
    return list(sites.values()) or [_site(core, config, main if is_packaged(core) else Constants(), errors)]


def is_packaged(path: Path) -> bool:
    """Whether a file is the distribution's, which fixes it without taking WordPress's version numbers."""
    real = f"{real_path(path)}/"
    return any(real.startswith(f"{core}/") and configs.is_dir() for core, configs in PACKAGES.items())


def _config_of(core: Path) -> Path | None:
    if os.path.lexists(core / "wp-config.php"):
        return core / "wp-config.php"
    above = real_path(core).parent
    if os.path.lexists(above / "wp-config.php") and not os.path.lexists(above / "wp-settings.php"):
        return above / "wp-config.php"
    return None


def _read(core: Path, configs: list[Path]) -> tuple[Constants, list[str]]:
    constants = Constants(ABSPATH=f"{real_path(core)}/")
    try:
        for config in configs:
            constants.read(config)
    except OSError as error:
        return Constants(), [
            f"Cannot read {error.filename}, which may move the site's plugins: {error.strerror}. "
            "Repair it, or run the agent as a user who can read it."
        ]
    return constants, []


def _site(
    core: Path, config: Path | None, constants: Constants, errors: list[str], host: str | None = None
) -> Site:
    values = constants.values

    def folder(constant: str, default: Path | None, *, needed: bool = True) -> Path | None:
        if constant not in values:
            return default
        value = values[constant]
        if value and os.path.isabs(value) and (os.path.isdir(value) or not needed):
            return Path(value)
        # The value stays out of the message: the config could be a link to somebody else's file.
        cause = "cannot be worked out without running it" if value is None else "is no folder on this host"
        errors.append(f"{constant} in {config} {cause}. Write it as a full path, or as __DIR__ . '/folder'.")
        return default

    bedrock = core.name == "wp" and _is_bedrock(core.parent)
    if bedrock and not values.get("WP_CONTENT_DIR"):
        values = {name: value for name, value in values.items() if name != "WP_CONTENT_DIR"}
    content = folder("WP_CONTENT_DIR", core.parent / "app" if bedrock else core / "wp-content")
    if content and not os.path.isdir(content):
        errors.append(f"{core} has no content folder at {content}. Restore it, or remove the site.")
        content = None
    plugins = folder("WP_PLUGIN_DIR", content and content / "plugins")
    must_use = folder("WPMU_PLUGIN_DIR", content and content / "mu-plugins", needed=False)
    path = core.parent.parent if bedrock else content if host and content else core
    multisite = values.get("MULTISITE") == "1"
    partly_read = constants.partial and not bedrock and "WP_CONTENT_DIR" not in values
    return Site(path, core, config, content, plugins, must_use, multisite, host, tuple(errors), partly_read)


def _is_bedrock(web: Path) -> bool:
    return os.path.lexists(web.parent / "config/application.php") or (
        web.name == "web" and os.path.isdir(web / "app")
    )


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
