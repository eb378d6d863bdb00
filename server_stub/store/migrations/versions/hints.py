"""Each machine's commands as rows, and the indexes of the pages about a package or a flaw."""

import json
import zlib

import sqlalchemy as sa
from alembic import op

from server_stub.store.columns import AnyText, Id, storable

revision = "hints"
down_revision = "earlier_history"

_BY_NAME = "kind, ignored, name, checker, type, priority, security, fix_id, machine_id, exposure"
_BY_PACKAGE = "package, name, machine_id, checker, fix_id, kind, ignored, security, priority, exposure"


def upgrade() -> None:
    hints = op.create_table(
        "hints",
        sa.Column("id", Id, primary_key=True),
        sa.Column("machine_id", Id, sa.ForeignKey("machines.id", ondelete="CASCADE"), nullable=False),
        sa.Column("checker", AnyText, nullable=False),
        sa.Column("text", AnyText, nullable=False),
        sqlite_autoincrement=True,
    )
    op.create_index("hints_by_machine", "hints", ["machine_id"])
    op.create_index("packages_by_source", "packages", ["source_package"])
    for name, column, where in (
        ("fixes_of_images", "inventory_id", sa.column("inventory_id").is_not(None)),
        ("fixes_unexplained", "unexplained", sa.column("unexplained") == sa.true()),
        ("packages_running", "is_kernel", sa.column("is_running") == sa.true()),
    ):
        op.create_index(name, name.partition("_")[0], [column], sqlite_where=where, postgresql_where=where)
    op.drop_index("findings_by_name")
    for name, columns in (
        ("findings_by_name", f"{_BY_NAME}, current_version, new_version, resolved_at"),
        ("findings_by_package", f"{_BY_PACKAGE}, resolved_at"),
    ):
        op.execute(f"CREATE INDEX {name} ON findings ({columns}) WHERE resolved_at IS NULL")

    connection = op.get_bind()
    body = sa.text("SELECT compressed FROM bodies WHERE id = :id")
    current = sa.text("SELECT id, body_id FROM machines WHERE retired_at IS NULL")
    for machine_id, body_id in connection.execute(current).all():
        results = json.loads(zlib.decompress(connection.scalar(body, {"id": body_id})))["checkers"]
        given = dict.fromkeys((one["name"], one["update_hint"]) for one in results if one.get("update_hint"))
        for checker, text in [pair for pair in given if len(pair[1]) <= 200_000][:50]:
            row = {"machine_id": machine_id, "checker": storable(checker), "text": storable(text)}
            connection.execute(hints.insert(), row)
