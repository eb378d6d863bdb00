"""Finding the machines that have changed, and deciding when to tell."""

from collections import defaultdict
from collections.abc import Iterator
from dataclasses import asdict
from datetime import datetime, timedelta
from typing import Any

from sqlalchemy import Connection, func, or_, select

from protocol import Report
from server_stub.alerts.message import Machine, compose
from server_stub.alerts.news import Change, Troubles, compare
from server_stub.alerts.queue import enqueue
from server_stub.alerts.tables import told
from server_stub.fleet.reports import load_report
from server_stub.fleet.status import machine_status
from server_stub.store.columns import AnySelect
from server_stub.store.database import Database, upsert
from server_stub.store.tables import machines

_QUIET = timedelta(seconds=5)
_MOST_WINDOWS = 5

_Memo = dict[str, Any]


class Watch:
    """The first change worth telling opens a window. At its end, one alert tells what then holds."""

    def __init__(self, window: timedelta, base_url: str) -> None:
        self._window = window
        self._base_url = base_url
        self._opened: datetime | None = None

    def look(self, database: Database, now: datetime) -> None:
        memos: list[_Memo] = []
        news: dict[Change, list[Machine]] = defaultdict(list)
        with database.read() as connection:
            changed = _changed(connection, now)
            if self._opened and not self._is_due(connection, changed, self._opened, now):
                return
            for machine, memo, changes in _compare_all(connection, changed):
                if changes and not self._opened:
                    self._opened = now
                    break
                memos.append(memo)
                for change in changes:
                    news[change].append(machine)
            else:
                self._opened = None
        if memos:
            # Together, so that a change is in exactly one alert wherever the receiver is stopped.
            with database.write() as connection:
                _remember(connection, memos)
                if news:
                    enqueue(connection, compose(news, self._base_url, now), now)

    def _is_due(self, connection: Connection, changed: AnySelect, opened: datetime, now: datetime) -> bool:
        """A window stays open a little longer while changes still come in, as from a backlog."""
        if now - opened < self._window:
            return False
        latest = connection.execute(select(func.max(changed.subquery().c.last_report_at))).scalar()
        busy = latest is not None and now - latest < min(self._window, _QUIET)
        return not busy or now - opened >= self._window * _MOST_WINDOWS


def _changed(connection: Connection, now: datetime) -> AnySelect:
    stale = machine_status(connection, now) == "stale"
    return (
        select(
            *machines.c["id", "hostname", "report_id", "body_hash", "last_report_at"],
            stale.label("stale"),
            told.c.stale.label("was_stale"),
            told.c.troubles,
        )
        .outerjoin_from(machines, told, told.c.machine_id == machines.c.id)
        .where(
            or_(told.c.machine_id.is_(None), told.c.body_hash != machines.c.body_hash, told.c.stale != stale)
        )
    )


def _compare_all(connection: Connection, changed: AnySelect) -> Iterator[tuple[Machine, _Memo, list[Change]]]:
    for row in connection.execute(changed.order_by(machines.c.hostname_key)):
        report = Report.model_validate(load_report(connection, row.report_id))
        troubles, changes = compare(Troubles(**row.troubles or {}), bool(row.was_stale), report, row.stale)
        memo = {
            "machine_id": row.id,
            "body_hash": row.body_hash,
            "stale": row.stale,
            "troubles": asdict(troubles),
        }
        yield Machine(row.id, row.hostname), memo, changes


def _remember(connection: Connection, memos: list[_Memo]) -> None:
    insert = upsert(connection, told)
    replaced = {name: insert.excluded[name] for name in ("body_hash", "stale", "troubles")}
    connection.execute(insert.on_conflict_do_update(index_elements=["machine_id"], set_=replaced), memos)
    connection.execute(told.delete().where(told.c.machine_id.not_in(select(machines.c.id))))
