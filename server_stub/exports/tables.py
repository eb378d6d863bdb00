"""The tables of exports. Their files are here too, so that every receiver and every backup has them."""

from sqlalchemy import JSON, BigInteger, Column, ForeignKey, Index, Integer, LargeBinary, Table

from server_stub.store.columns import AnyText, Id, Time
from server_stub.store.tables import metadata

exports = Table(
    "exports",
    metadata,
    Column("id", Id, primary_key=True),
    Column("name", AnyText, nullable=False),
    Column("query", AnyText, nullable=False),
    Column("parameters", JSON, nullable=False),
    Column("format", AnyText, nullable=False),
    Column("schedule", AnyText),
    Column("notify", JSON, nullable=False),  # secret
    Column("next_run_at", Time),
    Column("version", Integer, nullable=False),
    Index("exports_by_name", "name", unique=True),
    sqlite_autoincrement=True,
)

instances = Table(
    "export_instances",
    metadata,
    Column("id", Id, primary_key=True),
    Column("export_id", Id, ForeignKey("exports.id", ondelete="CASCADE"), nullable=False),
    Column("created_at", Time, nullable=False),
    Column("due_at", Time),  # null when made on request
    Column("format", AnyText, nullable=False),
    Column("size", BigInteger),  # this and the digest are null when no file could be made
    Column("digest", AnyText),
    Column("warnings", JSON, nullable=False),  # the query's, for which a CSV file has no place
    Column("missing_about", AnyText),  # which the Exports page adds to the file
    Column("error", AnyText),
    Column("delivery", AnyText),  # pending, sent or failed; null when it goes to nobody
    Column("send_at", Time),  # the next try, while the delivery is pending
    Column("sent_to", JSON, nullable=False),  # a `notify.ledger.Ledger`
    Column("tried_at", Time),
    Column("tried_for", BigInteger, nullable=False, server_default="0"),  # seconds, less jumps of the clock
    Index("export_instances_by_export", "export_id"),
    sqlite_autoincrement=True,
)

pieces = Table(
    "export_pieces",
    metadata,
    Column("instance_id", Id, ForeignKey("export_instances.id", ondelete="CASCADE"), primary_key=True),
    Column("number", Integer, primary_key=True),
    Column("packed", LargeBinary, nullable=False),  # in order, they are one gzip stream
)
