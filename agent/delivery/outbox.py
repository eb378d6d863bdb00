"""The reports that no receiver has taken yet, one file each.

A file is named `SEQUENCE-KEY.json`. The sequence gives the order, so that a clock that is set back cannot.
"""

import json
import logging
import re
import time
import uuid
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from agent.delivery.inventories import Inventories
from agent.host.atomic import write_atomically

log = logging.getLogger(__name__)

FORMAT = 1
CAPACITY = 1000  # 250 days at the timer's pace, 41 at a report an hour
MOST_REFUSALS = 5
_SET_ASIDE_CAPACITY = 200
_DRAFT_SECONDS = 3600
_NAME = re.compile(r"(\d{12})-[0-9a-f-]{36}\.json")


@dataclass
class Item:
    """A report on its way. `path` is None for one that could not be written."""

    key: str
    report: dict[str, Any]
    path: Path | None = None
    refusals: int = 0


class Outbox:
    def __init__(self, state: Path) -> None:
        self.folder = state / "outbox"
        self.set_aside = self.folder / "set-aside"
        self._inventories = Inventories(self.folder / "inventories")

    def add(self, report: dict[str, Any]) -> Item:
        item = Item(str(uuid.uuid4()), report)
        try:
            self.folder.parent.mkdir(mode=0o700, parents=True, exist_ok=True)
            self.folder.mkdir(mode=0o700, exist_ok=True)
            last = max((int(path.name[:12]) for path in self.waiting()), default=0)
            path = self.folder / f"{last + 1:012}-{item.key}.json"
            self._write(path, item)
            item.path = path
        except OSError as error:
            log.warning(
                "Cannot keep the report in %s: %s. Free some space, or set UPDATE_AGENT_STATE_DIR.",
                self.folder,
                error.strerror,
            )
        return item

    def waiting(self) -> list[Path]:
        """Oldest first."""
        return sorted(path for path in self.folder.glob("*.json") if _NAME.fullmatch(path.name))

    def read(self, path: Path) -> Item | None:
        """None, with a warning, for a file that cannot be sent."""
        try:
            stored = json.loads(path.read_bytes())
            if stored["format"] > FORMAT:
                log.warning("%s is from a newer release of the agent, and waits for that release.", path)
                return None
            report = self._inventories.put_back(dict(stored["report"]), stored.get("inventories", {}))
            return Item(str(uuid.UUID(stored["key"])), report, path, int(stored["refusals"]))
        except OSError as error:
            log.warning("Cannot read %s: %s. Repair or remove it.", path, error.strerror)
        except (ValueError, LookupError, TypeError, AttributeError, OverflowError, RecursionError):
            log.warning("%s is damaged and cannot be sent. It is moved to %s.", path.name, self.set_aside)
            self._move_aside(path)
        return None

    def remove(self, item: Item) -> None:
        """A file that cannot be removed does no harm: the receiver knows its key."""
        if item.path:
            with suppress(OSError):
                item.path.unlink()

    def note_refusal(self, item: Item, reason: str) -> bool:
        """Record why the report was refused, and tell whether a later run will try it again."""
        if not item.path:
            return False
        item.refusals += 1
        with suppress(OSError):
            self._write(item.path, item, reason)
        if item.refusals >= MOST_REFUSALS:
            self._move_aside(item.path)
        return item.refusals < MOST_REFUSALS

    def trim(self) -> None:
        """Keep to the capacity, and clear away what a killed run left half written."""
        with suppress(OSError):
            aside = sorted(self.set_aside.glob("*.json"), key=lambda path: path.lstat().st_mtime)
            for path in self.waiting()[:-CAPACITY] + aside[:-_SET_ASIDE_CAPACITY]:
                path.unlink()
                log.warning("%s is full: dropped its oldest report, %s.", path.parent, path.name)
            for draft in self.folder.glob(".*.tmp"):
                if time.time() - draft.stat().st_mtime > _DRAFT_SECONDS:
                    draft.unlink()
            self._inventories.keep_only_those_of(self.folder.rglob("*.json"), _DRAFT_SECONDS)

    def _move_aside(self, path: Path) -> None:
        with suppress(OSError):
            self.set_aside.mkdir(exist_ok=True)
            path.rename(self.set_aside / path.name)

    def _write(self, path: Path, item: Item, reason: str | None = None) -> None:
        report, inventories = self._inventories.take_out(item.report)
        stored = {
            "format": FORMAT,
            "inventories": inventories,  # near the start, where `trim` looks for them
            "key": item.key,
            "refusals": item.refusals,
            "reason": reason,
            "report": report,
        }
        write_atomically(path, json.dumps(stored).encode())
