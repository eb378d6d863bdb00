"""Alembic migrations, run by `server_stub.store.schema`."""
