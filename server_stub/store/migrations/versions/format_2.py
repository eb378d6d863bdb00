"""From the first release's tables to those of 0.2.0, whose databases carry this revision's name.

`findings` always follows in the same transaction. What it replaces gets only the columns that it reads.
"""

import hashlib
from typing import Any

import sqlalchemy as sa
from alembic import op

from server_stub.store.columns import CodePointText, Id, storable

revision = "fleet_news"
down_revision = "exports"

_MEASURE = """
UPDATE machines SET
    checked_at = (SELECT r.timestamp FROM reports r WHERE r.id = machines.report_id),
    stored_bytes =
        (SELECT coalesce(sum(150 + coalesce(length(durations), 0)), 0)
            FROM reports WHERE machine_id = machines.id)
        + (SELECT coalesce(sum(100 + length(compressed)), 0) FROM bodies WHERE machine_id = machines.id)
        + (SELECT coalesce(sum(100 + length(
                checker || name || current_version || new_version || type || priority
                || coalesce(source, '') || coalesce(phasing, '') || coalesce(url, '')
            )), 0) FROM pending_updates WHERE machine_id = machines.id)
"""
_HEARD = """
INSERT INTO alert_machines (machine_id, report_id, body_hash, heard_at, silent, changed)
SELECT m.id, m.report_id, m.body_hash, 0, t.stale, TRUE FROM told t JOIN machines m ON m.id = t.machine_id
"""
_PENDING = sa.text(
    "SELECT checker, name, new_version FROM pending_updates WHERE machine_id = :id AND resolved_at IS NULL"
)
# With the highest `machines` and `last_row` that can be, no fix seems to have spread.
_ADD_FIX = sa.text("""
INSERT INTO alert_fixes (checker, name, version, source, critical, machines, machine_id, last_row,
    lacking, spread, told_at, told_pending, has_ended)
VALUES (:checker, :name, :version, :name, FALSE, :machines, :id, :last_row, TRUE, FALSE, 0, TRUE, FALSE)
ON CONFLICT DO NOTHING
""")
_ADD_TROUBLE = sa.text("""
INSERT INTO alert_troubles (machine_id, kind, checker, error, holds, since, times, is_first, told)
VALUES (:id, :kind, :checker, '', TRUE, 0, 1, TRUE, 'holds') ON CONFLICT DO NOTHING
""")


def _required(kind: Any, *names: str) -> list[sa.Column[Any]]:
    return [sa.Column(name, kind, nullable=False) for name in names]


def upgrade() -> None:
    _add_runs()
    _add_feeds()
    _add_inventories()
    _add_alert_state()


def _add_runs() -> None:
    for name in "cloned_at", "run", "turns_since", "turns_left":
        op.add_column("machines", sa.Column(name, sa.BigInteger))
    for name in "checked_at", "history_version", "stored_bytes":
        op.add_column("machines", sa.Column(name, sa.BigInteger, nullable=False, server_default="0"))
    for name in "run", "previous_run":
        op.add_column("reports", sa.Column(name, sa.BigInteger))
    for table, name in ("reports", "cloned"), ("pending_updates", "ignored"):
        op.add_column(table, sa.Column(name, sa.Boolean, nullable=False, server_default=sa.false()))
    for name in "ignored_reason", "ignored_until":
        op.add_column("pending_updates", sa.Column(name, CodePointText))
    op.create_index("machines_by_token", "machines", ["token_id"])
    op.execute(_MEASURE)


def _add_feeds() -> None:
    counts = "records", "ranges", "wait_seconds", "failures"
    op.create_table(
        "feeds",
        sa.Column("name", CodePointText, primary_key=True),
        sa.Column("edition", sa.BigInteger, nullable=False, server_default="0"),
        sa.Column("digest", sa.LargeBinary),
        *(sa.Column(name, sa.Integer, nullable=False, server_default="0") for name in counts),
        *(sa.Column(name, sa.JSON) for name in ("covers", "validators")),
        *(sa.Column(name, sa.BigInteger) for name in ("published_at", "current_at", "tried_at")),
        sa.Column("error", CodePointText),
    )
    op.create_table(
        "feed_blocks",
        sa.Column("feed", CodePointText, primary_key=True),
        sa.Column("edition", sa.BigInteger, primary_key=True),
        sa.Column("kind", CodePointText, primary_key=True),
        sa.Column("block", CodePointText, primary_key=True),
        sa.Column("packed", sa.LargeBinary, nullable=False),
    )


def _add_inventories() -> None:
    """The first release had none, so all of this stays empty."""
    op.create_table("fixes", *_required(Id, "id"))
    op.create_table(
        "inventories",
        *_required(Id, "id"),
        *_required(CodePointText, "release", "ecosystem"),
        *_required(sa.Boolean, "in_container"),
        *_required(sa.LargeBinary, "compressed"),
    )
    op.create_table("machine_inventories", *_required(Id, "id", "inventory_id"))
    op.add_column("machines", sa.Column("exploited", sa.Boolean))
    op.create_index("machines_exploited", "machines", ["exploited"])
    for name in "source_package", "fix_facts":
        op.add_column("pending_updates", sa.Column(name, CodePointText))
    op.add_column("pending_updates", sa.Column("fix_id", Id))
    op.create_index("pending_updates_by_fix", "pending_updates", ["fix_id"])


def _add_alert_state() -> None:
    """What has been told of each fix and trouble, in place of each machine; and the tries of exports."""
    op.create_table(
        "alert_machines",
        sa.Column("machine_id", Id, primary_key=True, autoincrement=False),
        *_required(Id, "report_id"),
        *_required(sa.LargeBinary, "body_hash"),
        *_required(sa.Double, "heard_at"),
        *_required(sa.Boolean, "silent", "changed"),
    )
    op.create_table(
        "alert_troubles",
        *_required(Id, "machine_id"),
        *_required(CodePointText, "kind", "checker", "error"),
        *_required(sa.Boolean, "holds", "is_first"),
        *_required(sa.Double, "since"),
        *_required(sa.Integer, "times"),
        sa.Column("told", CodePointText),
        sa.PrimaryKeyConstraint("machine_id", "kind", "checker"),
    )
    op.create_table(
        "alert_fixes",
        *_required(CodePointText, "checker", "name", "version", "source"),
        *_required(sa.Integer, "machines"),
        *_required(Id, "machine_id", "last_row"),
        *_required(sa.Boolean, "critical", "lacking", "spread", "told_pending", "has_ended"),
        sa.Column("told_at", sa.Double),
        sa.PrimaryKeyConstraint("checker", "name", "version"),
    )
    op.create_table("alert_flaws", sa.Column("cve", CodePointText, primary_key=True))
    op.add_column("alerts", sa.Column("queued_at", sa.Double, nullable=False, server_default="0"))
    op.add_column("export_instances", sa.Column("tried_at", sa.BigInteger))
    op.add_column(
        "export_instances", sa.Column("tried_for", sa.BigInteger, nullable=False, server_default="0")
    )
    op.execute(_HEARD)
    _carry_over(op.get_bind())
    op.drop_table("told")


def _carry_over(connection: sa.Connection) -> None:
    told = sa.table("told", sa.column("machine_id"), sa.column("stale"), sa.column("troubles", sa.JSON))
    ids = connection.scalars(sa.text("SELECT machine_id FROM alert_machines")).all()
    last_row = connection.scalar(sa.text("SELECT coalesce(max(id), 0) FROM pending_updates"))
    for id in ids:
        _, stale, was = connection.execute(told.select().where(told.c.machine_id == id)).one()
        hashes = {storable(checker): set(keys) for checker, keys in was["fixes"].items()}
        fixes = [
            (checker, name, version)
            for checker, name, version in connection.execute(_PENDING, {"id": id})
            if hashlib.sha256(ascii((name, version)).encode()).hexdigest()[:10] in hashes.get(checker, ())
        ]
        if not hashes and "security" in was["unrecovered"]:
            fixes.append(("", "", ""))
        common = {"id": id, "machines": len(ids), "last_row": last_row}
        if fixes:
            names = "checker", "name", "version"
            connection.execute(_ADD_FIX, [dict(zip(names, fix, strict=True), **common) for fix in fixes])
        troubles = [("silent", "")] * stale + [("failing", storable(checker)) for checker in was["failing"]]
        for kind, checker in troubles:
            connection.execute(_ADD_TROUBLE, {"id": id, "kind": kind, "checker": checker})
