"""What the rpm families share: their order of versions, and module streams."""

import re
from typing import Any

from protocol.inventory import STREAM, Package
from protocol.report import System
from server_stub.ecosystems.base import Distribution

_VERSION = re.compile(r"(?:(\d+):)?([\w.+~^]+)(?:-([\w.+~^]+))?")
_MODULAR = re.compile(r"\.module[+_]")
_MARKS = {"~": 0, "": 1, "^": 2}  # around the end of a version
_LETTERS, _NUMBER = 3, 4


def _order(version: str) -> Any:
    if not (parts := _VERSION.fullmatch(version)) or not re.search(r"\d", version):
        return None

    def segments(text: str) -> tuple[tuple[Any, ...], ...]:
        return tuple(
            (_NUMBER, int(part)) if part.isdigit() else (_MARKS.get(part, _LETTERS), part)
            for part in [*re.findall(r"\d+|[A-Za-z]+|[~^]", text), ""]
        )

    return int(parts[1] or 0), segments(parts[2]), segments(parts[3] or "")


def _starts_with(version: str, stream: str) -> bool:
    return bool(stream and re.match(rf"(\d+:)?{re.escape(stream)}[.-]", version))


class RpmFamily(Distribution):
    """Its feed has only advisories, each with a fix. No family's feed describes another's builds."""

    system_id: str
    kinds = ("rpm",)
    order = staticmethod(_order)
    lists_unfixed = shares_names = False
    kernel, kernel_image = "kernel", "kernel(-rt)?(-64k)?(-debug)?(-core)?"

    def release_of(self, kind: str, system: System | None) -> str | None:
        number = system.version_id if system and system.id == self.system_id else None
        major = re.fullmatch(r"([0-9]{1,3})(\.[0-9]+)?", number or "")
        return f"{self.name}:{major[1]}" if major else None

    def in_feed(self, line: Package) -> tuple[str, str, str]:
        """The binary package, without the architecture that the agent adds for a second one."""
        name = re.sub(r"\.(i686|x86_64|aarch64|ppc64le|s390x|noarch)$", "", line.name)
        return name, line.version, line.mark.partition(STREAM)[2].partition(",")[0]

    def stream_in(self, summary: str) -> str:
        """As in "nodejs:22 security update". With several, it is not known which build is whose."""
        streams = set(re.findall(r"\w:(\w+(?:[.-]\w+)*)", summary))
        return streams.pop() if len(streams) == 1 else ""

    def comparable(self, version: str, stream: str, end: str, its_stream: str) -> tuple[str, str] | None:
        """Only within one stream. Where one side does not name its own, both versions must show it."""
        if not (_MODULAR.search(version) and _MODULAR.search(end)):
            is_same = not _MODULAR.search(version + end)
        elif stream and its_stream:
            is_same = stream == its_stream
        else:
            is_same = all(_starts_with(one, stream or its_stream) for one in (version, end))
        return (version, end) if is_same else None
