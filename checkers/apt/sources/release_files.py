"""What the Release files in a folder of lists say of the package lists beside them."""

import re
from collections.abc import Iterable
from contextlib import suppress
from pathlib import Path

from checkers.apt.sources.archives import Archive


class ReleaseFiles:
    def __init__(self, files: Iterable[Path]) -> None:
        self._files = list(files)
        self.texts: dict[Path, str] = {}
        for file in self._files:
            if file.name.endswith("Release"):
                with suppress(OSError):
                    self.texts[file] = file.read_text(errors="replace")

    def size_of(self, name: str) -> int | None:
        """Of a package list when unpacked: 0 where its source has none, and None with no Release file."""
        prefixes = {file.name.rpartition("_")[0] + "_": text for file, text in self.texts.items()}
        prefix = max((prefix for prefix in prefixes if name.startswith(prefix)), key=len, default=None)
        if prefix is None:
            return None
        path = re.escape(name.removeprefix(prefix).replace("_", "/"))
        row = re.search(rf"^ \w+ +(\d+) {path}$", prefixes[prefix], re.M)
        return int(row[1]) if row else 0

    def damaged(self) -> list[Path]:
        """Lists that a full disk or a power cut has cut short. apt reads and keeps them without a word."""
        found = []
        for file in self._files:
            if file.is_file() and not file.is_symlink():  # a link leads into a `file:` repository
                size = file.stat().st_size
                due = self.size_of(file.name) if file.name.endswith("_Packages") else None
                if size != due if due else not size and not file.name.endswith("_Packages"):
                    found.append(file)
        return found

    def empty_archives(self, architecture: str) -> list[Archive]:
        """Those with nothing to offer yet, as a new release's security archive. apt's cache omits them."""
        archives = []
        for text in self.texts.values():
            if re.search(rf"^ \w+ +0 \S*main/binary-{re.escape(architecture)}/Packages$", text, re.M):
                fields = dict(re.findall(r"^(\w+): *(.*)", text, re.M))
                names = (fields.get(key, "").strip() for key in ("Origin", "Label", "Suite", "Codename"))
                archives.append(Archive._make([*names, "", "main"]))
        return archives
