"""Chains of runs and the clones that they show, ignored updates, and what each machine takes on disk."""

import sqlalchemy as sa
from alembic import op

from server_stub.store.columns import CodePointText

revision = "runs"
down_revision = "exports"

_FILL = """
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


def upgrade() -> None:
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
    op.execute(_FILL)
