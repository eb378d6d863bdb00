"""`GET /metrics`, for Prometheus."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass

from fastapi import Response
from fastapi.responses import PlainTextResponse, StreamingResponse
from prometheus_client import Metric, generate_latest
from prometheus_client.core import GaugeMetricFamily
from prometheus_client.registry import Collector

from protocol.text import printable
from server_stub.fleet.status import counted_as
from server_stub.fleet.totals.machine_index import TROUBLE_FIRST, Machine, Shelves, trouble_first
from server_stub.web.auth import guarded_router
from server_stub.web.totals import Totals

router = guarded_router("read", tag="metrics", prefix="")

_AT_ONCE = 1000  # a large fleet's samples all together would take tens of megabytes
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
    "cloned": ("1 if two or more machines report under its hostname.", lambda machine: machine.cloned),
    "exploited": (
        "1 while a fix exists for a flaw in CISA's KEV that it has.",
        lambda machine: machine.exploited,
    ),
    "last_report_timestamp_seconds": (
        "When its current report arrived.",
        lambda machine: machine.last_report_at.timestamp(),
    ),
}


@router.get("/metrics", response_class=PlainTextResponse)
def get_metrics(cache: Totals) -> Response:
    """The fleet in Prometheus's text format."""
    with cache.snapshot() as snapshot:
        shelves = snapshot.index.matching()
        by_status, machines = _by_status(shelves), trouble_first(shelves)
    return StreamingResponse(_exposition(by_status, machines), media_type="text/plain; version=0.0.4")


def _by_status(shelves: Shelves) -> dict[str, int]:
    counted = {counted_as(*shelf): 0 for shelf in TROUBLE_FIRST}
    for shelf, held in shelves.items():
        counted[counted_as(*shelf)] += len(held)
    return counted


def _exposition(by_status: dict[str, int], machines: Sequence[Machine]) -> Iterator[bytes]:
    meaning = "Machines by status. One that would be ok but for a flag, such as check_failed, counts as that."
    yield generate_latest(_Gauge("machines", meaning, "status", by_status.items()))
    for name, (meaning, value) in _OF_EACH_MACHINE.items():
        for start in range(0, len(machines), _AT_ONCE):
            samples = ((_hostname(one), value(one)) for one in machines[start : start + _AT_ONCE])
            text = generate_latest(_Gauge(f"machine_{name}", meaning, "hostname", samples))
            yield text.split(b"\n", 2)[2] if start else text  # HELP and TYPE may stand only once


def _hostname(machine: Machine) -> str:
    """With its backslashes doubled, no hostname can pass for the spelled-out form of another."""
    return printable(machine.hostname.replace("\\", "\\\\"))


@dataclass(frozen=True)
class _Gauge(Collector):
    name: str
    meaning: str
    label: str
    samples: Iterable[tuple[str, float]]

    def collect(self) -> Iterator[Metric]:
        family = GaugeMetricFamily(f"update_receiver_{self.name}", self.meaning, labels=[self.label])
        for label, value in self.samples:
            family.add_metric([label], value)
        yield family
