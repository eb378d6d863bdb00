"""The time and the filters of an export's file that does not name them itself."""

import sqlalchemy as sa
from alembic import op

from server_stub.store.columns import CodePointText

revision = "export_about"
down_revision = "sent_forms"


def upgrade() -> None:
    op.add_column("export_instances", sa.Column("missing_about", CodePointText))
