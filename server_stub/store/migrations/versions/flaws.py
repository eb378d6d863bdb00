"""Inventories, the fixes that pending updates share, and whether a machine has an exploited flaw."""

from typing import Any

import sqlalchemy as sa
from alembic import op

from server_stub.store.columns import CodePointText, Id

revision = "flaws"
down_revision = "feeds"

_SECURITY = "resolved_at IS NULL AND (type = 'security' OR priority = 'critical')"
# These ids are no hashes, so a later report of the same update makes a second fix. That does no harm.
_FILL = (
    f"""INSERT INTO fixes (id, checker, package, is_security, priority)
    SELECT min(id), checker, name, true, priority FROM pending_updates WHERE {_SECURITY}
    GROUP BY checker, name, priority""",
    f"""UPDATE pending_updates SET fix_id = (
        SELECT id FROM fixes WHERE package = pending_updates.name AND fixes.checker = pending_updates.checker
        AND fixes.priority = pending_updates.priority
    ) WHERE {_SECURITY}""",
)


def _rating(table: str) -> list[sa.Column[Any] | sa.Index]:
    exploited = sa.text("exploited IS NOT NULL")
    return [
        sa.Column("id", Id, primary_key=True, autoincrement=False),
        sa.Column("release", CodePointText, index=True),
        sa.Column("generation", sa.BigInteger, nullable=False, server_default="-1", index=True),
        sa.Column("exploited", CodePointText),
        sa.Index(f"{table}_exploited", "id", sqlite_where=exploited, postgresql_where=exploited),
    ]


def upgrade() -> None:
    op.create_table(
        "fixes",
        *_rating("fixes"),
        sa.Column("checker", CodePointText, nullable=False),
        sa.Column("package", CodePointText, nullable=False),
        sa.Column("is_security", sa.Boolean, nullable=False),
        sa.Column("priority", CodePointText, nullable=False),
        sa.Column("facts", CodePointText),
        sa.Column("rank", sa.BigInteger, index=True),
        sa.Column("epss", sa.Float),
        sa.Column("severity", sa.Integer),
        sa.Column("flaw_count", sa.Integer, nullable=False, server_default="0"),
        sa.Column("worst", CodePointText),
        sa.Index("fixes_by_package", "package", "checker"),
    )
    op.create_table(
        "inventories",
        *_rating("inventories"),
        sa.Column("ecosystem", CodePointText, nullable=False),
        sa.Column("in_container", sa.Boolean, nullable=False),
        sa.Column("compressed", sa.LargeBinary, nullable=False),
    )
    op.create_table(
        "machine_inventories",
        sa.Column("id", Id, primary_key=True),
        sa.Column("machine_id", Id, sa.ForeignKey("machines.id", ondelete="CASCADE"), nullable=False),
        sa.Column("checker", CodePointText, nullable=False),
        sa.Column("inventory_id", Id, sa.ForeignKey("inventories.id"), index=True),
        sa.Column("sources", CodePointText, nullable=False),
        sa.Column("size", sa.Integer, nullable=False),
        sa.Index("machine_inventories_by_machine", "machine_id"),
        sqlite_autoincrement=True,
    )
    op.add_column("machines", sa.Column("exploited", sa.Boolean, nullable=False, server_default=sa.false()))
    op.create_index("machines_exploited", "machines", ["exploited"])
    for name in "source_package", "fix_facts":
        op.add_column("pending_updates", sa.Column(name, CodePointText))
    op.add_column(
        "pending_updates", sa.Column("fix_id", Id, sa.ForeignKey("fixes.id")), inline_references=True
    )
    has_fix = sa.text("fix_id IS NOT NULL")
    columns = ["fix_id", "ignored", "machine_id"]
    op.create_index(
        "pending_updates_by_fix", "pending_updates", columns, sqlite_where=has_fix, postgresql_where=has_fix
    )
    for statement in _FILL:
        op.execute(statement)
