"""The forms that a browser session has sent."""

import sqlalchemy as sa
from alembic import op

revision = "sent_forms"
down_revision = "hints"


def upgrade() -> None:
    session = sa.ForeignKey("sessions.hash", ondelete="CASCADE")
    op.create_table(
        "sent_forms",
        sa.Column("session_hash", sa.LargeBinary, session, primary_key=True),
        sa.Column("hash", sa.LargeBinary, primary_key=True),
        sa.Column("outcome", sa.JSON, nullable=False),
    )
