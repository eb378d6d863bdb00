"""What the rpm families share: their order of versions, and module streams."""

import re
from typing import Any

from protocol.report import System
from server_stub.ecosystems.base import Distribution

_VERSION = re.compile(r"(?:(\d+):|\*:)?(\d[\w.+~^]*)(?:-([\w.+~^]+))?")
_MODULAR = re.compile(r"\.module[+_]")
_MARKS = {"~": 0, "": 1, "^": 2}  # around the end of a version
_LETTERS, _NUMBER = 3, 4


def _order(version: str) -> Any:
    if not (parts := _VERSION.fullmatch(version)):
        return None

    def segments(text: str) -> tuple[tuple[Any, ...], ...]:
        return tuple(
            (_NUMBER, int(part)) if part.isdigit() else (_MARKS.get(part, _LETTERS), part)
            for part in [*re.findall(r"\d+|[A-Za-z]+|[~^]", text), ""]
        )

    return int(parts[1] or 0), segments(parts[2]), segments(parts[3] or "")


def _numbers(version: str) -> list[str]:
    return re.split("[.-]", version.rpartition(":")[2])


class RpmFamily(Distribution):
    """Its feed has only advisories, each with a fix. No family's feed describes another's builds."""

    system_id: str
    kinds = ("rpm",)
    order = staticmethod(_order)
    lists_unfixed = shares_names = False
    kernel, kernel_image = "kernel", r"kernel(-\w+)?-core|kernel"

    def release_of(self, kind: str, system: System | None) -> str | None:
        number = system.version_id if system and system.id == self.system_id else None
        major = re.fullmatch(r"([0-9]{1,3})(\.[0-9]+)?", number or "")
        return f"{self.name}:{major[1]}" if major else None

    def name_in_feed(self, name: str, source_package: str) -> str:
        """The binary package, without the architecture that the agent adds for a second one."""
        return re.sub(r"\.(i686|x86_64|aarch64|ppc64le|s390x|noarch)$", "", name)

    def version_in_feed(self, name: str, source_package: str, version: str, source_version: str) -> str:
        return version

    def comparable(self, version: str, stream: str, end: str) -> tuple[str, str] | None:
        """A feed does not name a fix's stream, so the version has to show that it is the installed one."""
        if _MODULAR.search(version) or _MODULAR.search(end):
            named = stream.split(".")
            series = named if _numbers(version)[: len(named)] == named else _numbers(version)[:2]
            both_modular = _MODULAR.search(version) and _MODULAR.search(end)
            if not both_modular or _numbers(end)[: len(series)] != series:
                return None
        return version, end
