"""Looking at files that others wrote, often as root, and at whose they are."""

import codecs
import errno
import os
import pwd
import re
import stat
import tempfile
from pathlib import Path

_NOBODY = 65534
_HOME_FOLDER = Path("/home")
# What distributions give to accounts that have no home of their own.
_NO_HOMES = re.compile(r"/|/(usr/)?s?bin|/(dev|proc|run|sys)(/.*)?|/(var/)?tmp|/var/(backups|mail)")
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


def read_regular(path: str | Path, limit: int, start: int = 0) -> bytes:
    """At most `limit` bytes from `start`. Follows links. Raises OSError for anything but a regular file."""
    # O_PATH pins the file without opening it: an open waits on a FIFO, and can set a device off.
    pinned = os.open(path, os.O_PATH)
    try:
        info = os.fstat(pinned)
        if not stat.S_ISREG(info.st_mode):
            code = errno.EISDIR if stat.S_ISDIR(info.st_mode) else errno.EINVAL
            raise OSError(code, "Not a regular file")
        # The kernel's own files pass for regular and empty, yet reading one (/proc/kmsg) can drain it.
        if not info.st_size:
            return b""
        with open(os.open(f"/proc/self/fd/{pinned}", os.O_RDONLY | os.O_NONBLOCK), "rb") as file:
            file.seek(start)
            return file.read(min(limit, info.st_size)) or b""
    except OSError as error:
        if error.errno == errno.ENOENT:  # must not pass for a file that is absent
            raise OSError(errno.ENOSYS, "/proc is not mounted", str(path)) from None
        raise OSError(error.errno, error.strerror, str(path)) from None
    finally:
        os.close(pinned)


def unnamed_file(content: bytes) -> int:
    """The descriptor of a file that no folder lists, ready to be read. The caller closes it."""
    if hasattr(os, "memfd_create"):
        descriptor = os.memfd_create("update-agent")
    else:  # portable builds of Python, such as conda's, lack it
        with tempfile.TemporaryFile() as temporary:
            descriptor = os.dup(temporary.fileno())
    with open(descriptor, "wb", closefd=False) as file:
        file.write(content)
        file.seek(0)
    return descriptor


def is_locked(lock: str | Path) -> bool:
    """Only asks: taking the lock, however briefly, could make an upgrade fail. False where we may not ask."""
    try:
        with open(lock, "rb") as file:
            os.lockf(file.fileno(), os.F_TEST, 0)
    except OSError as error:
        return error.filename is None  # from lockf, not from open
    return False


def homes() -> list[Path]:
    """The homes worth searching, each once: for root every account's, services' too, else one's own."""
    if os.geteuid() != 0:
        folders = [Path(os.path.expanduser("~"))]
    else:
        folders = [Path(user.pw_dir) for user in pwd.getpwall() if user.pw_uid != _NOBODY]
        # Accounts from LDAP or SSSD are usually left out of the list of users.
        folders += [_HOME_FOLDER / name for name in names_in(_HOME_FOLDER) if name != "lost+found"]
    unique: dict[str, Path] = {}
    for folder in folders:
        real = os.path.realpath(folder)
        if folder.is_absolute() and not _NO_HOMES.fullmatch(real) and os.path.isdir(real):
            unique.setdefault(real, folder)
    return list(unique.values())


def names_in(folder: Path) -> list[str]:
    try:
        return sorted(os.listdir(folder))
    except OSError:
        return []


def user_name(uid: int) -> str:
    """As sudo takes it."""
    try:
        return pwd.getpwuid(uid).pw_name
    except KeyError:
        return f"#{uid}"


def decode_anyhow(data: bytes) -> str:
    """For a file whose own program reads it in any encoding."""
    try:
        return decode(data)
    except ValueError:
        return data.decode("latin-1")


def decode(data: bytes) -> str:
    """Text with plain line feeds, from UTF-8, UTF-16 or UTF-32. Raises ValueError, naming the line."""
    encoding = next((name for mark, name in _MARKS if data.startswith(mark)), None)
    if not encoding and b"\0" in data[:2]:
        encoding = "utf-16-be" if data[0] == 0 else "utf-16-le"
    try:
        text = data.decode(encoding or "utf-8")
    except UnicodeDecodeError as error:
        line = data.count(b"\n", 0, error.start) + 1
        raise ValueError(
            f"line {line} is not {(encoding or 'utf-8').upper()}; save the file as UTF-8"
        ) from None
    return text.lstrip("\ufeff").replace("\r\n", "\n").replace("\r", "\n")
