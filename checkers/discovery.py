"""Finding the checkers that are installed, through their entry points."""

import contextlib
import inspect
import os
import sys
from importlib.metadata import EntryPoint, entry_points
from importlib.util import find_spec
from typing import get_type_hints

from checkers.base import Checker, CheckError
from checkers.settings import Settings
from checkers.toolkit.trust import distrust

GROUP = "update_agent.checkers"
_LATER_NAMES = {"composer", "flatpak", "python", "runtimes", "snap"}


def installed() -> dict[str, list[EntryPoint]]:
    """Every registered name with the entry points that claim it. Imports none of them."""
    claims: dict[str, list[EntryPoint]] = {}
    for entry in sorted(entry_points(group=GROUP), key=lambda entry: entry.name):
        claims.setdefault(entry.name, []).append(entry)
    return {
        name: [entry for entry in entries if not gives_way(entry)] or entries
        for name, entries in claims.items()
    }


def gives_way(entry: EntryPoint) -> bool:
    """A user's own checker may be older than a built-in one of the same name, and then keeps that name."""
    return entry.name in _LATER_NAMES and entry.module.partition(".")[0] == __package__


def load(claims: list[EntryPoint]) -> type[Checker]:
    """The class behind a name. Raises CheckError, whatever its module does on import."""
    entry = claims[0]
    if len(claims) > 1:
        raise CheckError(
            f"{' and '.join(claim.value for claim in claims)} both use this name. Uninstall one."
        )
    try:
        _refuse_foreign_code(entry)
        with contextlib.redirect_stdout(sys.stderr):
            checker = entry.load()
        if not (inspect.isclass(checker) and issubclass(checker, Checker)):
            raise TypeError("it is not a subclass of checkers.Checker")
        if getattr(checker, "name", None) != entry.name:
            raise TypeError(f"its name must be {entry.name!r}, as in its entry point")
        settings_model(checker)
    except CheckError:
        raise
    except (Exception, SystemExit) as error:
        package = entry.dist.name if entry.dist else entry.module
        raise CheckError(
            f"Cannot load {entry.value}: {type(error).__name__}: {error}. Repair or uninstall {package}."
        ) from error
    return checker


def _refuse_foreign_code(entry: EntryPoint) -> None:
    """Root imports no plugin that another user could change, unless that user could change the agent too."""
    package = entry.module.partition(".")[0]
    if os.geteuid() != 0 or package == __package__:
        return
    spec = find_spec(package)
    if spec and spec.origin and (reason := distrust(spec.origin)) and not distrust(__file__):
        raise CheckError(f"Refusing to load {entry.value} as root: {reason}.")


def settings_model(checker: type[Checker]) -> type[Settings]:
    model = get_type_hints(checker)["settings"]
    if not (inspect.isclass(model) and issubclass(model, Settings)):
        raise TypeError("its settings must be a subclass of checkers.Settings")
    return model
