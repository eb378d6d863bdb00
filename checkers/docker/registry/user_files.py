"""Reading the configuration that goes with an engine, which may be another user's."""

import os
import stat
from collections.abc import Mapping
from pathlib import Path

from checkers import CheckError
from checkers.docker.inventory.engine import Engine
from checkers.toolkit.files import read_regular

_MAX_FILE = 4 * 1024 * 1024


def variables(engine: Engine) -> Mapping[str, str]:
    """The agent's environment says nothing about another user's engine."""
    return os.environ if engine.socket.stranger is None else {}


def read(file: Path, engine: Engine, *, secret: bool) -> bytes:
    """Empty for a file that is not there.

    For another user's engine it must be that user's, or else hold no secret and be open to all.
    """
    owner = engine.socket.stranger
    try:
        pinned = os.open(file, os.O_PATH)
        try:
            # Else a link in a user's home would have root's logins sent wherever that user's engine says.
            info = os.fstat(pinned)
            if owner not in (None, info.st_uid) and (secret or not info.st_mode & stat.S_IROTH):
                raise CheckError(f"{file} does not belong to uid {owner}. Give it to that user with chown.")
            return read_regular(f"/proc/self/fd/{pinned}", _MAX_FILE)
        finally:
            os.close(pinned)
    except (FileNotFoundError, NotADirectoryError):
        return b""
    except OSError as error:
        raise CheckError(f"Cannot read {file}: {error.strerror}. Let the agent's user read it.") from None
