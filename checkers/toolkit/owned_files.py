"""Reading and searching a user's files on their behalf, without letting a link lead to anyone else's."""

import errno
import json
import os
import re
import stat
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from fnmatch import fnmatchcase
from pathlib import Path
from typing import Any, NamedTuple

from checkers.base import CheckError, Deadline
from checkers.toolkit.files import decode, read_regular

_MAX_BYTES = 8 * 1024 * 1024
ABSENT = (FileNotFoundError, NotADirectoryError)
_WILDCARD = re.compile(r"[*?[]")
_CHOICE = re.compile(r"\{([^{},]*,[^{}]{0,1000})\}")
_MAX_CHOICES = 64


class File(NamedTuple):
    text: str
    uid: int


class OwnedFiles(NamedTuple):
    """What lies under the real path `root`, and whatever `uid` owns elsewhere."""

    root: str
    uid: int

    @classmethod
    def of(cls, folder: str | Path) -> "OwnedFiles":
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
        again = ", or install its package again" if str(path).endswith("/package.json") else ""
        raise CheckError(f"{path} is {cause}. Repair it{again}.")

    def entries(self, folder: str) -> dict[str, bool]:
        """Each visible folder or link in `folder`, with whether it is a link. Raises CheckError."""
        with self._listing(folder) as found:
            return {
                entry.name: entry.is_symlink()
                for entry in found
                if not entry.name.startswith(".") and (entry.is_symlink() or entry.is_dir())
            }

    def names(self, folder: str) -> list[str]:
        """Of all that is in `folder`. Raises CheckError."""
        with self._listing(folder) as found:
            return [entry.name for entry in found]

    @contextmanager
    def _listing(self, folder: str) -> Iterator[Iterable[os.DirEntry[str]]]:
        try:
            opened = os.open(folder, os.O_RDONLY | os.O_DIRECTORY)
        except ABSENT:
            yield ()
            return
        except OSError as error:
            raise unreadable(folder, error) from None
        try:
            self._admit(opened)
            with os.scandir(opened) as found:
                yield found
        except OSError as error:
            raise unreadable(folder, error) from None
        finally:
            os.close(opened)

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


def find(base: Path, pattern: str, errors: list[str], deadline: Deadline | None = None) -> list[Path]:
    """The folders that match `*`, `?`, `[a-z]`, `{a,b}` and `**`. Unlike glob, it names unreadable ones."""
    found: set[Path] = set()
    if any(map(_CHOICE.search, choices := _choices(pattern))):
        errors.append(f"{base / pattern} has more than {_MAX_CHOICES} choices. Split it into several.")
    for choice in choices:
        folders = {base}
        for part in Path(choice).parts:
            ahead, folders = sorted(folders), set()
            for match in (match for folder in ahead for match in _step(folder, part, errors)):
                if deadline and not deadline.remaining:
                    raise CheckError(f"No time was left to search {base / pattern}. Use a narrower pattern.")
                folders.add(match)
        found |= folders
    return sorted(found)


def exists(path: Path, errors: list[str]) -> bool:
    try:
        path.lstat()
    except (*ABSENT, ValueError):
        return False
    except OSError as error:
        errors.append(str(unreadable(path.parent, error)))
        return False
    return True


def _choices(pattern: str) -> list[str]:
    choices = [pattern]
    while len(choices) < _MAX_CHOICES and (first := next(filter(None, map(_CHOICE.search, choices)), None)):
        choices.remove(text := first.string)
        choices += [text[: first.start()] + word + text[first.end() :] for word in first[1].split(",")]
    return choices


def _step(folder: Path, part: str, errors: list[str]) -> Iterator[Path]:
    if part == "**":
        ahead = [folder]
        while ahead:
            yield (here := ahead.pop())
            ahead += [child for child in _children(here, "*", errors) if not os.path.islink(child)]
    elif _WILDCARD.search(part):
        yield from _children(folder, part, errors)
    elif exists(child := folder / part, errors):
        yield child


def _children(folder: Path, pattern: str, errors: list[str]) -> list[Path]:
    try:
        names = os.listdir(folder)
    except ABSENT:
        return []
    except OSError as error:
        errors.append(str(unreadable(folder, error)))
        return []
    visible = (name for name in names if not name.startswith(".") and name != "node_modules")
    matching = (folder / name for name in visible if fnmatchcase(name, pattern) or name == pattern)
    return [child for child in matching if os.path.isdir(child)]
