"""What `serve` last ran with, kept in the database so that the commands agree with the service."""

from dataclasses import asdict, dataclass, fields
from datetime import timedelta

from sqlalchemy import Connection, bindparam, select

from protocol import STALE_AFTER
from protocol.duration import format_duration, parse_duration
from server_stub.store.database import upsert
from server_stub.store.tables import settings

_VALUE = select(settings.c.value).where(settings.c.name == bindparam("name"))


@dataclass(frozen=True)
class Settings:
    stale_after: timedelta = STALE_AFTER
    keep: timedelta = timedelta(days=90)
    forget_after: timedelta = timedelta(0)  # never
    due_urgent: timedelta = timedelta(days=7)
    due_security: timedelta = timedelta(days=30)
    keep_patched: timedelta = timedelta(days=400)


def load_settings(connection: Connection) -> Settings:
    saved = select(settings).where(settings.c.name.in_([field.name for field in fields(Settings)]))
    return Settings(**{row.name: parse_duration(row.value) for row in connection.execute(saved)})


def load_value(connection: Connection, name: str) -> str | None:
    value: str | None = connection.scalar(_VALUE, {"name": name})
    return value


def save_settings(connection: Connection, chosen: Settings) -> None:
    save_values(connection, {name: format_duration(value) for name, value in asdict(chosen).items()})


def save_values(connection: Connection, values: dict[str, str]) -> None:
    insert = upsert(connection, settings)
    connection.execute(
        insert.on_conflict_do_update(index_elements=["name"], set_={"value": insert.excluded.value}),
        [{"name": name, "value": value} for name, value in values.items()],
    )
