"""`GET /metrics`, for Prometheus."""

from collections import Counter
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass

from fastapi import Response
from fastapi.responses import PlainTextResponse
from prometheus_client import Metric, generate_latest
from prometheus_client.core import GaugeMetricFamily
from prometheus_client.registry import Collector

from protocol.text import printable
from server_stub.feeds.state import fault_of, keeps_failing
from server_stub.findings.needs import feeds_in_use, is_behind
from server_stub.fleet.machines import machine_rows
from server_stub.fleet.overview import beside_status
from server_stub.fleet.status import STATES, counted_as, machine_status
from server_stub.store.columns import AnyRow
from server_stub.store.tables import machines
from server_stub.web.auth import guarded_router
from server_stub.web.dependencies import ThisReceiver

router = guarded_router("read", tag="metrics", prefix="")

_OF_EACH_MACHINE: dict[str, tuple[str, Callable[[AnyRow], float]]] = {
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
    "overdue": (
        "1 while a finding of it is past its deadline, and not set aside.",
        lambda machine: machine.overdue,
    ),
    "updater_broken": ("1 while its automatic updates fail.", lambda machine: machine.updater_broken),
    "last_report_timestamp_seconds": (
        "When its current report arrived.",
        lambda machine: machine.last_report_at.timestamp(),
    ),
}


@router.get("/metrics", response_class=PlainTextResponse)
def get_metrics(receiver: ThisReceiver) -> Response:
    """The fleet in Prometheus's text format."""
    now = receiver.clock()
    with receiver.database.read() as connection:
        listed = machine_rows(machine_status(connection, now)).add_columns(
            machines.c.security_updates, *beside_status(connection, now)
        )
        fleet = connection.execute(listed.order_by(machines.c.hostname_key)).all()
        counts = Counter(counted_as(machine.status, machine) for machine in fleet)
        meaning = (
            "Machines by status. One that would be ok but for a flag, such as check_failed, counts as that."
        )
        gauges = [_Gauge("machines", meaning, "status", [(state, counts[state]) for state in STATES])]
        if feeds := feeds_in_use(connection):
            healthy = [
                (one.name, not (fault_of(one, now) or keeps_failing(connection, one.name))) for one in feeds
            ]
            lag = "1 while matching with the feeds is under way, so that `exploited` may be out of date."
            gauges += (
                _Gauge(
                    "feed_healthy", "0 for a feed that is missing, old or keeps failing.", "feed", healthy
                ),
                _Gauge("matching_behind", lag, None, [("", is_behind(connection))]),
            )
    # With its backslashes doubled, no hostname can pass for the spelled-out form of another.
    names = [printable(machine.hostname.replace("\\", "\\\\")) for machine in fleet]
    for name, (meaning, value) in _OF_EACH_MACHINE.items():
        gauges.append(
            _Gauge(f"machine_{name}", meaning, "hostname", zip(names, map(value, fleet), strict=True))
        )
    return Response(b"".join(map(generate_latest, gauges)), media_type="text/plain; version=0.0.4")


@dataclass(frozen=True)
class _Gauge(Collector):
    name: str
    meaning: str
    label: str | None
    samples: Iterable[tuple[str, float]]

    def collect(self) -> Iterator[Metric]:
        family = GaugeMetricFamily(
            f"update_receiver_{self.name}", self.meaning, labels=[self.label] if self.label else []
        )
        for label, value in self.samples:
            family.add_metric([label], value)
        yield family
