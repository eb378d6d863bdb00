"""The first release's databases carry this revision's name. None is older, and a new one needs no script."""

revision = "exports"
down_revision = None
