"""What a machine's page shows of each checker. However long the report, it holds only that much."""

from collections import defaultdict
from dataclasses import dataclass, field
from typing import Any, NamedTuple

from sqlalchemy import Connection, case, func, select

from protocol.report import PRIORITIES
from protocol.text import shorten
from server_stub.fleet.reports import opened_report
from server_stub.fleet.status import SECURITY
from server_stub.store.columns import AnyRow, storable
from server_stub.store.tables import fixes, pending_updates
from server_stub.web.rows import for_one_page

_MOST_ROWS = 2000
_LONGEST_TEXT = 100_000
_ALL_TEXTS = 300_000  # after which each is cut to
_SHORT_TEXT = 100
_MOST_RESULTS = 10  # of one checker

_UPDATE = pending_updates.c
_RATING = fixes.c["rank", "exploited", "epss", "severity", "is_security", "flaw_count", "worst", "facts"]
_MOST_URGENT_FIRST = (
    fixes.c.rank.desc().nulls_last(),
    ~SECURITY,
    case({name: rank for rank, name in enumerate(PRIORITIES)}, value=_UPDATE.priority),
    _UPDATE.first_seen_at,
    func.coalesce(_UPDATE.source_package, _UPDATE.name),
    *_UPDATE["name", "id"],
)


@dataclass
class Section:
    """One checker. It has no `results` if its updates are from an earlier report or another machine's."""

    name: str
    results: list[dict[str, Any]] = field(default_factory=list)
    updates: list[AnyRow] = field(default_factory=list)
    ignored: list[AnyRow] = field(default_factory=list)
    failed: bool = False

    @property
    def groups(self) -> list[list[AnyRow]]:
        """The updates that are one step of one source package, the most urgent first."""
        groups = defaultdict(list)
        for update in self.updates:
            step = update.fix_id or (update.current_version, update.new_version, update.type, update.priority)
            groups[update.source_package or update.name, step, update.source, update.phasing].append(update)
        return list(groups.values())

    @property
    def state(self) -> str:
        if any(update.is_security for update in self.updates):
            return "security"
        if self.failed or not self.results:
            return "check_failed"
        return "updates" if self.updates else "ok"


class Findings(NamedTuple):
    sections: list[Section]  # trouble first, and in each the most urgent update first
    more_sections: bool
    unlisted: bool  # another agent may count updates without listing them, and then no checker is OK


def findings_of(connection: Connection, machine: AnyRow, most: int) -> Findings:
    """At most `most` checkers, and updates of each. A row's `in_all` is that of its whole list."""
    sections: dict[str, Section] = {}
    for row in _open_rows(connection, machine.id, most):
        section = sections.setdefault(row.checker, Section(row.checker))
        (section.ignored if row.ignored else section.updates).append(row)
    with opened_report(connection, machine.report_id) as report:
        listed = sum(len(result["updates"]) for result in report["checkers"])
        left_out = _add_results(sections, report["checkers"], most)
    order = ("security", "check_failed", "updates", "ok").index
    return Findings(
        sorted(sections.values(), key=lambda one: order(one.state))[:most],
        left_out or len(sections) > most,
        machine.total_updates > listed or (machine.has_security and not machine.security_updates),
    )


def _open_rows(connection: Connection, machine_id: int, most: int) -> list[AnyRow]:
    """Each list gets its first rows before any gets its later ones."""
    lists = _UPDATE["checker", "ignored"]
    ranked = (
        select(
            *_UPDATE["id", "fix_id"],
            func.row_number().over(partition_by=lists, order_by=_MOST_URGENT_FIRST).label("place"),
            func.count().over(partition_by=lists).label("in_all"),
        )
        .outerjoin_from(pending_updates, fixes)
        .where(_UPDATE.machine_id == machine_id, _UPDATE.resolved_at.is_(None))
        .subquery()
    )
    shown = select(pending_updates, *_RATING, ranked.c.in_all).join_from(
        ranked, pending_updates, _UPDATE.id == ranked.c.id
    )
    shown = shown.outerjoin(fixes, fixes.c.id == ranked.c.fix_id)
    shown = shown.where(ranked.c.place <= most).order_by(ranked.c.place, ranked.c.id)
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
    """A command is given whole or not at all."""
    texts: dict[str, str] = {
        name: shorten(result[name], longest) for name in ("summary", "error") if name in result
    }
    hint = result.get("update_hint", "")
    return {**texts, "update_hint": hint if len(hint) <= longest else ""}
