"""The tables of the first release. Its databases carry this revision's name."""

from typing import Any

import sqlalchemy as sa
from alembic import op

from server_stub.store.columns import CodePointText, Id

revision = "exports"
down_revision = None


def _required(kind: Any, names: str) -> list[sa.Column[Any]]:
    return [sa.Column(name, kind, nullable=False) for name in names.split()]


def _optional(kind: Any, names: str) -> list[sa.Column[Any]]:
    return [sa.Column(name, kind) for name in names.split()]


def _machine_id(primary_key: bool = False) -> sa.Column[int]:
    machine = sa.ForeignKey("machines.id", ondelete="CASCADE")
    return sa.Column("machine_id", Id, machine, nullable=False, primary_key=primary_key)


def _numbered_table(name: str, *columns: sa.Column[Any]) -> None:
    op.create_table(name, sa.Column("id", Id, primary_key=True), *columns, sqlite_autoincrement=True)


def _partial_index(name: str, table: str, condition: str, *, unique: bool) -> None:
    where = sa.text(condition)
    op.create_index(name, table, ["name"], unique=unique, sqlite_where=where, postgresql_where=where)


def upgrade() -> None:
    _create_fleet()
    _create_sessions_and_alerts()
    _create_exports()


def _create_fleet() -> None:
    op.create_table(
        "settings", sa.Column("name", CodePointText, primary_key=True), *_required(CodePointText, "value")
    )
    _numbered_table(
        "tokens",
        *_required(CodePointText, "name scope"),
        *_required(sa.LargeBinary, "secret_hash"),
        *_required(sa.BigInteger, "issued_at"),
        *_optional(sa.BigInteger, "expires_at revoked_at"),
    )
    _numbered_table(
        "machines",
        *_required(CodePointText, "hostname_key hostname"),
        sa.Column("token_id", Id, sa.ForeignKey("tokens.id")),
        *_optional(Id, "report_id body_id"),
        *_optional(sa.LargeBinary, "body_hash"),
        *_required(sa.BigInteger, "created_at last_report_at dated_at"),
        *_optional(sa.BigInteger, "refilled_at"),
        *_required(sa.Integer, "total_updates security_updates"),
        *_required(sa.Boolean, "has_security check_failed"),
        *_required(sa.JSON, "tags"),
        *_optional(CodePointText, "os agent_version"),
    )
    op.create_table(
        "machine_tags", _machine_id(primary_key=True), sa.Column("tag", CodePointText, primary_key=True)
    )
    _numbered_table("bodies", _machine_id(), *_required(sa.LargeBinary, "hash compressed"))
    _numbered_table(
        "reports",
        _machine_id(),
        sa.Column("body_id", Id, sa.ForeignKey("bodies.id"), nullable=False),
        *_required(sa.BigInteger, "timestamp dated_at received_at"),
        *_required(sa.Integer, "total_updates security_updates"),
        *_required(sa.Boolean, "has_security check_failed"),
        *_optional(CodePointText, "durations"),
        *_optional(sa.LargeBinary, "key_hash"),
    )
    _numbered_table(
        "pending_updates",
        _machine_id(),
        *_required(CodePointText, "checker name current_version new_version type priority"),
        *_optional(CodePointText, "source phasing url"),
        *_required(sa.BigInteger, "first_seen_at"),
        *_optional(sa.BigInteger, "resolved_at"),
    )
    op.create_index("tokens_by_secret", "tokens", ["secret_hash"], unique=True)
    _partial_index("tokens_by_name", "tokens", "revoked_at IS NULL", unique=True)
    op.create_index("machines_by_hostname", "machines", ["hostname_key"], unique=True)
    op.create_index("machine_tags_by_tag", "machine_tags", ["tag", "machine_id"])
    op.create_index("bodies_by_hash", "bodies", ["machine_id", "hash"], unique=True)
    op.create_index("reports_by_date", "reports", ["machine_id", "dated_at"])
    op.create_index("reports_by_key", "reports", ["machine_id", "key_hash"], unique=True)
    op.create_index("reports_by_body", "reports", ["body_id"])
    op.create_index("pending_updates_by_machine", "pending_updates", ["machine_id", "resolved_at"])
    _partial_index("pending_updates_by_name", "pending_updates", "resolved_at IS NULL", unique=False)


def _create_sessions_and_alerts() -> None:
    for name in "sessions", "sign_in_codes":
        op.create_table(
            name,
            sa.Column("hash", sa.LargeBinary, primary_key=True),
            *_required(sa.LargeBinary, "token_hash"),
            *_required(sa.BigInteger, "expires_at"),
        )
    op.create_table(
        "told",
        sa.Column("machine_id", Id, primary_key=True, autoincrement=False),
        *_required(sa.LargeBinary, "body_hash"),
        *_required(sa.Boolean, "stale"),
        *_required(sa.JSON, "troubles"),
    )
    _numbered_table(
        "alerts",
        *_required(sa.BigInteger, "created_at"),
        *_required(CodePointText, "title body"),
        *_required(sa.JSON, "sent_to"),
    )


def _create_exports() -> None:
    _numbered_table(
        "exports",
        *_required(CodePointText, "name query format"),
        *_required(sa.JSON, "parameters notify"),
        *_required(sa.Integer, "version"),
        *_optional(CodePointText, "schedule"),
        *_optional(sa.BigInteger, "next_run_at"),
    )
    _numbered_table(
        "export_instances",
        sa.Column("export_id", Id, sa.ForeignKey("exports.id", ondelete="CASCADE"), nullable=False),
        *_required(sa.BigInteger, "created_at"),
        *_required(CodePointText, "format"),
        *_required(sa.JSON, "warnings sent_to"),
        *_optional(sa.BigInteger, "due_at size send_at"),
        *_optional(CodePointText, "digest delivery error"),
    )
    op.create_table(
        "export_pieces",
        sa.Column(
            "instance_id", Id, sa.ForeignKey("export_instances.id", ondelete="CASCADE"), primary_key=True
        ),
        sa.Column("number", sa.Integer, primary_key=True),
        *_required(sa.LargeBinary, "packed"),
    )
    _numbered_table(
        "badges",
        *_required(sa.LargeBinary, "secret_hash"),
        *_required(sa.BigInteger, "created_at"),
        *_optional(CodePointText, "tag"),
    )
    op.create_index("exports_by_name", "exports", ["name"], unique=True)
    op.create_index("export_instances_by_export", "export_instances", ["export_id"])
    op.create_index("badges_by_secret", "badges", ["secret_hash"], unique=True)
