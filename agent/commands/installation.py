"""Where this agent is installed, and whether root can safely run it from there."""

import os
import re
import sys
import sysconfig
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path

from agent.errors import UsageError
from checkers.toolkit.hints import command
from checkers.toolkit.trust import distrust

_CODE = (".py", ".pyc", ".so", ".pth", ".php", "entry_points.txt", ".service", ".timer", ".path")


def program_path() -> Path:
    """The installed command, behind any link such as pipx makes. Raises UsageError."""
    started = Path(sysconfig.get_path("scripts"), "update-agent") if _run_as_module() else Path(sys.argv[0])
    if not started.is_file():
        raise UsageError(
            f"There is no {started}. Install the agent with pip, pipx or uv, and run that command."
        )
    return started.resolve()


def agent_command(*arguments: str) -> str:
    """For a remedy that takes root. By its full path, since a venv's folder is not on root's PATH."""
    with suppress(UsageError):
        return command(program_path(), *arguments)
    return command("update-agent", *arguments)


def code_places() -> list[Path]:
    """The interpreter, and every folder that it imports from."""
    folders = sys.path[1:] if _run_as_module() else sys.path  # the first is then only the working folder
    places = [sys.executable, f"{sys.prefix}/pyvenv.cfg", str(Path(__file__).parents[2]), *folders]
    return list(dict.fromkeys(Path(place).absolute() for place in places))


def distrust_program() -> str | None:
    """Why another user could change the code that this command runs, or None. Raises UsageError."""
    for place in (program_path(), *_launcher(), *code_places()):
        if reason := distrust_place(place):
            return reason
        for suspect in _suspects(place):
            with suppress(OSError):  # a link to nothing
                if reason := distrust(suspect):
                    return reason
    return None


def distrust_place(path: Path) -> str | None:
    """As `distrust`; of a path that does not exist yet, whether another user could make it."""
    return distrust(next(part for part in (path, *path.parents) if os.path.exists(part)))


def _launcher() -> list[Path]:
    """What the command's first line names: in a package, the script that chooses a Python."""
    with suppress(OSError), program_path().open("rb") as program:
        if named := re.match(rb"#! *(/\S+)", program.readline(4096)):
            return [Path(os.fsdecode(named[1]))]
    return []


def _suspects(folder: Path) -> Iterator[str]:
    """A quick sieve, since an installation has thousands of files."""
    for parent, folders, files in os.walk(folder):
        folders[:] = [name for name in folders if not name.startswith(".")]  # these cannot be imported
        for name in (*folders, *(name for name in files if name.endswith(_CODE))):
            with suppress(OSError):
                info = os.lstat(path := os.path.join(parent, name))
                if info.st_uid != 0 or info.st_mode & 0o022:  # a link's own mode is 777
                    yield path


def _run_as_module() -> bool:
    return os.path.basename(sys.argv[0]) == "__main__.py"
