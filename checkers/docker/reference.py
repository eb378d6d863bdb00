"""Image references, read as the engine reads them."""

import ipaddress
import re
from typing import NamedTuple

HUB = "docker.io"
DIGEST = re.compile(r"sha256:[0-9a-f]{64}|sha512:[0-9a-f]{128}")
TAG = re.compile(r"\w[\w.-]{0,127}", re.ASCII)

_HUB_NAMES = {HUB, "index.docker.io", "registry-1.docker.io"}
_HOST = re.compile(r"(?:[a-zA-Z0-9][a-zA-Z0-9.-]*|\[([0-9a-fA-F:]+)\])(?::[0-9]{1,5})?")
_PATH_PART = re.compile(r"[a-z0-9]+(?:(?:\.|__?|-+)[a-z0-9]+)*")


class Reference(NamedTuple):
    registry: str
    repository: str
    tag: str | None
    digest: str | None

    @property
    def name(self) -> str:
        return f"{self.registry}/{self.repository}"


def parse(text: str) -> Reference | None:
    """None for an image ID, and for anything else that is not a name."""
    if re.fullmatch(r"(sha256:)?[0-9a-f]{64}", text):
        return None
    name, pinned, digest = text.partition("@")
    first, slash, path = name.partition("/")
    if not (slash and (first == "localhost" or re.search(r"[.:A-Z]", first))):
        first, path = HUB, name
    repository, tagged, tag = path.partition(":")
    if not (
        _is_host(first)
        and all(_PATH_PART.fullmatch(part) for part in repository.split("/"))
        and (not tagged or TAG.fullmatch(tag))
        and (not pinned or DIGEST.fullmatch(digest))
    ):
        return None
    registry = registry_name(first)
    if registry == HUB and "/" not in repository:
        repository = f"library/{repository}"
    return Reference(registry, repository, tag or (None if pinned else "latest"), digest or None)


def _is_host(text: str) -> bool:
    try:
        return bool((host := _HOST.fullmatch(text)) and (not host[1] or ipaddress.IPv6Address(host[1])))
    except ValueError:
        return False


def registry_name(host: str) -> str:
    """The one spelling of a registry that has several."""
    return HUB if host.lower() in _HUB_NAMES else host.lower()


def with_tag(text: str, tag: str) -> str:
    """A reference as its user spelled it, with another tag and no digest."""
    return re.sub(r"(:[^/@]*)?(@.*)?$", f":{tag}", text, count=1)
