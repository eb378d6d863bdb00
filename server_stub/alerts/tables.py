"""What holds in the fleet, what has been told of it, and what waits to be sent.

Times here are seconds of listening; see `listening.py`. There are no foreign keys: on PostgreSQL they would
lock machines' rows, and reports would wait for an alert.
"""

from sqlalchemy import JSON, Boolean, Column, Connection, Double, Index, Integer, LargeBinary, Table
from sqlalchemy.dialects import postgresql, sqlite

from server_stub.store.columns import AnyText, Id, Time
from server_stub.store.database import upsert
from server_stub.store.tables import metadata

heard = Table(
    "alert_machines",
    metadata,
    Column("machine_id", Id, primary_key=True, autoincrement=False),
    Column("report_id", Id, nullable=False),
    Column("body_hash", LargeBinary, nullable=False),
    Column("heard_at", Double, nullable=False),
    Column("silent", Boolean, nullable=False),
    Column("changed", Boolean, nullable=False),  # since its troubles were last looked at
)

troubles = Table(
    "alert_troubles",
    metadata,
    Column("machine_id", Id, primary_key=True, autoincrement=False),
    Column("kind", AnyText, primary_key=True),  # silent, failing or cloned
    Column("checker", AnyText, primary_key=True),  # that fails; otherwise empty
    Column("error", AnyText, nullable=False),
    Column("holds", Boolean, nullable=False),
    Column("since", Double, nullable=False),  # it last began or ended
    Column("times", Integer, nullable=False),  # that it has begun
    Column("is_first", Boolean, nullable=False),  # no machine had it lately when it began
    Column("told", AnyText),  # holds or flaps; null before that, and once its end is told
    Index("alert_troubles_by_checker", "checker"),
)

fixes = Table(
    "alert_fixes",
    metadata,
    Column("checker", AnyText, primary_key=True),
    Column("name", AnyText, primary_key=True),
    Column("version", AnyText, primary_key=True),
    Column("source", AnyText, nullable=False),  # packages with the same source and version are one fix
    Column("critical", Boolean, nullable=False),
    Column("machines", Integer, nullable=False),  # that wait for it and do not ignore it
    Column("machine_id", Id, nullable=False),  # one of the last that lacked it
    Column("last_row", Id, nullable=False),  # the newest in `pending_updates` that has listed it
    Column("lacking", Boolean, nullable=False),  # on any machine, even if ignored or replaced by a newer one
    Column("spread", Boolean, nullable=False),  # to further machines since it was told
    Column("told_at", Double),
    Column("told_pending", Boolean, nullable=False),
    Column("has_ended", Boolean, nullable=False),  # at least once
    Index("alert_fixes_by_source", "checker", "source", "version"),
)

told_flaws = Table("alert_flaws", metadata, Column("cve", AnyText, primary_key=True))

alerts = Table(
    "alerts",
    metadata,
    Column("id", Id, primary_key=True),
    Column("created_at", Time, nullable=False),  # by the clock
    Column("title", AnyText, nullable=False),
    Column("body", AnyText, nullable=False),
    Column("sent_to", JSON, nullable=False),  # a `notify.ledger.Ledger`
    Column("queued_at", Double, nullable=False, server_default="0"),
    sqlite_autoincrement=True,
)


def replacing(connection: Connection, table: Table) -> postgresql.Insert | sqlite.Insert:
    """An INSERT that writes over a row with the same key."""
    insert = upsert(connection, table)
    replaced = {column.name: insert.excluded[column.name] for column in table.c if not column.primary_key}
    return insert.on_conflict_do_update(index_elements=list(table.primary_key), set_=replaced)
