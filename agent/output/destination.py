"""Where a command's result goes: standard output, or a file that is replaced whole."""

import logging
import os
import stat
import sys
from pathlib import Path

from agent.host.atomic import write_atomically
from agent.output.layout import WIDTH, Page

log = logging.getLogger(__name__)

_NARROWEST = 40


def page_of(file: Path | None) -> Page:
    """A terminal's own width, and 80 plain columns anywhere else."""
    if file or not sys.stdout.isatty():
        return Page()
    columns = os.get_terminal_size(sys.stdout.fileno()).columns or WIDTH
    return Page(max(columns, _NARROWEST), not os.environ.get("NO_COLOR") and os.environ.get("TERM") != "dumb")


def write_output(text: str, file: Path | None = None) -> bool:
    """Whether it worked. A failure is logged and not raised, since the report must still be sent."""
    try:
        if file:
            _to_file(file, text.encode())
        else:
            _to_stream(sys.stdout.fileno(), text.encode())
    except BrokenPipeError:  # `head` has seen enough
        pass
    except OSError as error:
        place = file or "standard output"
        log.error(
            "Cannot write to %s: %s. Check the folder, its permissions and its space.", place, error.strerror
        )
        return False
    return True


def _to_file(file: Path, data: bytes) -> None:
    if file.is_relative_to("/dev") and not file.is_relative_to("/dev/shm"):  # never replace /dev/stdout
        _to_stream(file, data)
        return
    try:
        old = file.stat()
    except FileNotFoundError:
        write_atomically(file, data, 0o644)  # the textfile collector reads it as another user
        return
    write_atomically(file, data, stat.S_IMODE(old.st_mode), (old.st_uid, old.st_gid))
    if ((new := file.stat()).st_uid, new.st_gid) != (old.st_uid, old.st_gid):
        log.warning("%s could not keep its owner or group. Run as root, or as its owner.", file)


def _to_stream(stream: int | Path, data: bytes) -> None:
    with open(stream, "ab", closefd=isinstance(stream, Path)) as opened:
        opened.write(data)
