"""The news of security fixes: one is first seen, has reached further machines, or is installed everywhere."""

from collections import defaultdict
from collections.abc import Iterator, Sequence

from sqlalchemy import Connection, Subquery, and_, case, func, select, tuple_

from protocol.text import plural, printable, redact
from server_stub.alerts.fixes import OPEN, UNNAMED, as_number
from server_stub.alerts.listening import FOLLOW_UP_PAUSE, LISTENED, Moment
from server_stub.alerts.message import Machines, News, one_line
from server_stub.alerts.tables import fixes
from server_stub.fleet.reports import opened_report
from server_stub.fleet.status import SECURITY
from server_stub.notify.markup import FENCE
from server_stub.store.columns import AnyRow
from server_stub.store.tables import machines, pending_updates

_MOST_FIXES = 50
_MOST_HINTS = 3
_LONGEST_HINT = 4000
_PAGE = "/?status=security"

_FIX = fixes.c["checker", "source", "version"]
_Fix = tuple[str, ...]


def _with_news() -> Subquery:
    """Each fix with its `news`, and whether that is `urgent`."""
    waiting = func.max(fixes.c.machines) > 0
    lacking, pending, spread, has_ended, critical = (
        func.max(as_number(fixes.c[name])) == 1
        for name in ("lacking", "told_pending", "spread", "has_ended", "critical")
    )
    told_at = func.max(fixes.c.told_at)
    news = case(
        (waiting & told_at.is_(None), "first"),
        (waiting & (~pending | and_(spread, told_at <= LISTENED - FOLLOW_UP_PAUSE)), "further"),
        (pending & ~lacking, "ended"),
    )
    urgent = as_number(told_at.is_(None) | (~lacking & ~has_ended))
    columns = news.label("news"), urgent.label("urgent"), critical.label("critical")
    return select(*_FIX, *columns).group_by(*_FIX).subquery()


_EVERY = _with_news()
_TOTALS = select(_EVERY.c.news, func.count(), func.max(_EVERY.c.urgent)).group_by(_EVERY.c.news)


def fix_news(connection: Connection, now: Moment, base_url: str) -> Iterator[News]:
    key = _EVERY.c["checker", "source", "version"]
    totals = connection.execute(_TOTALS, now.parameters)
    found = {news: (count, bool(urgent)) for news, count, urgent in totals}
    for news in filter(found.__contains__, ("first", "further", "ended")):
        count, urgent = found[news]
        these = select(*key).where(_EVERY.c.news == news)
        most_urgent = these.order_by(_EVERY.c.critical.desc(), *key).limit(_MOST_FIXES)
        named = [tuple(row) for row in connection.execute(most_urgent, now.parameters)]
        told = fixes.update().where(tuple_(*_FIX).in_(these)).values(told_at=now.listened, spread=False)
        if news == "ended":
            headline, paragraphs = _ended(named, count)
            told = told.values(told_pending=False, has_ended=True)
        else:
            heading = "New security updates on" if news == "first" else "Security updates also wait on"
            headline, paragraphs = _waiting(connection, heading, named, base_url)
            told = told.values(told_pending=True)
        if count > len(named):
            paragraphs.append(
                f"And {plural(count - len(named), 'more security update')}.\n{base_url}/updates"
            )
        yield News(headline, paragraphs, urgent, told)


def _ended(named: Sequence[_Fix], count: int) -> tuple[str, list[str]]:
    what = _name(named[0]) if count == 1 else plural(count, "security update")
    lines = [
        _listing([fix for fix in named if fix[0] == checker]) for checker in sorted({fix[0] for fix in named})
    ]
    return f"Resolved: {what}", ["\n".join(["Resolved: no machine waits any longer for", *lines])]


def _waiting(
    connection: Connection, heading: str, named: Sequence[_Fix], base_url: str
) -> tuple[str, list[str]]:
    """A checker's fixes that wait on the same machines share a paragraph."""
    everyone = Machines()
    machines_of = {fix: Machines() for fix in named}
    for fix, machine in _who_waits(connection, named):
        for group in everyone, machines_of[fix]:
            group.add(machine.id, machine.hostname)
    alike = defaultdict(list)
    for fix, group in machines_of.items():
        alike[fix[0], group.count, tuple(group.first)].append(fix)
    paragraphs: list[str] = []
    for same in alike.values():
        group = machines_of[same[0]]
        hint = _hint(connection, group, same[0][0]) if len(paragraphs) < _MOST_HINTS else []
        lines = [
            f"{heading} {group.names() or 'no machine now'}",
            _listing(same),
            *hint,
            group.link(base_url, _PAGE),
        ]
        paragraphs.append("\n".join(lines))
    return f"{heading} {everyone.in_short()}", paragraphs


def _who_waits(connection: Connection, named: Sequence[_Fix]) -> Iterator[tuple[_Fix, AnyRow]]:
    """In the order of the machines' names."""
    update = pending_updates.c
    same = (
        fixes.c.checker == update.checker,
        fixes.c.name == update.name,
        fixes.c.version == update.new_version,
    )
    machine = machines.c["id", "hostname", "hostname_key"]
    listed = (
        select(*_FIX, *machine)
        .join_from(fixes, pending_updates, and_(*same))
        .join(machines)
        .where(OPEN, SECURITY, ~update.ignored, tuple_(*_FIX).in_(named))
    )
    unnamed = select(*_FIX, *machine).join_from(fixes, machines, UNNAMED).where(fixes.c.checker == "")
    both = listed.union(unnamed.where(tuple_(*_FIX).in_(named))).order_by("hostname_key")
    for row in connection.execute(both, execution_options={"yield_per": 1000}):
        yield (row.checker, row.source, row.version), row


def _name(fix: _Fix) -> str:
    checker, source, version = fix
    return one_line(f"{source} {version}", 120) if checker else "security updates that no report names"


def _listing(of_one_checker: Sequence[_Fix]) -> str:
    checker = one_line(of_one_checker[0][0], 100) or "Unknown checker"
    return f"{checker}: {', '.join(map(_name, of_one_checker))}"


def _hint(connection: Connection, group: Machines, checker: str) -> list[str]:
    """That of the first machine, whole with its comments, or not at all. It may not suit the others."""
    id, hostname = next(iter(group.first.items()), (0, ""))
    if not (report_id := connection.scalar(select(machines.c.report_id).where(machines.c.id == id))):
        return []
    with opened_report(connection, report_id) as report:
        hints = {one.get("update_hint") or "" for one in report["checkers"] if one["name"] == checker}
    hint = hints.pop().strip() if len(hints) == 1 else ""
    if not hint or len(hint) > _LONGEST_HINT or FENCE in hint:
        return ["To update, see its page."]
    lines = hint.replace("\r\n", "\n").split("\n")
    if any(printable(redact(line)) != line for line in lines):
        return ["To update, see its page."]
    return [f"To update {hostname}:", FENCE, *lines, FENCE]
