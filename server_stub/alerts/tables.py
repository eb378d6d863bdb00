"""What has been told, and what waits to be sent. Times here are seconds of uptime; see `uptime.py`."""

from sqlalchemy import JSON, Column, Double, ForeignKey, Table

from server_stub.store.columns import AnyText, Id, Time
from server_stub.store.tables import metadata

told = Table(
    "told",
    metadata,
    Column("event_id", Id, ForeignKey("events.id", ondelete="CASCADE"), primary_key=True),
    Column("audience", AnyText, primary_key=True),  # an `Audience.key`
    Column("state", AnyText, nullable=False),  # holds, flaps or ended
    Column("told_at", Double, nullable=False),
)

alerts = Table(
    "alerts",
    metadata,
    Column("id", Id, primary_key=True),
    Column("created_at", Time, nullable=False),  # by the clock
    Column("title", AnyText, nullable=False),
    Column("body", AnyText, nullable=False),
    Column("sent_to", JSON, nullable=False),  # a `notify.ledger.Ledger`
    Column("audience", AnyText, nullable=False, server_default=""),
    Column("queued_at", Double, nullable=False, server_default="0"),
    sqlite_autoincrement=True,
)
