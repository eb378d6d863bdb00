"""Copying every table into another database, with its ids and the counters behind them."""

from collections.abc import Iterable, Sequence
from typing import Any

from sqlalchemy import JSON, BigInteger, Connection, Table, Text, cast, column, func, select, table, text

from server_stub.problems import Conflict, DatabaseAway
from server_stub.store.columns import Time
from server_stub.store.database import Database
from server_stub.store.tables import machines, metadata, tokens

_ROWS_IN_MEMORY = 50  # a row may hold a whole export
_SQLITE_COUNTERS = table("sqlite_sequence", column("name"), column("seq"))


def copy_database(source: Database, target: Database) -> dict[str, int]:
    """Copies one moment of `source`, wholly or not at all. Gives the number of rows in each table."""
    tables = metadata.sorted_tables
    with source.read() as old, target.write() as new:
        _take_over(target, new, tables)
        for each in tables:
            with old.execute(_as_stored(each), execution_options={"yield_per": _ROWS_IN_MEMORY}) as rows:
                try:
                    _insert(new, each, rows)
                except new.dialect.loaded_dbapi.Error as error:
                    cause = str(error).splitlines()[0]  # the other lines quote the row
                    raise DatabaseAway(f"cannot copy {each.name} to {target.name}: {cause}") from error
            if "id" in each.c and (last := _last_id(old, each)):
                _set_last_id(new, each, last)
        if not target.path:
            names = map(new.dialect.identifier_preparer.format_table, tables)
            new.execute(text(f"ANALYZE {', '.join(names)}"))
        return {
            each.name: new.execute(select(func.count()).select_from(each)).scalar_one() for each in tables
        }


def _take_over(target: Database, connection: Connection, tables: list[Table]) -> None:
    """A database without a token has never been used, but `serve` may have left its settings there."""
    if any(connection.scalar(select(used.c.id).limit(1)) for used in (tokens, machines)):
        raise Conflict(f"{target.name} already has tokens or machines; copy to an empty database")
    for each in reversed(tables):
        connection.execute(each.delete())


def _as_stored(source: Table) -> Any:
    """JSON goes as text, which keeps its `null` apart from SQL's, and a time as its number."""
    kinds: dict[type, Any] = {JSON: Text, Time: BigInteger}
    columns = (cast(one, kinds[type(one.type)]) if type(one.type) in kinds else one for one in source.c)
    return select(*columns).order_by(*source.primary_key)


def _insert(connection: Connection, target: Table, rows: Iterable[Sequence[Any]]) -> None:
    """Through the driver, which takes a stream of rows, and on PostgreSQL many times faster by COPY."""
    quote = connection.dialect.identifier_preparer.quote
    place = f"{quote(target.name)} ({', '.join(quote(each.name) for each in target.c)})"
    cursor: Any = connection.connection.cursor()
    if connection.dialect.name == "sqlite":
        cursor.executemany(f"INSERT INTO {place} VALUES ({', '.join('?' * len(target.c))})", map(tuple, rows))
        return
    with cursor.copy(f"COPY {place} FROM STDIN") as stream:
        for row in rows:
            stream.write_row(tuple(row))


def _last_id(connection: Connection, numbered: Table) -> int | None:
    """The last one handed out, whose row may be gone. None for a table whose ids come from no counter."""
    if connection.dialect.name == "sqlite":
        counted = select(_SQLITE_COUNTERS.c.seq).where(_SQLITE_COUNTERS.c.name == numbered.name)
    else:
        sequence = func.pg_get_serial_sequence(numbered.name, "id")
        counted = select(func.coalesce(func.pg_sequence_last_value(sequence), 0)).where(sequence.is_not(None))
    if (last := connection.scalar(counted)) is None:
        return None
    return int(max(last, connection.scalar(select(func.max(numbered.c.id))) or 0))


def _set_last_id(connection: Connection, numbered: Table, last: int) -> None:
    if connection.dialect.name == "sqlite":
        connection.execute(_SQLITE_COUNTERS.delete().where(_SQLITE_COUNTERS.c.name == numbered.name))
        connection.execute(_SQLITE_COUNTERS.insert().values(name=numbered.name, seq=last))
    else:
        connection.execute(select(func.setval(func.pg_get_serial_sequence(numbered.name, "id"), last)))
