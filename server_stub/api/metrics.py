"""`GET /metrics`, for Prometheus."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass

from fastapi import Response
from fastapi.responses import PlainTextResponse
from prometheus_client import Metric, generate_latest
from prometheus_client.core import GaugeMetricFamily
from prometheus_client.registry import Collector

from protocol.text import printable
from server_stub.fleet.overview.roster import TROUBLE_FIRST, Machine, Shelf, Shelves, trouble_first
from server_stub.web.auth import guarded_router
from server_stub.web.mirror import ThisMirror

router = guarded_router("read", tag="metrics", prefix="")

_OF_EACH_MACHINE: dict[str, tuple[str, Callable[[Machine], float]]] = {
    "pending_updates": ("Updates in its current report.", lambda machine: machine.total_updates),
    "security_updates": (
        "Those of them that are security updates.",
        # Another agent may say `has_security` without listing the update.
        lambda machine: max(machine.security_updates, machine.has_security),
    ),
    "check_failed": (
        "1 if a checker failed, so that counts may be low.",
        lambda machine: machine.check_failed,
    ),
    "last_report_timestamp_seconds": (
        "When its current report arrived.",
        lambda machine: machine.last_report_at.timestamp(),
    ),
}


@router.get("/metrics", response_class=PlainTextResponse)
def get_metrics(mirror: ThisMirror) -> Response:
    """The fleet in Prometheus's text format."""
    with mirror.overview() as overview:
        shelves = overview.roster.matching()
        fleet = _Fleet(_by_status(shelves), trouble_first(shelves))
    return Response(generate_latest(fleet), media_type="text/plain; version=0.0.4")


def _by_status(shelves: Shelves) -> dict[str, int]:
    counted = {_label(shelf): 0 for shelf in TROUBLE_FIRST}
    for shelf, held in shelves.items():
        counted[_label(shelf)] += len(held)
    return counted


def _label(shelf: Shelf) -> str:
    return "check_failed" if shelf == ("ok", True) else shelf.status


@dataclass(frozen=True)
class _Fleet(Collector):
    by_status: dict[str, int]
    machines: Sequence[Machine]

    def collect(self) -> Iterator[Metric]:
        meaning = "Machines by status. One that would be ok but for a failed check is check_failed."
        family = GaugeMetricFamily("update_receiver_machines", meaning, labels=["status"])
        for status, count in self.by_status.items():
            family.add_metric([status], count)
        yield family
        # With its backslashes doubled, no hostname can pass for the spelled-out form of another.
        names = [printable(machine.hostname.replace("\\", "\\\\")) for machine in self.machines]
        for name, (meaning, value) in _OF_EACH_MACHINE.items():
            family = GaugeMetricFamily(f"update_receiver_machine_{name}", meaning, labels=["hostname"])
            for hostname, machine in zip(names, self.machines, strict=True):
                family.add_metric([hostname], value(machine))
            yield family
