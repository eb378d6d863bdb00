"""What systemd says of the units that a restart would touch."""

import re
import shlex
from collections.abc import Iterable
from typing import NamedTuple

from checkers import CheckError, Deadline, run
from checkers.restart.processes import Process

ACTIONS = ("SuccessAction", "FailureAction", "StartLimitAction")
_SPREADS_TO = ("RequiredBy", "RequisiteOf", "BoundBy", "ConsistsOf", "PropagatesStopTo")
_PROPERTIES = (
    *("Names", "LoadState", "ActiveState", "Type", "Transient", "TriggeredBy", "ExecStart", "MainPID"),
    *("KillMode", "RefuseManualStop", "RefuseManualStart", "Delegate", "DelegateControllers"),
    *("InactiveEnterTimestampMonotonic", *ACTIONS, *_SPREADS_TO),
)
_CLOCK_TICK = 0.01


class Unit(NamedTuple):
    name: str
    properties: dict[str, str]

    def get(self, name: str) -> str:
        return self.properties.get(name, "")

    def listed(self, name: str) -> list[str]:
        """Newer releases of systemd quote a name that has a backslash."""
        return [shlex.split(word)[0] if word[0] == '"' else word for word in self.get(name).split()]

    @property
    def is_running(self) -> bool:
        return self.get("ActiveState") not in ("inactive", "failed")

    @property
    def program(self) -> str:
        path = re.match(r"\{ path=(.*?) ; ", self.get("ExecStart"))
        return path[1] if path else ""

    @property
    def dependents(self) -> list[str]:
        return [name for relation in _SPREADS_TO for name in self.listed(relation)]

    def spares(self, process: Process) -> bool:
        """Whether this process of the unit can outlive a restart."""
        if self.get("KillMode") not in ("process", "none"):
            return False
        if main := int(self.get("MainPID") or 0):
            return process.pid != main
        # An init script knows its daemon, though systemd does not. What outlived one stop outlives the next.
        last_stop = int(self.get("InactiveEnterTimestampMonotonic") or 0) / 1e6
        return process.started is not None and process.started + _CLOCK_TICK < last_stop


def with_dependents(names: Iterable[str], deadline: Deadline) -> dict[str, Unit]:
    """Raises CheckError."""
    units: dict[str, Unit] = {}
    wanted = sorted(names)
    while wanted:
        done = run(["systemctl", "show", f"--property={','.join(_PROPERTIES)}", "--", *wanted], deadline)
        blocks = done.stdout.strip().split("\n\n")
        if done.code or len(blocks) != len(wanted):
            raise CheckError(done.complaint)
        for name, block in zip(wanted, blocks, strict=True):
            units[name] = Unit(name, dict(re.findall(r"^(\w+)=(.*)", block, re.M)))
        running = (unit for unit in units.values() if unit.is_running)
        wanted = sorted({name for unit in running for name in unit.dependents} - units.keys())
    return units


def spread(start: Unit, units: dict[str, Unit]) -> list[Unit]:
    """The other units that systemd restarts along with this one."""
    reached = [start]
    for unit in reached:
        for name in unit.dependents:
            if units[name].is_running and units[name] not in reached:
                reached.append(units[name])
    return reached[1:]
