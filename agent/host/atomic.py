"""Writing a file so that a reader, or a crash, sees all of it or none."""

import os
from contextlib import suppress
from pathlib import Path


def write_atomically(path: Path, data: bytes, mode: int = 0o600, owner: tuple[int, int] = (-1, -1)) -> None:
    """`mode` is exact, whatever the umask. A kill can leave a hidden `.tmp` file beside `path`."""
    draft = path.parent / f".{os.urandom(8).hex()}.tmp"
    try:
        with open(os.open(draft, os.O_WRONLY | os.O_CREAT | os.O_EXCL, mode), "wb") as file:
            # An ordinary user may set the group at most, and a container may not know the ids.
            for ids in (-1, owner[1]), (owner[0], -1):
                with suppress(OSError):
                    os.fchown(file.fileno(), *ids)
            os.fchmod(file.fileno(), mode)
            file.write(data)
            file.flush()
            os.fsync(file.fileno())
        draft.replace(path)
    except BaseException:
        draft.unlink(missing_ok=True)
        raise
    folder = os.open(path.parent, os.O_RDONLY)
    try:
        os.fsync(folder)
    finally:
        os.close(folder)
