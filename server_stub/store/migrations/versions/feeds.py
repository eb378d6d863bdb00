"""The vulnerability feeds."""

import sqlalchemy as sa
from alembic import op

from server_stub.store.columns import CodePointText

revision = "feeds"
down_revision = "runs"


def upgrade() -> None:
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
