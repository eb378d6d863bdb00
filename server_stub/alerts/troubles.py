"""The news of troubles: a machine is silent or cloned, or a check, an updater or a feed is broken."""

from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence
from datetime import timedelta
from itertools import groupby
from typing import NamedTuple

from sqlalchemy import ColumnElement, Connection, case, exists, func, or_, select

from server_stub.alerts.audience import Audience
from server_stub.alerts.message import GOOD, MOST_NAMED, PRESSING, ROUTINE, Machines, News, one_line
from server_stub.alerts.uptime import Moment
from server_stub.feeds import state
from server_stub.findings.events import TROUBLES, note_troubles
from server_stub.findings.needs import feeds_in_use
from server_stub.fleet.machines import ACTIVE, CLONE_REMEDY
from server_stub.store.columns import AnyRow
from server_stub.store.tables import events, machines, told

_OFTEN = 3
_SILENCES_REMEMBERED = 7  # times --stale-after
# Machines that are cut off together made their last reports within the timer's half hour of each other.
_NEARLY = 44 / 45

_IS_TROUBLE = events.c.kind.in_(TROUBLES)
_FAILING = events.c.kind == "failing"
_TOLD = func.coalesce(told.c.state, "ended")
_SILENT = exists().where(events.c.machine_id == machines.c.id, events.c.kind == "silent", ~events.c.ended)


class _Wording(NamedTuple):
    heading: str
    advice: str = ""
    page: str = "/"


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
    ("updater", "holds"): _Wording(
        "Automatic updates fail on",
        "Until that is mended, fixes may not install themselves.",
        "/?status=updater_broken",
    ),
    ("feed", "holds"): _Wording("A feed is out of date:", "Until that is mended, new flaws may be missing."),
    ("silent", "ended"): _Wording("Reporting again:"),
    ("failing", "ended"): _Wording("A check works again on"),
    ("updater", "ended"): _Wording("Automatic updates no longer fail on"),
    ("feed", "ended"): _Wording("A feed is current again:"),
}


def _unheard(since: float) -> ColumnElement[bool]:
    return (machines.c.heard_at <= since) & ACTIVE & ~_SILENT


def has_gone_silent(connection: Connection, now: Moment) -> bool:
    return bool(connection.scalar(select(exists().where(_unheard(now.uptime - now.stale_after)))))


def note_silence(connection: Connection, now: Moment) -> None:
    """Takes in the reports that have come since the last time, and notes the machines that have sent none."""
    for id in connection.scalars(select(machines.c.id).where(machines.c.heard_at.is_(None), _SILENT)).all():
        note_troubles(connection, id, ["silent"], {})
    connection.execute(machines.update().where(machines.c.heard_at.is_(None)).values(heard_at=now.uptime))
    if has_gone_silent(connection, now):
        for id in connection.scalars(
            select(machines.c.id).where(_unheard(now.uptime - now.stale_after * _NEARLY))
        ).all():
            note_troubles(connection, id, ["silent"], {("silent", ""): ""})


def note_feeds(connection: Connection, now: Moment) -> None:
    """One that is merely missing is not told: it may be on its way, or need a key that nobody wants."""
    faults = {}
    for feed in feeds_in_use(connection):
        old = state.fault_of(feed, now.clock) if feed.current_at else None
        if old or state.keeps_failing(connection, feed.name):
            faults["feed", feed.name] = "; ".join(filter(None, [old and f"it {old}", feed.error]))
    note_troubles(connection, None, ["feed"], faults)


def count_troubles(connection: Connection) -> None:
    """One that began and ended between two looks, as in a backlog, is as if it had never been."""
    changed = events.update().where(_IS_TROUBLE, events.c.held == events.c.ended)
    connection.execute(
        changed.values(held=~events.c.ended, times=events.c.times + case((events.c.ended, 0), else_=1))
    )
    untold = ~exists().where(told.c.event_id == events.c.id)
    connection.execute(events.delete().where(_IS_TROUBLE, events.c.times == 0, untold))


def forget_troubles(connection: Connection, audiences: Sequence[str], now: Moment) -> None:
    remembered = case((events.c.kind == "silent", _SILENCES_REMEMBERED), else_=1) * now.stale_after
    long_ago = events.c.heard_at <= now.uptime - remembered
    ended = _IS_TROUBLE, events.c.ended
    is_owed = exists().where(told.c.event_id == events.c.id, told.c.state != "ended")
    is_over = long_ago & ~is_owed.where(told.c.audience.in_(audiences))
    connection.execute(events.delete().where(*ended, is_over | (events.c.kind == "cloned")))
    # What is kept only because a team has yet to hear of its end does not count towards flapping.
    for_teams = ~is_owed.where(told.c.audience == "")
    connection.execute(events.update().where(*ended, long_ago, for_teams).values(times=0))


def _to_be_told(now: Moment) -> ColumnElement[str]:
    """Where `told` says something else, there is news."""
    unsettled = _FAILING & (events.c.heard_at > now.uptime - now.stale_after)
    # Where a checker fails here and there, as with a flaky mirror, one failed run is no news.
    lasting = or_(~_FAILING, events.c.is_first, events.c.heard_at <= now.uptime - now.stale_after / 2)
    return case(
        (unsettled & (events.c.times >= _OFTEN), "flaps"),
        (~events.c.ended & lasting, "holds"),
        (unsettled, _TOLD),
        else_="ended",
    )


def trouble_news(to: Audience, now: Moment) -> Iterator[News]:
    due = _to_be_told(now)
    is_news = due != _TOLD
    if to.key:  # the news of its end may still be waiting when a trouble comes back
        is_news |= ~_FAILING & ~events.c.ended & (events.c.heard_at > told.c.told_at)
    rows = select(events, machines.c.hostname, due.label("due")).outerjoin_from(events, told, to.with_told)
    rows = rows.outerjoin(machines, machines.c.id == events.c.machine_id)
    rows = rows.where(_IS_TROUBLE, events.c.heard_at.is_not(None), is_news, to.hears_of(events.c.machine_id))
    rows = rows.order_by(events.c.kind, "due", machines.c.hostname_key, events.c.subject)
    groups = groupby(to.connection.execute(rows), lambda row: (row.kind, row.due))
    stories = {key: _story(to, now, *key, some) for key, some in groups if key in _WORDINGS}
    yield from (stories[key] for key in _WORDINGS if key in stories)


def _story(to: Audience, now: Moment, kind: str, state: str, rows: Iterable[AnyRow]) -> News:
    """Machines with the same words share a paragraph."""
    heading, advice, page = _WORDINGS[kind, state]
    needs = GOOD if state == "ended" else PRESSING if kind == "updater" else ROUTINE
    works = "works, or is turned off" if kind == "updater" else "works"
    everyone, by_words, times = Machines(), defaultdict[str, Machines](Machines), defaultdict(list)
    urgent, meant = False, []
    for row in rows:
        urgent |= state == "holds" and kind != "failing" and row.times < _OFTEN
        meant.append(row.id)
        detail = works if state == "ended" else one_line(row.detail, 400)
        words = f"{one_line(row.subject, 100)}: {detail}" if row.subject else ""
        if words not in by_words and len(by_words) >= MOST_NAMED:
            words = ""
        for group in everyone, by_words[words]:
            group.add(row.machine_id or -row.id, row.hostname or row.subject)
        times[words].append(now.sure - timedelta(seconds=now.uptime - row.heard_at))
    paragraphs = []
    for words, group in by_words.items():
        since = [] if needs == PRESSING else to.since((max if needs == GOOD else min)(times[words]))
        lines = f"{heading} {group.names()}", words, *since, advice, group.link(to.base_url, page)
        paragraphs.append("\n".join(filter(None, lines)))
    who = everyone.names() if kind == "feed" else everyone.in_short()
    return News(f"{heading} {who}", paragraphs, urgent, meant, state, needs)
