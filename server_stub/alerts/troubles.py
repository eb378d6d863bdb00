"""A machine's own troubles: it is silent, a check of it fails, or it has a clone."""

from collections import defaultdict
from collections.abc import Iterator
from itertools import islice
from typing import Any, NamedTuple

from sqlalchemy import ColumnElement, Connection, and_, case, false, null, or_, select

from server_stub.alerts.listening import LISTENED, STALE_AFTER, Moment
from server_stub.alerts.message import MOST_NAMED, Machines, News, one_line
from server_stub.alerts.tables import heard, replacing, troubles
from server_stub.fleet.machines import CLONE_REMEDY, CLONED
from server_stub.fleet.reports import opened_report
from server_stub.store.columns import AnyRow, storable
from server_stub.store.database import Database
from server_stub.store.tables import machines

_MACHINES_AT_ONCE = 200
_MOST_FAILING = 20  # checkers of one machine
_OFTEN = 3
_SILENCES_REMEMBERED = 7  # times --stale-after

_IS = troubles.c
_FAILING = _IS.kind == "failing"
_CHANGED = (
    select(*machines.c["id", "report_id", "check_failed"], CLONED.label("cloned"), heard.c.silent)
    .join_from(heard, machines, machines.c.id == heard.c.machine_id)
    .where(heard.c.changed)
    .limit(_MACHINES_AT_ONCE)
)
_REMEMBERED = case((_IS.kind == "silent", _SILENCES_REMEMBERED), else_=1) * STALE_AFTER
_FORGET = troubles.delete().where(
    ~_IS.holds, (_IS.told.is_(None) & (_IS.since <= LISTENED - _REMEMBERED)) | (_IS.kind == "cloned")
)


class _Wording(NamedTuple):
    heading: str
    advice: str = ""
    page: str = "/"


# By kind and by what is to be told of it, which is None for its end.
_WORDINGS = {
    ("silent", "holds"): _Wording(
        "No report from", "See whether it is up, and run on it: sudo update-agent doctor", "/?status=stale"
    ),
    ("cloned", "holds"): _Wording(
        "Two or more machines report as", CLONE_REMEDY.replace("`", '"'), "/?status=cloned"
    ),
    ("failing", "holds"): _Wording(
        "A check fails on", "Until that is mended, updates may be missing.", "/?status=check_failed"
    ),
    ("failing", "flaps"): _Wording(
        "A check is flapping on", "It fails on some runs only. No more is told of it until it settles."
    ),
    ("silent", None): _Wording("Reporting again:"),
    ("failing", None): _Wording("A check works again on"),
}


def track_troubles(database: Database, now: Moment) -> None:
    """Brings the table up to date for the machines that have changed."""
    while True:
        with database.read() as connection:
            changed = connection.execute(_CHANGED).all()
            ids = [machine.id for machine in changed]
            known = connection.execute(select(troubles).where(_IS.machine_id.in_(ids)))
            before = {tuple(row[:3]): row._asdict() for row in known}
            found = {key: error for machine in changed for key, error in _troubles_of(connection, machine)}
            rows = list(_differences(connection, before, found, now))
        with database.write() as connection:
            if rows:
                connection.execute(replacing(connection, troubles), rows)
            connection.execute(heard.update().where(heard.c.machine_id.in_(ids)).values(changed=false()))
            if len(changed) < _MACHINES_AT_ONCE:
                connection.execute(_FORGET, now.parameters)
                return


def _troubles_of(connection: Connection, machine: AnyRow) -> Iterator[tuple[tuple[Any, ...], str]]:
    for kind in "silent", "cloned":
        if getattr(machine, kind):
            yield (machine.id, kind, ""), ""
    if machine.check_failed:
        with opened_report(connection, machine.report_id) as report:
            for checker in islice((one for one in report["checkers"] if one.get("error")), _MOST_FAILING):
                yield (machine.id, "failing", storable(checker["name"])), one_line(checker["error"], 400)


def _differences(
    connection: Connection,
    before: dict[tuple[Any, ...], dict[str, Any]],
    found: dict[tuple[Any, ...], str],
    now: Moment,
) -> Iterator[dict[str, Any]]:
    for key, was in before.items():
        if was["holds"] and key not in found:
            yield was | {"holds": False, "since": now.listened}
    for key, error in found.items():
        machine_id, kind, checker = key
        new = {"machine_id": machine_id, "kind": kind, "checker": checker, "holds": False, "times": 0}
        was = before.get(key) or new | {"told": None}
        if not was["holds"]:
            others = select(_IS.machine_id).where(_IS.checker == checker).limit(1)
            begun = {"holds": True, "since": now.listened, "times": was["times"] + 1}
            yield was | begun | {"error": error, "is_first": connection.scalar(others) is None}
        elif error != was["error"]:
            yield was | {"error": error}


def _to_be_told() -> ColumnElement[str | None]:
    """What the column `told` should say. Where it says something else, there is news."""
    unsettled = _FAILING & (_IS.since > LISTENED - STALE_AFTER)
    # Where a checker fails here and there, as with a flaky mirror, one failed run is no news.
    lasting = or_(~_FAILING, _IS.is_first, _IS.since <= LISTENED - STALE_AFTER / 2)
    return case(
        (unsettled & (_IS.times >= _OFTEN), "flaps"),
        (_IS.holds & lasting, "holds"),
        (unsettled, _IS.told),
        else_=null(),
    )


_STATE = _to_be_told()
_IS_NEWS = _STATE.is_distinct_from(_IS.told)
_NEWS = (
    select(*_IS["kind", "checker", "error"], *machines.c["id", "hostname"], _STATE.label("state"))
    .add_columns(and_(_IS.holds, ~_FAILING, _IS.times < _OFTEN).label("urgent"))
    .join_from(troubles, machines, machines.c.id == _IS.machine_id)
    .where(_IS_NEWS)
    .order_by(machines.c.hostname_key, _IS.checker)
    .execution_options(yield_per=1000)
)


def trouble_news(connection: Connection, now: Moment, base_url: str) -> Iterator[News]:
    stories: dict[tuple[str, str | None], _Story] = defaultdict(_Story)
    for row in connection.execute(_NEWS, now.parameters):
        stories[row.kind, row.state].add(row)
    for (kind, state), wording in _WORDINGS.items():
        if story := stories.get((kind, state)):
            told = troubles.update().where(_IS_NEWS, _IS.kind == kind, _STATE.is_not_distinct_from(state))
            headline = f"{wording.heading} {story.everyone.in_short()}"
            yield News(headline, story.paragraphs(wording, base_url), story.urgent, told.values(told=state))


class _Story:
    """Machines with the same words share a paragraph."""

    def __init__(self) -> None:
        self.everyone = Machines()
        self.urgent = False
        self._by_words: dict[str, Machines] = defaultdict(Machines)

    def add(self, row: AnyRow) -> None:
        words = f"{one_line(row.checker, 100)}: {row.error if row.state else 'works'}" if row.checker else ""
        if words not in self._by_words and len(self._by_words) >= MOST_NAMED:
            words = ""
        for group in self.everyone, self._by_words[words]:
            group.add(row.id, row.hostname)
        self.urgent |= row.urgent

    def paragraphs(self, wording: _Wording, base_url: str) -> list[str]:
        return [
            "\n".join(
                filter(
                    None,
                    [
                        f"{wording.heading} {group.names()}",
                        words,
                        wording.advice,
                        group.link(base_url, wording.page),
                    ],
                )
            )
            for words, group in self._by_words.items()
        ]
