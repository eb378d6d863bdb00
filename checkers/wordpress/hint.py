"""The commands that install a site's updates: WP-CLI's, or Composer's for what Composer installed."""

import json
import re
import shlex
import shutil
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

from checkers.toolkit.files import read_regular, user_name
from checkers.wordpress.inventory.site import Site, owners
from checkers.wordpress.inventory.site_files import real_path
from protocol import Update
from protocol.text import printable

_PACKAGE = re.compile(r"[a-z0-9][a-z0-9_.-]*/([a-z0-9_.-]+)")
_MAX_MANIFEST = 1024 * 1024


@dataclass(frozen=True)
class Step:
    """An update that a command can install. `target` is its name to WP-CLI, which need not be the slug."""

    site: Site
    update: Update
    target: str


def hint(steps: Sequence[Step], updates: Sequence[Update]) -> str | None:
    wanted = {id(update) for update in updates}
    by_site: dict[Site, list[Step]] = {}
    for step in (step for step in steps if id(step.update) in wanted):
        if not step.target.startswith("-") and printable(step.target) == step.target:
            by_site.setdefault(step.site, []).append(step)
    lines, tools = [], set()
    for site, own in by_site.items():
        uid = next(iter(owners(site)), 0)
        sudo = ["sudo", "-u", user_name(uid)] if uid else ["sudo"]
        commands = list(_commands(site, own, uid))
        line = " && ".join(shlex.join([*sudo, *command]) for command in commands)
        if line and printable(line) == line:
            lines.append(line)
            tools |= {command[0] for command in commands}
    if absent := sorted(tool for tool in tools if not shutil.which(tool)):
        names = " and ".join({"wp": "WP-CLI", "composer": "Composer"}[tool] for tool in absent)
        instead = "Update in wp-admin, or install" if absent == ["wp"] else "Install"
        return f"# {instead} {names} and run: {'; '.join(lines)}"
    return "; ".join(lines) or None


def _commands(site: Site, steps: list[Step], uid: int) -> Iterator[list[str]]:
    packages = _composer_packages(site)
    if pins := [packages[s.target] + s.update.new_version for s in steps if s.target in packages]:
        project = f"--working-dir={real_path(site.path)}"
        yield ["composer", project, "require", "--with-all-dependencies", *pins]
    steps = [step for step in steps if step.target not in packages]
    # By its real path, so that nobody can swap a link between now and the paste.
    wp = ["wp", f"--path={real_path(site.core)}"]
    wp += [f"--url={site.host}"] if site.host else []
    wp += [] if uid else ["--allow-root"]
    for step in steps:
        # Root's core beside a user's plugins has no safe command: WP-CLI would run those as root.
        if step.update.type == "core" and _belongs_to(site, uid):
            yield [*wp, "core", "update", f"--version={step.update.new_version}"]
            yield [*wp, "core", "update-db", *(["--network"] if site.multisite else [])]
    for kind in ("plugin", "theme"):
        if targets := [step.target for step in steps if step.update.type == kind]:
            yield [*wp, kind, "update", *targets]


def _belongs_to(site: Site, uid: int) -> bool:
    try:
        return site.core.stat().st_uid == uid
    except OSError:
        return False


def _composer_packages(site: Site) -> dict[str, str]:
    """By folder name, what goes before a version to require it in the project's own style: `a/b:^`."""
    if site.path == site.core:
        return {}
    try:
        required = json.loads(read_regular(site.path / "composer.json", _MAX_MANIFEST))["require"].items()
    except (OSError, ValueError, LookupError, TypeError, AttributeError, RecursionError):
        return {}
    return {
        match[1]: f"{name}:{'^' if str(constraint).startswith(('^', '~', '>', '*')) else ''}"
        for name, constraint in required
        if (match := _PACKAGE.fullmatch(name))
    }
