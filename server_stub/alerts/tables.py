"""What has been told, and what waits to be."""

from sqlalchemy import JSON, Boolean, Column, LargeBinary, Table

from server_stub.store.columns import AnyText, Id, Time
from server_stub.store.tables import metadata

# No foreign key: on PostgreSQL it would lock machines' rows, and reports would wait for an alert.
told = Table(
    "told",
    metadata,
    Column("machine_id", Id, primary_key=True, autoincrement=False),
    Column("body_hash", LargeBinary, nullable=False),
    Column("stale", Boolean, nullable=False),
    Column("troubles", JSON, nullable=False),
)

alerts = Table(
    "alerts",
    metadata,
    Column("id", Id, primary_key=True),
    Column("created_at", Time, nullable=False),
    Column("title", AnyText, nullable=False),
    Column("body", AnyText, nullable=False),
    Column("sent_to", JSON, nullable=False),  # hashes of the URLs that have taken it
    sqlite_autoincrement=True,
)
