"""The news of security fixes: one is first seen, has reached further machines, or is installed everywhere."""

from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence
from datetime import datetime
from itertools import groupby
from typing import Any

from sqlalchemy import ColumnElement, Connection, and_, case, exists, func, literal, select, tuple_

from protocol.text import plural, printable, redact
from server_stub.alerts.audience import Audience
from server_stub.alerts.message import GOOD, PRESSING, ROUTINE, Machines, News, one_line
from server_stub.alerts.uptime import WEEK, Moment
from server_stub.fleet.findings import EXPLOITED_FIXES, OPEN, PATCHED, PATCHES, all_ids, any_row
from server_stub.notify.markup import FENCE
from server_stub.store.columns import AnyRow, AnySelect, Time
from server_stub.store.tables import events, findings, hints, machines, told

_MOST_FIXES = 50
_MOST_HINTS = 3
_LONGEST_HINT = 4000
_PAGE = "/?status=security"
_FIRST, _FURTHER, _ENDED = range(3)

_Fix = tuple[str, ...]
_FIX = findings.c.checker, findings.c.package, events.c.subject
_VERSION = events.c.subject + ""  # or PostgreSQL may try each finding on every event of its version
WAITS = OPEN & findings.c.security & ~findings.c.ignored & (findings.c.new_version == _VERSION)
_is_early = exists().where(machines.c.id == findings.c.machine_id, machines.c.checked_at < events.c.due_at)
NEEDS_A_PERSON = ~and_(
    findings.c.automatic,
    findings.c.priority != "critical",
    func.coalesce(findings.c.fix_id, 0).not_in(EXPLOITED_FIXES),
    _is_early.correlate(findings, events),
)
"""Of a finding and its event. Not if the host will install it by itself, and that can wait."""
_TOLD_WAITING = told.c.state == "holds"
_later = findings.alias()
_CAUGHT_UP = exists().where(
    _later.c.machine_id == findings.c.machine_id,
    _later.c.resolved_at > findings.c.resolved_at,
    _later.c.package == findings.c.package,
    _later.c.ending.in_(PATCHES),
)
_LACKS = (
    OPEN
    | (findings.c.awaits_restart & ~findings.c.closed)
    | (findings.c.ending == "not_offered") & ~_CAUGHT_UP
)


def _of_events(to: Audience, *columns: Any) -> AnySelect:
    rows = select(*columns).join_from(events, findings, findings.c.id == events.c.finding_id)
    rows = rows.outerjoin(told, to.with_told).where(to.owns(events.c.machine_id))
    return rows.where(events.c.kind == "fix", events.c.heard_at.is_not(None))


def _waits(to: Audience) -> ColumnElement[bool]:
    return WAITS & ~to.accepted & to.hears_of(events.c.machine_id)


def _with_news(to: Audience, now: Moment) -> AnySelect:
    """Each fix that has `news`. A critical one is `pressing`, unless the audience knows that it waits."""
    waits = _waits(to)
    to_do = waits & NEEDS_A_PERSON
    waiting, pending, lacking = map(any_row, (to_do, _TOLD_WAITING, _LACKS))
    told_at = func.max(told.c.told_at)
    spread = any_row(to_do & told.c.state.is_distinct_from("holds"))
    news = case(
        (waiting & told_at.is_(None), _FIRST),
        (waiting & (~pending | and_(spread, told_at <= now.uptime - now.follow_up_pause)), _FURTHER),
        (any_row(_TOLD_WAITING & to.hears_of(events.c.machine_id)) & ~lacking & any_row(PATCHED), _ENDED),
    )
    critical = any_row(findings.c.priority == "critical")
    # The time of a restart is not kept, so such a fix is only known to be done by now.
    ended_at = case((~findings.c.awaits_restart, findings.c.resolved_at), else_=literal(now.sure, Time))
    facts = {
        "news": news,
        "urgent": told_at.is_(None) | (~lacking & ~any_row(told.c.state == "ended")),
        "critical": critical,
        "pressing": critical & ~pending,
        "ended_at": func.max(ended_at),
        "waiting_ids": all_ids(case((waits, events.c.id))),
        "told_ids": all_ids(case((_TOLD_WAITING, events.c.id))),
    }
    each = (
        _of_events(to, *_FIX, *(fact.label(name) for name, fact in facts.items())).group_by(*_FIX).subquery()
    )
    order = each.c.news, each.c.critical.desc(), *each.c["checker", "package", "subject"]
    return select(each).where(each.c.news.is_not(None)).order_by(*order)


def fix_news(to: Audience, now: Moment) -> Iterator[News]:
    with to.connection.execute(_with_news(to, now), execution_options={"yield_per": 1000}) as rows:
        for news, some in groupby(rows, lambda row: row.news):
            yield _story(to, news, some)


def _story(to: Audience, news: int, rows: Iterable[AnyRow]) -> News:
    named: list[_Fix] = []
    count, urgent, pressing, times, ids = 0, False, False, set(), list[int]()
    for count, row in enumerate(rows, 1):
        if count <= _MOST_FIXES:
            named.append(row[:3])
        urgent, pressing = urgent or row.urgent, pressing or row.pressing
        times.add(row.ended_at)
        ids += map(int, (row.told_ids if news == _ENDED else row.waiting_ids).split())
    if news == _ENDED:
        headline, paragraphs = _ended(named, count, to.since(max(filter(None, times), default=None)))
        state, needs = "ended", GOOD
    else:
        heading = "New security updates on" if news == _FIRST else "Security updates also wait on"
        headline, paragraphs = _waiting(to, heading, named)
        state, needs = "holds", PRESSING if pressing else ROUTINE
    if rest := count - len(named):
        paragraphs.append(f"And {plural(rest, 'more security update')}.\n{to.base_url}/updates")
    return News(headline, paragraphs, urgent, ids, state, needs)


def forget_fixes(connection: Connection, audiences: Sequence[str], now: Moment) -> None:
    """For a week after an audience has heard of its end, a fix that shows again is no first news to it."""
    long_ago = now.uptime - WEEK
    is_open = exists().where(findings.c.id == events.c.finding_id, OPEN)
    over = events.c.kind == "fix", events.c.heard_at <= long_ago, ~is_open
    remembered = told.c.audience.in_(audiences) & (_TOLD_WAITING | (told.c.told_at > long_ago))
    of_those = told.c.event_id.in_(select(events.c.id).where(*over))
    connection.execute(told.delete().where(of_those, ~remembered))
    connection.execute(events.delete().where(*over, ~exists().where(told.c.event_id == events.c.id)))


def _ended(named: Sequence[_Fix], count: int, since: list[str]) -> tuple[str, list[str]]:
    what = _name(named[0]) if count == 1 else plural(count, "security update")
    lines = [
        _listing([fix for fix in named if fix[0] == checker]) for checker in sorted({fix[0] for fix in named})
    ]
    return f"Resolved: {what}", ["\n".join(["Resolved: no machine waits any longer for", *lines, *since])]


def _waiting(to: Audience, heading: str, named: Sequence[_Fix]) -> tuple[str, list[str]]:
    """A checker's fixes that wait on the same machines share a paragraph."""
    everyone = Machines()
    machines_of, by_hand = ({fix: Machines() for fix in named} for _ in range(2))
    since: dict[_Fix, datetime] = {}
    for fix, machine in _who_waits(to, named):
        since[fix] = min(since.get(fix, machine.since), machine.since)
        for group in everyone, machines_of[fix], *[by_hand[fix]] * bool(machine.by_hand):
            group.add(machine.id, machine.hostname)
    alike = defaultdict(list)
    for fix, group in machines_of.items():
        alike[fix[0], group.count, by_hand[fix].count, (*group.first, *by_hand[fix].first)].append(fix)
    paragraphs: list[str] = []
    for same in alike.values():
        group, manual = machines_of[same[0]], by_hand[same[0]]
        hint = _hint(to.connection, manual, same[0][0]) if len(paragraphs) < _MOST_HINTS else []
        lines = [
            f"{heading} {group.names() or 'no machine now'}",
            _listing(same),
            *to.since(min(filter(None, map(since.get, same)), default=None)),
            *[f"Automatic updates will see to all but {manual.names()}."] * (0 < manual.count < group.count),
            *hint,
            group.link(to.base_url, _PAGE),
        ]
        paragraphs.append("\n".join(lines))
    return f"{heading} {everyone.in_short()}", paragraphs


def _who_waits(to: Audience, named: Sequence[_Fix]) -> Iterator[tuple[_Fix, AnyRow]]:
    """In the order of the machines' names."""
    columns = *_FIX, *machines.c["id", "hostname", "hostname_key"], NEEDS_A_PERSON.label("by_hand")
    since = func.coalesce(findings.c.security_since, findings.c.first_seen_at).label("since")
    waiting = _of_events(to, *columns, since).join(machines, machines.c.id == findings.c.machine_id)
    waiting = waiting.where(_waits(to), tuple_(*_FIX).in_(named)).order_by(machines.c.hostname_key)
    for row in to.connection.execute(waiting, execution_options={"yield_per": 1000}):
        yield tuple(row[:3]), row


def _name(fix: _Fix) -> str:
    checker, source, version = fix
    return one_line(f"{source} {version}", 120) if checker else "security updates that no report names"


def _listing(of_one_checker: Sequence[_Fix]) -> str:
    checker = one_line(of_one_checker[0][0], 100) or "Unknown checker"
    return f"{checker}: {', '.join(map(_name, of_one_checker))}"


def _hint(connection: Connection, group: Machines, checker: str) -> list[str]:
    """That of the first machine, whole with its comments, or not at all. It may not suit the others."""
    if not group.first:
        return []
    id, hostname = next(iter(group.first.items()))
    own = select(hints.c.text).where(hints.c.machine_id == id, hints.c.checker == checker)
    given = connection.scalars(own.limit(2)).all()
    hint = given[0].strip() if len(given) == 1 else ""
    lines = hint.replace("\r\n", "\n").split("\n")
    if (
        not 0 < len(hint) <= _LONGEST_HINT
        or FENCE in hint
        or any(printable(redact(one)) != one for one in lines)
    ):
        return ["To update, see its page."]
    return [f"To update {hostname}:", FENCE, *lines, FENCE]
