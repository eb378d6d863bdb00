"""When each machine was last heard, and which have gone silent."""

from sqlalchemy import Connection, exists, false, func, literal, or_, select, true

from server_stub.alerts.listening import Moment
from server_stub.alerts.tables import heard, troubles
from server_stub.store.database import upsert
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


class Hearing:
    """What has happened since it was last recorded."""

    def __init__(self, connection: Connection, now: Moment) -> None:
        self._now = now
        self.reported, self.changed = map(bool, connection.execute(_ARRIVALS).one())
        longest = connection.scalar(_LONGEST_UNHEARD)
        self.went_silent = longest is not None and now.listened - longest >= now.stale_after

    def record(self, connection: Connection) -> None:
        if self.reported or self.went_silent:
            changed = or_(_HAS_CHANGED, heard.c.changed)
            rows = select(
                *machines.c["id", "report_id", "body_hash"], literal(self._now.listened), false(), changed
            )
            insert = upsert(connection, heard).from_select(
                heard.c.keys(), rows.select_from(_BOTH).where(_HAS_REPORTED)
            )
            replaced = dict(insert.excluded.items())
            connection.execute(insert.on_conflict_do_update(index_elements=["machine_id"], set_=replaced))
        if self.went_silent:
            unheard = heard.c.heard_at <= self._now.listened - self._now.stale_after * _NEARLY
            connection.execute(
                heard.update().where(unheard, ~heard.c.silent).values(silent=true(), changed=true())
            )


def forget_deleted(connection: Connection) -> None:
    for table in heard, troubles:
        connection.execute(table.delete().where(~exists().where(machines.c.id == table.c.machine_id)))
