"""Every checker that this host knows: the installed ones and the programs in `checkers.d/`."""

from collections.abc import Callable
from functools import partial
from pathlib import Path

from agent.config.settings import LATER_KEYS, CoreSettings
from agent.host.time_limit import time_limit
from checkers import Checker, CheckError, discovery, executable
from protocol.report import MAX_CHECKER_NAME

Loader = Callable[[], type[Checker]]
"""Imports a checker, or raises CheckError to say why it cannot run."""

_IMPORT_SECONDS = 10


def known_checkers(programs: Path) -> dict[str, Loader]:
    """By name. Nothing is imported until its loader is called."""
    known: dict[str, Loader] = {}
    installed = discovery.installed()
    replaceable = {name for name, claims in installed.items() if discovery.gives_way(claims[0])}
    for name, claims in installed.items():
        if fault := _unusable(name, known):
            known[f"plugin {name}"] = partial(_refuse, f"{claims[0].value}: {fault}. Uninstall it.")
        else:
            known[name] = partial(time_limit(_IMPORT_SECONDS)(discovery.load), claims)
    try:
        found = executable.programs_in(programs)
    except OSError as error:
        found = []
        known[programs.name] = partial(_refuse, f"Cannot read {programs}: {error.strerror}. Run as root.")
    for name in replaceable.intersection(program.stem for program in found):
        del known[name]
    for program in found:
        if fault := _unusable(program.stem, known):
            known[f"{programs.name}/{program.name}"] = partial(
                _refuse, f"{program}: {fault}. Rename the file."
            )
        else:
            known[program.stem] = partial(executable.checker_for, program)
    return known


def _unusable(name: str, known: dict[str, Loader]) -> str | None:
    if name in CoreSettings.model_fields.keys() - LATER_KEYS:
        return f'the name "{name}" is reserved for the config file'
    if name in known:
        return f'another checker has the name "{name}"'
    if len(name) > MAX_CHECKER_NAME or not name.isprintable() or "/" in name:
        return f"a checker's name is at most {MAX_CHECKER_NAME} printable characters, with no slash"
    return None


def _refuse(message: str) -> type[Checker]:
    raise CheckError(message)
