"""What changed from one of a machine's reports to the next."""

from collections import defaultdict
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from itertools import zip_longest
from typing import Any, Literal, NamedTuple, get_args

from sqlalchemy import Connection, func, select

from protocol import Update
from server_stub.fleet.findings import IS_UPDATE, Ending
from server_stub.fleet.reports import is_short, load_report
from server_stub.store.columns import AnyRow, AnySelect
from server_stub.store.tables import findings, reports

_LOOK_BACK = 50  # reports to pass over in search of one in which every check worked
_MOST_KNOWN = 10_000

Listed = dict[str, Any]  # a checker or an update, as `load_report` gives it


class Event(NamedTuple):
    kind: Literal["failed", "recovered", "added", "dropped", "new", "changed", "ignored", "unignored", Ending]
    checker: str
    update: Listed | None = None
    error: str = ""


@dataclass(frozen=True)
class Change:
    report: AnyRow
    first: bool
    events: list[Event]  # the weightiest
    event_count: int | None  # None if it, or the one before it, is too long to compare


def count_changes(connection: Connection, machine_id: int) -> int:
    return connection.execute(select(func.count()).select_from(_changing(machine_id).subquery())).scalar_one()


def changes(connection: Connection, machine_id: int, part: slice, most_events: int) -> list[Change]:
    """For a part of the reports that differ from the one before, the newest first."""
    changing = connection.execute(_changing(machine_id).slice(part.start, part.stop + _LOOK_BACK)).all()
    size = part.stop - part.start
    shown, earlier = list(changing[:size]), list(changing[size:])
    sound = next((place for place, report in enumerate(earlier) if not report.check_failed), len(earlier))
    known, found, comparable = _Known(), [], True
    for report in reversed(shown and shown + earlier[: sound + 1]):
        first, short = report.before is None, is_short(connection, report.id)
        if not short or known.size > _MOST_KNOWN:
            known, comparable = _Known(), False
        events = known.take(load_report(connection, report.id)["checkers"]) if short else []
        if first or not comparable:
            events = [one for one in events if one.kind == "failed"]
        else:
            events = sorted([*events, *_endings(connection, machine_id, report)], key=_weight)
        found.append(Change(report, first, events[:most_events], len(events) if comparable else None))
        comparable = short
    return found[::-1][: len(shown)]


def _endings(connection: Connection, machine_id: int, report: AnyRow) -> Iterator[Event]:
    """Only the findings know how an update has ended."""
    own = findings.c.machine_id == machine_id, findings.c.resolved_at == report.dated_at, IS_UPDATE
    for row in connection.execute(
        select(findings).where(*own, findings.c.ended_by == report.id).limit(_MOST_KNOWN)
    ):
        yield Event(
            row.ending, row.checker, {**row._asdict(), "new_version": row.to_version or row.new_version}
        )


def _changing(machine_id: int) -> AnySelect:
    before = func.lag(reports.c.body_id).over(order_by=(reports.c.dated_at, reports.c.id))
    shown = reports.c["id", "body_id", "dated_at", "total_updates", "has_security", "check_failed", "cloned"]
    rows = select(*shown, before.label("before")).where(reports.c.machine_id == machine_id).subquery()
    differing = select(rows).where(rows.c.body_id.is_distinct_from(rows.c.before))
    return differing.order_by(rows.c.dated_at.desc(), rows.c.id.desc())


class _Known:
    """What is pending and what fails, by the reports so far. A failed check keeps what it does not list."""

    def __init__(self) -> None:
        self._pending: dict[str, dict[tuple[str, str], list[Listed]]] = {}
        self._errors: dict[str, str] = {}

    @property
    def size(self) -> int:
        return sum(1 + sum(map(len, places.values())) for places in self._pending.values())

    def take(self, checkers: list[Listed]) -> list[Event]:
        errors = {checker["name"]: checker["error"] for checker in checkers if checker.get("error")}
        listed: dict[str, list[Listed]] = defaultdict(list)
        for checker in checkers:
            listed[checker["name"]] += checker["updates"]
            listed[checker["name"]] += ({**update, "ignored": True} for update in checker.get("ignored", ()))
        events = list(self._of_checkers(listed, errors))
        blind = all(checker.get("error") for checker in checkers)
        for name in sorted({*listed, *self._pending}):
            events += self._of_updates(name, listed.get(name, []), partial=blind or name in errors)
            if name not in listed and not blind:
                del self._pending[name]
                events.append(Event("dropped", name))
        self._errors = errors
        return events

    def _of_checkers(self, names: Iterable[str], errors: dict[str, str]) -> Iterator[Event]:
        for name in names:
            if name in errors:
                if errors[name] != self._errors.get(name):
                    yield Event("failed", name, error=errors[name])
            elif name in self._errors:
                yield Event("recovered", name)
            elif name not in self._pending:
                yield Event("added", name)

    def _of_updates(self, checker: str, updates: list[Listed], *, partial: bool) -> list[Event]:
        before, after = self._pending.get(checker, {}), defaultdict(list)
        for update in updates:
            source = update.get("source", "")
            after[update["name"], source if source.startswith("/") else ""].append(update)
        events = []
        for place in {**before, **after}:
            old, new = (
                _without(before.get(place, []), after[place]),
                _without(after[place], before.get(place, [])),
            )
            for was, now in zip_longest(old, new):
                if now:
                    events.append(Event(_kind(was, now), checker, now))
                elif partial:
                    after[place].append(was)
        self._pending[checker] = {place: listed for place, listed in after.items() if listed}
        return events


def _kind(was: Listed | None, now: Listed) -> Literal["new", "changed", "ignored", "unignored"]:
    if ("ignored" in now) != ("ignored" in (was or {})):
        return "ignored" if "ignored" in now else "unignored"
    return "changed" if was else "new"


def _without(updates: list[Listed], others: list[Listed]) -> list[Listed]:
    if not (updates and others):
        return updates
    if updates == others:
        return []
    same = set(map(_gist, others))
    return [update for update in updates if _gist(update) not in same]


def _gist(update: Listed) -> tuple[object, ...]:
    return (
        update["current_version"],
        update["new_version"],
        update["type"],
        update["priority"],
        "ignored" in update,
    )


def _weight(event: Event) -> tuple[object, ...]:
    if not (update := event.update):
        return 0, event.kind != "failed"
    return 1, Update.model_construct(**update).urgency, event.kind in get_args(Ending), update["name"]
