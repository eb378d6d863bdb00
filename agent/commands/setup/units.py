"""Installing the units for this program, and taking them away again."""

import os
import re
from collections.abc import Iterable, Iterator
from contextlib import suppress
from functools import partial
from pathlib import Path

from agent.commands import systemd
from agent.commands.installation import code_places, program_path
from agent.commands.setup.step import Step, removing, say, writing
from agent.errors import UsageError
from agent.host import folders

_LOCAL = Path("/etc/systemd/system")
_PACKAGED = Path("/usr/lib/systemd/system")
_PACKAGED_PROGRAM = "/usr/bin/update-agent"
_WANTED_BY = {systemd.TIMER: "timers.target", systemd.PATH: "paths.target"}
_TIMER_STAMP = Path(f"/var/lib/systemd/timers/stamp-{systemd.TIMER}")
_MARK = "# Written by `update-agent setup`, which replaces it. Make changes with `systemctl edit`.\n\n"


def plan_units(config: Path) -> list[Step]:
    """Raises UsageError."""
    steps = [step for unit in systemd.UNITS for step in _plan_file(unit, rendered(unit, config))]
    live = systemd.is_running()
    if steps or (live and systemd.show(systemd.SERVICE, "NeedDaemonReload") == "yes"):
        steps.append(_systemctl("daemon-reload"))
    idle = [
        unit
        for unit in _WANTED_BY
        if not _is_masked(unit) and not (live and _link(unit).is_symlink() and _is_active(unit))
    ]
    return [*steps, _systemctl("enable", "--now", *idle)] if idle else steps


def plan_removal() -> list[Step]:
    """Raises UsageError."""
    live = systemd.is_running()
    files = [link for link in map(_link, _WANTED_BY) if link.is_symlink()]
    files += [_LOCAL / unit for unit in systemd.UNITS if _read(_LOCAL / unit).startswith(_MARK)]
    files += [_TIMER_STAMP] if _TIMER_STAMP.exists() else []
    busy = live and any(systemd.show(unit, "ActiveState") != "inactive" for unit in systemd.UNITS)
    steps = ([Step("stop the units", _stop_all)] if busy else []) + list(map(removing, files))
    return [*steps, _systemctl("daemon-reload")] if files and live else steps


def rendered(unit: str, config: Path) -> str:
    """The unit for this program and config file. Raises UsageError."""
    program = program_path()
    named = f" --config {_word(config)}" if config != folders.SYSTEM_CONFIG else ""
    text = systemd.shipped(unit).replace(f"{_PACKAGED_PROGRAM} run", f"{_PACKAGED_PROGRAM} run{named}")
    text = re.sub(f"(?m)^(ExecStart=-?){_PACKAGED_PROGRAM}", lambda start: start[1] + _word(program), text)
    if hidden := _in_tmp([program.parent, Path(os.path.realpath(config.parent)), *code_places()]):
        shown = f"# Its own /tmp would hide these.\nBindReadOnlyPaths={' '.join(map(_word, hidden))}\n"
        text = text.replace("PrivateTmp=yes\n", f"PrivateTmp=yes\n{shown}")
    return text


def _plan_file(unit: str, text: str) -> Iterator[Step]:
    path = _LOCAL / unit
    present = _read(path)
    if os.path.lexists(path) and not present.startswith(_MARK):
        say(f"Kept {path}, which setup did not write.")
    elif _read(_PACKAGED / unit) == text:  # a copy would hide the package's later releases
        if present:
            yield removing(path)
    elif present != _MARK + text:
        yield writing(path, _MARK + text, 0o644)


def _in_tmp(paths: Iterable[Path]) -> list[Path]:
    """The topmost folder below /tmp or /var/tmp of each path that is there."""
    tops = (re.match(r"(/var)?/tmp/[^/]+", str(path)) for path in paths)
    return sorted({Path(top[0]) for top in tops if top})


def _word(path: Path) -> str:
    text = str(path)
    if not text.isprintable() or re.search(r"""["'\\$:]""", text):
        raise UsageError(f"A unit cannot name {text!r}. Use a path with no quote, backslash, colon or $.")
    text = text.replace("%", "%%")
    return f'"{text}"' if " " in text else text


def _systemctl(*arguments: str) -> Step:
    return Step(f"run systemctl {' '.join(arguments)}", partial(systemd.systemctl, *arguments))


def _stop_all() -> None:
    """Idle ones too, and the service last: until they are stopped, the others can start it."""
    for unit in systemd.UNITS:
        systemd.ask("systemctl", "stop", unit)  # fails for one that is not installed
        systemd.ask("systemctl", "reset-failed", unit)  # or a failed unit stays listed with its file gone
        if (state := systemd.show(unit, "ActiveState")) != "inactive":
            raise UsageError(f"{unit} is still {state}. See `systemctl status {unit}`.")


def _is_active(unit: str) -> bool:
    return systemd.show(unit, "ActiveState") == "active"


def _is_masked(unit: str) -> bool:
    return os.path.realpath(_LOCAL / unit) == os.devnull


def _link(unit: str) -> Path:
    return _LOCAL / f"{_WANTED_BY[unit]}.wants" / unit


def _read(path: Path) -> str:
    with suppress(OSError):
        return path.read_text("utf-8", errors="replace")
    return ""
