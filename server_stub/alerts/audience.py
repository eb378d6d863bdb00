"""Who is told. Entries of UPDATE_RECEIVER_NOTIFY with the same tags are one audience, with its own news."""

from datetime import datetime, timedelta
from typing import Any, NamedTuple

from sqlalchemy import ColumnElement, Connection, or_, select, true

from server_stub.fleet.exceptions import IS_MAINTENANCE, accepted, active, machines_under
from server_stub.store.tables import events, machine_tags, told


class Entry(NamedTuple):
    audience: str
    """Its tags, sorted and joined by commas. Empty for the whole fleet."""
    url: str


def read_entry(text: str) -> Entry:
    """As in Apprise's own files: `web,edge=ntfys://…`."""
    start, separator, rest = text.partition("://")
    tags, _, scheme = start.rpartition("=") if separator else ("", "", start)
    return Entry(",".join(sorted(set(tags.split(",")) - {""})), scheme + separator + rest)


class Audience:
    """For one transaction."""

    def __init__(self, connection: Connection, key: str, clock: datetime, base_url: str) -> None:
        self.connection, self.key, self.base_url, self._clock = connection, key, base_url, clock
        self.accepted = accepted(connection, clock)
        self.with_told = (told.c.event_id == events.c.id) & (told.c.audience == key)
        self._in_maintenance = machines_under(active(clock), IS_MAINTENANCE)

    def since(self, time: datetime | None) -> list[str]:
        """The line that dates a team's news, if that has waited."""
        is_old = self.key and time and self._clock - time > timedelta(hours=1)
        return [f"Since {time:%Y-%m-%d %H:%M} UTC."] if is_old else []

    def owns(self, machine_id: Any) -> ColumnElement[bool]:
        tagged = select(machine_tags.c.machine_id).where(machine_tags.c.tag.in_(self.key.split(",")))
        return (machine_id + 0).in_(tagged) if self.key else true()

    def hears_of(self, machine_id: Any) -> ColumnElement[bool]:
        """What is of no machine, such as a feed, is only for those without tags."""
        return self.owns(machine_id) & or_(machine_id.is_(None), machine_id.not_in(self._in_maintenance))
