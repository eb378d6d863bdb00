"""A daily or weekly message of what is still pending."""

from collections.abc import Sequence
from datetime import datetime, timedelta
from enum import Enum

from sqlalchemy import func, select

from protocol.duration import rough_duration
from protocol.text import plural, shorten
from server_stub.alerts.audience import Audience
from server_stub.alerts.message import Message, as_of, one_line
from server_stub.alerts.queue import enqueue
from server_stub.alerts.uptime import Moment
from server_stub.fleet.findings import EXPLOITED, PENDING
from server_stub.fleet.machines import ACTIVE, CLONED
from server_stub.fleet.status import FLAGS, counted_as, machine_status, tally, trouble_rank
from server_stub.store.columns import AnyRow
from server_stub.store.database import Database
from server_stub.store.settings import load_value, save_values
from server_stub.store.tables import findings, machines

_HOUR_UTC = 8
_MOST_LINES = 20
_LAST_SENT = "last_digest"


class Digest(str, Enum):
    DAILY = "daily"
    WEEKLY = "weekly"

    def last_due(self, now: datetime) -> str:
        """The day of the latest 08:00 UTC; for a weekly digest, of the latest on a Monday."""
        day = (now - timedelta(hours=_HOUR_UTC)).date()
        return (day - timedelta(days=day.weekday() if self is Digest.WEEKLY else 0)).isoformat()


def queue_digest(
    database: Database, digest: Digest, audiences: Sequence[str], base_url: str, now: Moment
) -> None:
    """Once for each due time. After downtime, one digest stands for all that were missed."""
    due = digest.last_due(now.clock)
    with database.read() as connection:
        last = load_value(connection, _LAST_SENT)
        if last and due <= last <= now.clock.date().isoformat():  # a later day is that of a wrong clock
            return
        messages = {
            key: _compose(Audience(connection, key, now.clock, base_url), now.clock) for key in audiences
        }
    with database.write() as connection:
        save_values(connection, {_LAST_SENT: due})
        for audience, message in messages.items():
            if message:
                enqueue(connection, audience, message, now)


def _compose(to: Audience, now: datetime) -> Message | None:
    connection = to.connection
    status = machine_status(connection, now)
    listed = select(
        *machines.c["hostname", "total_updates", "security_updates", "check_failed"],
        status.label("status"),
        CLONED.label("cloned"),
        EXPLOITED.label("exploited"),
    ).where(ACTIVE, to.hears_of(machines.c.id))
    fleet = connection.execute(listed.order_by(trouble_rank(status), machines.c.hostname_key)).all()
    if not fleet:
        return None
    troubled = [_machine_line(row) for row in fleet if counted_as(row.status, row) != "ok"]
    paragraphs = [
        _security_section(to, now),
        _section("Machines:", troubled, len(troubled)) or "Nothing is pending.",
        f"{to.base_url}/",
        as_of(now),
    ]
    title = f"Digest of {plural(len(fleet), 'machine')}: {tally(fleet)}"
    return Message(title, "\n\n".join(filter(None, paragraphs)))


def _machine_line(row: AnyRow) -> str:
    facts = [plural(row.total_updates, "update")]
    facts += [f"{row.security_updates} security"] * bool(row.security_updates)
    facts += [flag.replace("_", " ") for flag in FLAGS if getattr(row, flag)] + ["stale"] * (
        row.status == "stale"
    )
    return f"{shorten(row.hostname, 80)}: {', '.join(facts)}"


def _security_section(to: Audience, now: datetime) -> str:
    update, since = findings.c, func.min(findings.c.first_seen_at)
    packages = (
        select(update.name, update.checker, func.count(update.machine_id.distinct()), since)
        .add_columns(func.count().over().label("total"))
        .where(PENDING, update.security, ~to.accepted, to.hears_of(update.machine_id))
        .group_by(update.name, update.checker)
        .order_by(since, update.name)
    )
    rows = to.connection.execute(packages.limit(_MOST_LINES)).all()
    lines = [
        f"{shorten(name, 80)} ({checker}) on {plural(count, 'machine')}, "
        f"for up to {rough_duration(now - first)}"
        for name, checker, count, first, _ in rows
    ]
    return _section("Security updates, the longest waiting first:", lines, rows[0].total if rows else 0)


def _section(heading: str, lines: Sequence[str], total: int) -> str:
    more = [f"and {total - _MOST_LINES} more"] if total > _MOST_LINES else []
    listed = [f"- {one_line(line, 300)}" for line in [*lines[:_MOST_LINES], *more]]
    return "\n".join([heading, *listed]) if lines else ""
