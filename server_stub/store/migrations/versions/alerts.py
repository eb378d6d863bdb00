"""What has been told of each machine, and the alerts that wait to be sent."""

import sqlalchemy as sa
from alembic import op

from server_stub.store.columns import CodePointText, Id

revision = "alerts"
down_revision = "sessions"


def upgrade() -> None:
    op.create_table(
        "told",
        sa.Column("machine_id", Id, primary_key=True, autoincrement=False),
        sa.Column("body_hash", sa.LargeBinary, nullable=False),
        sa.Column("stale", sa.Boolean, nullable=False),
        sa.Column("troubles", sa.JSON, nullable=False),
    )
    op.create_table(
        "alerts",
        sa.Column("id", Id, primary_key=True),
        sa.Column("created_at", sa.BigInteger, nullable=False),
        sa.Column("title", CodePointText, nullable=False),
        sa.Column("body", CodePointText, nullable=False),
        sa.Column("sent_to", sa.JSON, nullable=False),
        sqlite_autoincrement=True,
    )
