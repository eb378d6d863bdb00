"""What a machine's page shows of each checker. However long the report, it holds only that much."""

from collections import defaultdict
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from datetime import datetime
from typing import Any, NamedTuple

from sqlalchemy import BigInteger, Connection, bindparam, func, select

from protocol.text import shorten
from server_stub.fleet.deadlines import Deadlines
from server_stub.fleet.exceptions import accepted
from server_stub.fleet.findings import IS_UPDATE, OBSTACLE, OPEN, flaws_of
from server_stub.fleet.patch_first import MOST_URGENT_FIRST, RATING
from server_stub.fleet.reports import opened_report
from server_stub.store.columns import AnyRow, storable
from server_stub.store.rows import for_one_page
from server_stub.store.tables import findings, fixes, hints, places

_MOST_ROWS = 2000
_LONGEST_TEXT = 100_000
_ALL_TEXTS = 300_000  # after which each is cut to
_SHORT_TEXT = 100
_MOST_RESULTS = 10  # of one checker

_UPDATE = findings.c
_WORST = flaws_of(select(bindparam("fix", type_=BigInteger))).limit(10)


@dataclass
class Section:
    """One checker. It has no `results` if its updates are from an earlier report or another machine's."""

    name: str
    results: list[dict[str, Any]] = field(default_factory=list)
    updates: list[AnyRow] = field(default_factory=list)
    ignored: list[AnyRow] = field(default_factory=list)
    out_of_reach: list[AnyRow] = field(default_factory=list)
    hints: list[str] = field(default_factory=list)
    unseen: list[str] = field(default_factory=list)
    failed: bool = False

    @property
    def groups(self) -> list[list[AnyRow]]:
        return in_steps(self.updates)

    @property
    def state(self) -> str:
        if any(update.security for update in self.updates):
            return "security"
        if self.failed or not self.results:
            return "check_failed"
        return "updates" if self.updates else "ok"


class Findings(NamedTuple):
    sections: list[Section]  # trouble first, and in each the most urgent update first
    more_sections: bool
    unlisted: bool  # another agent may count updates without listing them, and then no checker is OK
    worst: dict[int, Sequence[AnyRow]]  # a few flaws of each fix


def in_steps(rows: Iterable[AnyRow]) -> list[list[AnyRow]]:
    """Findings that are one step of one source package go together. Their order stays."""
    groups = defaultdict(list)
    for row in rows:
        step = row.fix_id or (row.current_version, row.new_version, row.type, row.priority)
        state = row.phasing, row.ignored, row.accepted
        groups[row.checker, row.package, step, row.source, row.place, state].append(row)
    return list(groups.values())


def findings_of(connection: Connection, machine: AnyRow, now: datetime, most: int) -> Findings:
    """At most `most` checkers, and updates of each. A row's `in_all` is that of its whole list."""
    sections: dict[str, Section] = {}
    rows = _open_rows(connection, machine.id, now, most)
    for row in rows:
        section = sections.setdefault(row.checker, Section(row.checker))
        of_updates = section.ignored if row.ignored else section.updates
        (of_updates if row.kind == "update" else section.out_of_reach).append(row)
    with opened_report(connection, machine.report_id) as report:
        listed = sum(len(result["updates"]) for result in report["checkers"])
        left_out = _add_results(sections, report["checkers"], most)
    unseen = select(*places.c["checker", "name"]).where(
        places.c.machine_id == machine.id, places.c.gap == "named", places.c.kind != "process"
    )
    for checker, name in connection.execute(unseen.order_by(places.c.id)):
        sections.get(checker, Section(checker)).unseen.append(name)
    given = select(*hints.c["checker", "text"]).where(hints.c.machine_id == machine.id).order_by(hints.c.id)
    for checker, text in connection.execute(given):
        sections.get(checker, Section(checker)).hints.append(text)
    worst = {
        id: connection.execute(_WORST, {"fix": id}).all()
        for id in {row.fix_id for row in rows if row.flaw_count}
    }
    order = ("security", "check_failed", "updates", "ok").index
    return Findings(
        sorted(sections.values(), key=lambda one: order(one.state))[:most],
        left_out or len(sections) > most,
        machine.total_updates > listed or (machine.has_security and not machine.security_updates),
        worst,
    )


def _open_rows(connection: Connection, machine_id: int, now: datetime, most: int) -> list[AnyRow]:
    """Each list gets its first rows before any gets its later ones."""
    lists = _UPDATE.checker, _UPDATE.ignored, IS_UPDATE
    ranked = select(
        findings,
        *RATING,
        Deadlines(connection).shown.label("due_at"),
        accepted(connection, now).label("accepted"),
        OBSTACLE.label("obstacle"),
        func.row_number().over(partition_by=lists, order_by=MOST_URGENT_FIRST).label("number"),
        func.count().over(partition_by=lists).label("in_all"),
    ).outerjoin_from(findings, fixes, fixes.c.id == _UPDATE.fix_id)
    rows = ranked.where(_UPDATE.machine_id == machine_id, OPEN, _UPDATE.kind != "unlisted").subquery()
    shown = select(rows).where(rows.c.number <= most).order_by(*rows.c["number", "id"])
    return list(for_one_page(connection, shown.limit(_MOST_ROWS)))


def _add_results(sections: dict[str, Section], results: list[dict[str, Any]], most: int) -> bool:
    """Whether a checker was left out."""
    room, left_out, length = len(sections) + most, False, 0
    for result in sorted(results, key=lambda result: not result.get("error")):
        name = storable(result["name"])
        if name not in sections and len(sections) >= room:
            left_out = True
            continue
        section = sections.setdefault(name, Section(name))
        section.failed |= bool(result.get("error"))
        most_results, longest = (_MOST_RESULTS, _LONGEST_TEXT) if length < _ALL_TEXTS else (1, _SHORT_TEXT)
        if len(section.results) < most_results:
            section.results.append(texts := _texts(result, longest))
            length += sum(map(len, texts.values()))
    return left_out


def _texts(result: dict[str, Any], longest: int) -> dict[str, str]:
    texts: dict[str, str] = {
        name: shorten(result[name], longest) for name in ("summary", "error") if name in result
    }
    if failure := result.get("automatic_updates", {}).get("failure"):
        texts["updater_failure"] = shorten(failure, longest)
    return texts
