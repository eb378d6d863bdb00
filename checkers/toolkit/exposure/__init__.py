"""Which updates of system packages are loaded by a process, and which of those face the network."""

import os
from collections import defaultdict
from collections.abc import Callable, Collection, Iterable, Mapping
from pathlib import Path

from checkers.base import CheckError, Deadline, Result
from checkers.toolkit.exposure.loaded import Program, Programs, kernel_files
from checkers.toolkit.exposure.ports import Port, label
from checkers.toolkit.procfs import spellings
from checkers.toolkit.sysroot import HOST
from protocol import Update

Files = Mapping[str, Collection[str]]
"""The paths that each package has installed, by the name of its update."""

_FEW_PROGRAMS = 5


def add_exposure(result: Result, files: Callable[[], Files], root: Path, deadline: Deadline) -> None:
    """Sets `exposure` and `used_by`. What it cannot see is a note, and never an error of the check."""
    if not result.updates:
        return
    try:
        if any((installed := files()).values()):
            _add(result, installed, root, deadline.part(0.5))
    except CheckError as error:
        result.notes.append(f"exposure unknown ({error})")
    except OSError as error:
        result.notes.append(f"exposure unknown ({error.filename}: {error.strerror})")


def _add(result: Result, installed: Files, root: Path, deadline: Deadline) -> None:
    programs = Programs(root, deadline)
    loaded_by: dict[str, list[Program]] = defaultdict(list)
    for program in programs.found:
        for path in program.files:
            loaded_by[path].append(program)
    spelled: dict[str, list[Program]] = defaultdict(list)
    for path, users in loaded_by.items():
        for name in spellings(path):
            spelled[name] += users
    kernel = kernel_files(root)
    for update in result.updates:
        paths = installed.get(update.name, ())
        if users := [program for path in spelled.keys() & paths for program in spelled[path]]:
            _set_users(update, users)
        elif not kernel.isdisjoint(paths):
            update.exposure = "running"
    if programs.blind and root == HOST:
        mine = "known only for your own processes (root sees all)"
        result.notes.append(f"exposure {mine if os.geteuid() else 'unknown for some processes'}")
    if programs.socket_units_failure:
        result.notes.append(f"exposure unknown for socket units ({programs.socket_units_failure})")


def _set_users(update: Update, users: Iterable[Program]) -> None:
    ports: dict[str, set[Port]] = defaultdict(set)
    for program in users:
        ports[program.name] |= program.ports
    names = sorted(ports, key=lambda name: (not ports[name], name))[:_FEW_PROGRAMS]
    update.exposure = "listening" if ports[names[0]] else "running"
    update.used_by = [label(name, ports[name]) for name in names]
