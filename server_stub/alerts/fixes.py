"""Keeping a row for each security update that the fleet waits for, on however many machines.

The database groups them and they are read as a stream, since one token can have a million.
"""

from typing import Any

from sqlalchemy import (
    ColumnElement,
    Connection,
    Integer,
    bindparam,
    case,
    cast,
    func,
    literal,
    null,
    select,
    union_all,
)

from server_stub.alerts.listening import DAY, Moment
from server_stub.alerts.tables import fixes, replacing
from server_stub.fleet.status import SECURITY
from server_stub.store.columns import AnyRow, AnySelect
from server_stub.store.database import Database
from server_stub.store.tables import machines, pending_updates

_ROWS_AT_ONCE = 1000
_REMEMBERED = 7 * DAY  # after its end; until then, a fix that shows again is no first news
_MOST_REMEMBERED = 20_000

_UPDATE = pending_updates.c
OPEN = _UPDATE.resolved_at.is_(None)
# A report may say `has_security` and list no such update. All those count as one fix, without a name.
UNNAMED = machines.c.has_security & (machines.c.security_updates == 0)

_COLUMNS = fixes.c.keys()
_KEY = ("checker", "name", "version")
_DELETE = fixes.delete().where(*(fixes.c[name] == bindparam(f"old_{name}") for name in _KEY))


def as_number(condition: ColumnElement[bool]) -> ColumnElement[int]:
    """PostgreSQL has no `max` of booleans."""
    return case((condition, 1), else_=0)


def _fleet_and_table() -> AnySelect:
    """For each package and version: what the fleet lists, as `now_…`, and its row of `fixes`."""
    listed: dict[str, Any] = {
        "checker": _UPDATE.checker,
        "name": _UPDATE.name,
        "version": _UPDATE.new_version,
        "now_source": _UPDATE.source_package,
        "now_security": as_number(SECURITY),
        "now_critical": as_number(_UPDATE.priority == "critical"),
        "now_row": _UPDATE.id,
        "now_machine": _UPDATE.machine_id,
        "waiting": case((SECURITY & ~_UPDATE.ignored, _UPDATE.machine_id)),
    }
    unnamed = dict.fromkeys(_KEY, literal("")) | {"now_security": literal(1), "now_row": literal(0)}
    unnamed_on = {"now_machine": machines.c.id, "waiting": machines.c.id}
    stored = {
        column.name: cast(column, Integer) if column.type.python_type is bool else column
        for column in fixes.c
    } | {"machine_exists": machines.c.id}
    every = listed | stored

    def branch(columns: dict[str, Any]) -> AnySelect:
        return select(*(columns.get(name, cast(null(), every[name].type)).label(name) for name in every))

    tracked = _UPDATE.name.in_(select(fixes.c.name).where(fixes.c.lacking))
    rows = union_all(
        branch(listed).where(OPEN, SECURITY),
        branch(listed).where(OPEN, ~SECURITY, tracked),
        branch(unnamed | unnamed_on).where(UNNAMED),
        branch(stored).outerjoin_from(fixes, machines, machines.c.id == fixes.c.machine_id),
    ).subquery()
    return select(
        *rows.c[_KEY],
        *(func.max(rows.c[name]).label(name) for name in every if name not in (*_KEY, "waiting")),
        func.count(rows.c.waiting.distinct()).label("now_machines"),
        func.min(func.min(rows.c.now_row))
        .over(partition_by=[*rows.c["checker", "name"]])
        .label("oldest_row"),
    ).group_by(*rows.c[_KEY])


_FLEET_AND_TABLE = _fleet_and_table()


def track_fixes(database: Database, now: Moment) -> None:
    changed: list[dict[str, Any]] = []
    dropped: list[dict[str, Any]] = []
    with database.read() as connection:
        for row in connection.execute(_FLEET_AND_TABLE, execution_options={"yield_per": _ROWS_AT_ONCE}):
            was = None if row.source is None else {name: getattr(row, name) for name in _COLUMNS}
            if (fix := _brought_up_to_date(row, was)) == was:
                continue
            if fix:
                changed.append(fix)
            else:
                dropped.append({f"old_{name}": getattr(row, name) for name in _KEY})
            if len(changed) + len(dropped) >= _ROWS_AT_ONCE:
                with database.write_in_passing() as writing:
                    _write(writing, changed, dropped)
    with database.write() as connection:
        _write(connection, changed, dropped)
        _forget_old(connection, now)


def _brought_up_to_date(row: AnyRow, was: dict[str, Any] | None) -> dict[str, Any] | None:
    if not row.now_security and row.told_at is None:
        return None
    fix = was or {
        **{name: getattr(row, name) for name in _KEY},
        "source": row.name,
        "machines": 0,
        "last_row": 0,
        "told_at": None,
        **dict.fromkeys(("spread", "told_pending", "has_ended"), False),
    }
    if row.now_row is None:
        # A row that was open when this fix was listed, and now asks for another version, still lacks it.
        lacking = bool(fix["lacking"]) and row.oldest_row is not None and row.oldest_row <= fix["last_row"]
        # If the last machine that lacked it was deleted, nothing was installed, and no end is told.
        told_pending = bool(fix["told_pending"] and (lacking or row.machine_exists))
        return fix | {"machines": 0, "lacking": lacking, "told_pending": told_pending}
    further = row.now_machines > fix["machines"] or row.now_row > fix["last_row"]
    return fix | {
        "source": row.now_source or fix["source"],
        "critical": bool(row.now_critical),
        "machines": row.now_machines,
        "machine_id": row.now_machine,
        "last_row": max(row.now_row, fix["last_row"]),
        "lacking": True,
        "spread": bool(fix["spread"] or further),
    }


def _write(connection: Connection, changed: list[dict[str, Any]], dropped: list[dict[str, Any]]) -> None:
    """Empties the lists."""
    if changed:
        connection.execute(replacing(connection, fixes), changed)
    if dropped:
        connection.execute(_DELETE, dropped)
    changed.clear()
    dropped.clear()


def _forget_old(connection: Connection, now: Moment) -> None:
    """A host that names ever new versions must not fill the table."""
    ended = ~fixes.c.lacking & ~fixes.c.told_pending
    connection.execute(fixes.delete().where(ended, fixes.c.told_at <= now.listened - _REMEMBERED))
    idle = ended | (fixes.c.lacking & (fixes.c.machines == 0))
    newest_first = (
        select(fixes.c.told_at).where(idle, fixes.c.told_at.is_not(None)).order_by(fixes.c.told_at.desc())
    )
    if (too_old := connection.scalar(newest_first.offset(_MOST_REMEMBERED).limit(1))) is not None:
        connection.execute(fixes.delete().where(idle, fixes.c.told_at <= too_old))
