"""What the feeds are asked about one pending update."""

import hashlib
from collections.abc import Sequence
from typing import NamedTuple

from pydantic_core import from_json, to_json


class Facts(NamedTuple):
    release: str | None = None  # with one, the versions are the source package's
    current: str = ""
    new: str = ""
    advisories: Sequence[str] = ()
    inventory: int | None = None  # of the container whose image it is

    @property
    def offers_nothing(self) -> bool:
        """It is listed for its flaws, which no version fixes yet."""
        return self.new in ("none", "unknown")

    def as_text(self) -> str:
        return to_json(self).decode()


def read_facts(text: str | None) -> Facts:
    return Facts(*from_json(text)) if text else Facts()


def id_of(*parts: object, text: bytes = b"") -> int:
    """For a row that is kept once, however many machines have it."""
    digest = hashlib.sha256(to_json(parts))
    digest.update(text)
    return int.from_bytes(digest.digest()[:8], "big") >> 1
