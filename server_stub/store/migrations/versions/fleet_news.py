"""What has been told of each fix and trouble, in place of each machine; and exports' own count of time."""

import hashlib
from typing import Any

import sqlalchemy as sa
from alembic import op

from server_stub.store.columns import CodePointText, Id, storable

revision = "fleet_news"
down_revision = "flaws"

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
    op.create_index("alert_troubles_by_checker", "alert_troubles", ["checker"])
    op.create_table(
        "alert_fixes",
        *_required(CodePointText, "checker", "name", "version", "source"),
        *_required(sa.Integer, "machines"),
        *_required(Id, "machine_id", "last_row"),
        *_required(sa.Boolean, "critical", "lacking", "spread", "told_pending", "has_ended"),
        sa.Column("told_at", sa.Double),
        sa.PrimaryKeyConstraint("checker", "name", "version"),
    )
    op.create_index("alert_fixes_by_source", "alert_fixes", ["checker", "source", "version"])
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
