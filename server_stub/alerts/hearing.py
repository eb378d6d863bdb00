"""When each machine was last heard, and which have gone silent."""

from sqlalchemy import Connection, exists, false, func, or_, select

from server_stub.alerts.listening import LISTENED, Moment
from server_stub.alerts.tables import heard, replacing, troubles
from server_stub.store.tables import machines

# Machines that are cut off together made their last reports within the timer's half hour of each other.
_NEARLY = 44 / 45

_BOTH = machines.outerjoin(heard, heard.c.machine_id == machines.c.id)
_HAS_REPORTED = heard.c.report_id.is_distinct_from(machines.c.report_id)
_HAS_CHANGED = or_(
    heard.c.body_hash.is_distinct_from(machines.c.body_hash),
    heard.c.silent,
    machines.c.turns_left.is_not(None),
)
_ARRIVALS = select(func.count(), func.count().filter(_HAS_CHANGED)).select_from(_BOTH).where(_HAS_REPORTED)
_LONGEST_UNHEARD = (
    select(func.min(heard.c.heard_at)).select_from(_BOTH).where(~heard.c.silent, ~_HAS_REPORTED)
)
_UNEXAMINED = select(exists().where(heard.c.changed))
_REPORTED = (
    select(*machines.c["id", "report_id", "body_hash"], LISTENED, false(), or_(_HAS_CHANGED, heard.c.changed))
    .select_from(_BOTH)
    .where(_HAS_REPORTED)
)


class Hearing:
    """What has happened since it was last recorded."""

    def __init__(self, connection: Connection, now: Moment) -> None:
        self._now = now
        self.reported, self.changed = map(bool, connection.execute(_ARRIVALS).one())
        longest = connection.scalar(_LONGEST_UNHEARD)
        self.went_silent = longest is not None and now.listened - longest >= now.stale_after
        # `record` may have taken in a report that came too late to be counted here.
        self.needs_a_look = self.changed or self.went_silent or bool(connection.scalar(_UNEXAMINED))

    def record(self, connection: Connection) -> None:
        if self.reported or self.went_silent:
            insert = replacing(connection, heard).from_select(list(heard.c), _REPORTED)
            connection.execute(insert, self._now.parameters)
        if self.went_silent:
            unheard = heard.c.heard_at <= self._now.listened - self._now.stale_after * _NEARLY
            connection.execute(
                heard.update().where(unheard, ~heard.c.silent).values(silent=True, changed=True)
            )


def forget_deleted(connection: Connection) -> None:
    for table in heard, troubles:
        connection.execute(table.delete().where(~exists().where(machines.c.id == table.c.machine_id)))
