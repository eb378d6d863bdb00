"""What a dependency's entry in package.json asks for."""

import re
from typing import Any, NamedTuple

from checkers.toolkit.owned_files import table

_NAME = re.compile(r"(?:@[\w~!*'()-][\w.~!*'()-]*/)?[\w~!*'()-][\w.~!*'()-]*", re.A)
_ALIAS = re.compile(r"npm:(@?[^@]+)(?:@(.*))?")
_GIT = re.compile(
    r"git[+:@]|ssh:|(github|gitlab|bitbucket|gist):|[\w-][\w.-]*/[\w.-]+(#|$)|https?:.*\.git(#|$)"
)
_LINK = re.compile(r"(link|portal|workspace):")
_FILE = re.compile(r"file:|[./]|~/|.*\.(tgz|tar|tar\.gz)$")
SECTIONS = ("peerDependencies", "dependencies", "optionalDependencies", "devDependencies")
_MAX_NAME = 214
_MAX_SPEC = 2048


class Spec(NamedTuple):
    name: str
    """The package's name in the registry, which for an alias is not its folder's."""
    range: str
    """A version, a range or a tag."""


def is_name(text: object) -> bool:
    return isinstance(text, str) and len(text) <= _MAX_NAME and bool(_NAME.fullmatch(text))


def scope_of(name: str) -> str | None:
    return name.partition("/")[0] if name.startswith("@") else None


def parse(key: str, text: str) -> Spec:
    if alias := _ALIAS.fullmatch(text):
        return Spec(alias[1], alias[2] or "*")
    return Spec(key, text.strip() or "*")


def foreign_origin(text: str) -> str | None:
    """Why a package with this spec does not come from the registry; None when it does."""
    if len(text) > _MAX_SPEC:
        return "no valid range"
    if text.startswith(("npm:", "catalog:")):
        return None
    if _LINK.match(text):
        return "linked"
    if _GIT.match(text):
        return "from git"
    if text.startswith(("http:", "https:")):
        return "from a URL"
    if _FILE.match(text):
        return "from a file"
    return "not from a registry" if ":" in text or "/" in text else None


def declared(manifest: dict[str, Any], *, dev: bool = False) -> dict[str, str]:
    """Every dependency with its spec. Of two entries for one name, the one that npm takes."""
    kinds = SECTIONS if dev else SECTIONS[:-1]
    return {
        key: text for kind in kinds for key, text in table(manifest, kind).items() if isinstance(text, str)
    }


def peers(manifest: dict[str, Any]) -> dict[str, str]:
    """Those that it does not also bring itself."""
    own = table(manifest, "dependencies"), table(manifest, "optionalDependencies")
    return {
        key: text
        for key, text in table(manifest, "peerDependencies").items()
        if isinstance(text, str) and not any(key in section for section in own)
    }


def programs(manifest: dict[str, Any]) -> tuple[str, ...]:
    """The commands that a global install puts on the PATH."""
    names = [str(manifest.get("name"))] if isinstance(manifest.get("bin"), str) else table(manifest, "bin")
    return tuple(name.rpartition("/")[2] for name in names)
