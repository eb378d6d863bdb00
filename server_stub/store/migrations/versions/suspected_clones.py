"""Plain names for what is known of two machines that may share a name."""

from alembic import op

revision = "suspected_clones"
down_revision = "export_about"


def upgrade() -> None:
    op.alter_column("machines", "turns_since", new_column_name="suspected_since")
    op.alter_column("machines", "turns_left", new_column_name="suspected_for")
