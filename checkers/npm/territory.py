"""Reading a user's files on their behalf, without letting a link lead to anyone else's."""

import errno
import json
import os
import stat
from pathlib import Path
from typing import Any, NamedTuple

from checkers.base import CheckError
from checkers.files import read_regular
from checkers.textfile import decode

_MAX_BYTES = 8 * 1024 * 1024
ABSENT = (FileNotFoundError, NotADirectoryError)


class File(NamedTuple):
    text: str
    uid: int


class Territory(NamedTuple):
    """What lies under the real path `root`, and whatever `uid` owns elsewhere."""

    root: str
    uid: int

    @classmethod
    def of(cls, folder: str | Path) -> "Territory":
        root = os.path.realpath(folder)
        try:
            return cls(root, os.stat(root).st_uid)
        except OSError:  # then nothing under it can be read either, and each read says why
            return cls(root, -1)

    def holds(self, real_path: str) -> bool:
        return f"{real_path}/".startswith(f"{self.root.rstrip('/')}/")

    def read(self, path: str | Path, *, limit: int = _MAX_BYTES, follow: bool = True) -> File | None:
        """None when there is no such file. Raises CheckError."""
        try:
            pinned = os.open(path, os.O_PATH | (0 if follow else os.O_NOFOLLOW))
            try:
                info = self._admit(pinned)
                if info.st_size > limit:
                    raise OSError(errno.EFBIG, f"Larger than {limit >> 20} MiB")
                data = read_regular(f"/proc/self/fd/{pinned}", limit)
            finally:
                os.close(pinned)
        except ABSENT:
            return None
        except (OSError, ValueError) as error:
            raise unreadable(path, error) from None
        try:
            return File(decode(data), info.st_uid)
        except ValueError:  # npm too reads past an author's name or a comment in Latin-1
            return File(data.decode("utf-8-sig", "replace"), info.st_uid)

    def read_json(
        self, path: str | Path, *, limit: int = _MAX_BYTES, follow: bool = True
    ) -> dict[str, Any] | None:
        if not (file := self.read(path, limit=limit, follow=follow)):
            return None
        try:
            if isinstance(data := json.loads(file.text), dict):
                return data
            cause = "not a JSON object"
        except json.JSONDecodeError as error:
            cause = f"not valid JSON (line {error.lineno})"
        except (ValueError, RecursionError):
            cause = "not valid JSON"
        raise CheckError(f"{path} is {cause}. Repair it, or install its package again.")

    def entries(self, folder: str) -> dict[str, bool]:
        """Each visible folder or link in `folder`, with whether it is a link. Raises CheckError."""
        try:
            opened = os.open(folder, os.O_RDONLY | os.O_DIRECTORY)
            try:
                self._admit(opened)
                with os.scandir(opened) as found:
                    return {
                        entry.name: entry.is_symlink()
                        for entry in found
                        if not entry.name.startswith(".") and (entry.is_symlink() or entry.is_dir())
                    }
            finally:
                os.close(opened)
        except ABSENT:
            return {}
        except OSError as error:
            raise unreadable(folder, error) from None

    def _admit(self, descriptor: int) -> os.stat_result:
        info = os.fstat(descriptor)
        if stat.S_ISLNK(info.st_mode):
            raise OSError(errno.EINVAL, "Not a regular file")
        if info.st_uid != self.uid and not self.holds(os.path.realpath(f"/proc/self/fd/{descriptor}")):
            raise OSError(errno.EXDEV, "A link leads from it to another user's files")
        return info


def unreadable(path: str | Path, error: Exception) -> CheckError:
    denied = isinstance(error, PermissionError)
    remedy = "Run the agent as root, or let its user read it" if denied else "Repair or remove it"
    return CheckError(f"Cannot read {path}: {getattr(error, 'strerror', None) or error}. {remedy}.")


def table(data: dict[str, Any], key: str) -> dict[str, Any]:
    """The object under `key` in JSON that may have any shape."""
    value = data.get(key)
    return value if isinstance(value, dict) else {}
