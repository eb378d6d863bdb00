"""The machines by state. `exploited`, `check_failed` and `cloned` overlap the statuses, except `ok`."""

from collections import Counter
from datetime import datetime
from typing import NamedTuple

from sqlalchemy import ColumnElement, Connection, Label, func, select

from server_stub.fleet.deadlines import Deadlines
from server_stub.fleet.findings import EXPLOITED
from server_stub.fleet.machines import ACTIVE, CLONED
from server_stub.fleet.status import FLAGS, STATES, counted_as, trouble_rank
from server_stub.store.tables import events, machine_tags, machines

_FLAGS = dict(zip(FLAGS, (EXPLOITED, machines.c.check_failed, CLONED), strict=True))


class Tag(NamedTuple):
    name: str
    machines: int = 0
    worst: str = "low"


def beside_status(connection: Connection, now: datetime) -> list[Label[bool]]:
    """Of a row of `machines`. Unlike the flags, these keep no machine from counting as `ok`."""
    broken = select(events.c.machine_id).where(events.c.kind == "updater", ~events.c.ended)
    return [
        Deadlines(connection).has_overdue(now).label("overdue"),
        machines.c.id.in_(broken).label("updater_broken"),
    ]


def in_state(status: ColumnElement[str], state: str) -> ColumnElement[bool]:
    if state == "ok":
        return (status == "ok") & ~EXPLOITED & ~machines.c.check_failed & ~CLONED
    return _FLAGS.get(state, status == state)


def count_states(
    connection: Connection, status: ColumnElement[str], *chosen: ColumnElement[bool]
) -> Counter[str]:
    """What `in_state` would list for each, and under "" all."""
    each = select(status.label("status"), *(flag.label(name) for name, flag in _FLAGS.items()))
    rows = each.where(ACTIVE, *chosen).subquery()
    counts: Counter[str] = Counter()
    for row in connection.execute(select(rows, func.count().label("machines")).group_by(*rows.c)):
        states = {"", counted_as(row.status, row), *(flag for flag in FLAGS if getattr(row, flag))}
        counts.update(dict.fromkeys(states, row.machines))
    return counts


def tags_in_use(connection: Connection, status: ColumnElement[str], most: int, also: list[str]) -> list[Tag]:
    """The most used, and those in `also`, by name."""
    tag, count = machine_tags.c.tag, func.count()
    counted = (
        select(tag, count, func.min(trouble_rank(status)))
        .join_from(machine_tags, machines)
        .where(ACTIVE)
        .group_by(tag)
    )
    found = connection.execute(counted.order_by(tag.not_in(also), count.desc(), tag).limit(most + len(also)))
    tags = {name: Tag(name) for name in also} | {
        name: Tag(name, size, STATES[rank]) for name, size, rank in found
    }
    return sorted(tags.values())
