"""Browser sessions and one-time sign-in codes."""

import sqlalchemy as sa
from alembic import op

revision = "sessions"
down_revision = "fleet"


def upgrade() -> None:
    for name in "sessions", "sign_in_codes":
        op.create_table(
            name,
            sa.Column("hash", sa.LargeBinary, primary_key=True),
            sa.Column("token_hash", sa.LargeBinary, nullable=False),
            sa.Column("expires_at", sa.BigInteger, nullable=False),
        )
