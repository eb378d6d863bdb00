"""What systemd says of the units that a restart would touch."""

from collections.abc import Iterable
from dataclasses import dataclass

from checkers import CheckError, Deadline
from checkers.restart.processes import Process
from checkers.toolkit.systemctl import Properties, show

ACTIONS = ("SuccessAction", "FailureAction", "StartLimitAction")
_SPREADS_TO = ("RequiredBy", "RequisiteOf", "BoundBy", "ConsistsOf", "PropagatesStopTo")
_PROPERTIES = (
    *("Names", "LoadState", "ActiveState", "Type", "Transient", "TriggeredBy", "ExecStart", "MainPID"),
    *("KillMode", "RefuseManualStop", "RefuseManualStart", "Delegate", "DelegateControllers"),
    *("InactiveEnterTimestampMonotonic", *ACTIONS, *_SPREADS_TO),
)
_CLOCK_TICK = 0.01


@dataclass(frozen=True)
class Unit(Properties):
    name: str

    @property
    def is_running(self) -> bool:
        return self.get("ActiveState") not in ("inactive", "failed")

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
        shown = show(wanted, _PROPERTIES, deadline)
        if len(shown) != len(wanted):
            raise CheckError(f"it described {len(shown)} of {len(wanted)} units")
        units |= {name: Unit(one.text, name) for name, one in zip(wanted, shown, strict=True)}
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
