"""Saved exports with their instances and files, and badges."""

from typing import Any

import sqlalchemy as sa
from alembic import op

from server_stub.store.columns import CodePointText, Id

revision = "exports"
down_revision = "alerts"


def _required(name: str, kind: Any) -> sa.Column[Any]:
    return sa.Column(name, kind, nullable=False)


def upgrade() -> None:
    op.create_table(
        "exports",
        sa.Column("id", Id, primary_key=True),
        *(_required(name, CodePointText) for name in ("name", "query", "format")),
        *(_required(name, sa.JSON) for name in ("parameters", "notify")),
        _required("version", sa.Integer),
        sa.Column("schedule", CodePointText),
        sa.Column("next_run_at", sa.BigInteger),
        sqlite_autoincrement=True,
    )
    op.create_table(
        "export_instances",
        sa.Column("id", Id, primary_key=True),
        sa.Column("export_id", Id, sa.ForeignKey("exports.id", ondelete="CASCADE"), nullable=False),
        _required("created_at", sa.BigInteger),
        _required("format", CodePointText),
        *(_required(name, sa.JSON) for name in ("warnings", "sent_to")),
        *(sa.Column(name, sa.BigInteger) for name in ("due_at", "size", "send_at")),
        *(sa.Column(name, CodePointText) for name in ("digest", "delivery", "error")),
        sqlite_autoincrement=True,
    )
    instance = sa.ForeignKey("export_instances.id", ondelete="CASCADE")
    op.create_table(
        "export_pieces",
        sa.Column("instance_id", Id, instance, primary_key=True),
        sa.Column("number", sa.Integer, primary_key=True),
        _required("packed", sa.LargeBinary),
    )
    op.create_table(
        "badges",
        sa.Column("id", Id, primary_key=True),
        _required("secret_hash", sa.LargeBinary),
        _required("created_at", sa.BigInteger),
        sa.Column("tag", CodePointText),
        sqlite_autoincrement=True,
    )
    op.create_index("exports_by_name", "exports", ["name"], unique=True)
    op.create_index("export_instances_by_export", "export_instances", ["export_id"])
    op.create_index("badges_by_secret", "badges", ["secret_hash"], unique=True)
