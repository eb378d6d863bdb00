"""The inventories of the reports in the outbox. They are large and rarely change, so each is kept once."""

import gzip
import hashlib
import json
import re
import time
import zlib
from collections.abc import Iterable
from contextlib import suppress
from pathlib import Path
from typing import Any

from agent.host.atomic import write_atomically

_NAME = re.compile(r"[0-9a-f]{64}\.json\.gz")


class Inventories:
    def __init__(self, folder: Path) -> None:
        self._folder = folder

    def take_out(self, report: dict[str, Any]) -> tuple[dict[str, Any], dict[str, str]]:
        """The report without its inventories, and by each checker's name the file that has them now."""
        entries, files = [], {}
        for entry in map(dict, report.get("checkers", ())):
            if entry.get("inventory"):
                data = json.dumps(entry.pop("inventory")).encode()
                files[entry["name"]] = name = f"{hashlib.sha256(data).hexdigest()}.json.gz"
                self._folder.mkdir(mode=0o700, exist_ok=True)
                write_atomically(self._folder / name, gzip.compress(data, 6))
            entries.append(entry)
        return ({**report, "checkers": entries} if files else report), files

    def put_back(self, report: dict[str, Any], files: dict[str, str]) -> dict[str, Any]:
        """A report whose inventory is lost is still worth sending."""
        for entry in report["checkers"] if files else ():
            if _NAME.fullmatch(name := files.get(entry["name"], "")):
                with suppress(OSError, EOFError, ValueError, zlib.error):
                    entry["inventory"] = json.loads(gzip.decompress((self._folder / name).read_bytes()))
        return report

    def keep_only_those_of(self, reports: Iterable[Path], spare_seconds: float) -> None:
        """A young file is spared, since another run may be about to write its report. Raises OSError."""
        old = [
            file for file in self._folder.glob("*") if abs(time.time() - file.stat().st_mtime) > spare_seconds
        ]
        used = {name for path in reports if old for name in _NAME.findall(_start(path))}
        for file in old:
            if file.name not in used:
                file.unlink()


def _start(path: Path) -> str:
    with path.open(encoding="ascii", errors="replace") as file:
        return file.read(16384)
