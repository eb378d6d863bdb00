"""The news that a deadline has passed, and that an exception is over."""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from datetime import timedelta

from sqlalchemy import ColumnElement, Connection, case, cast, exists, func, literal, select, tuple_, union

from protocol.text import plural, some_of
from server_stub.alerts.audience import Audience
from server_stub.alerts.fixes import NEEDS_A_PERSON, WAITS
from server_stub.alerts.message import Machines, News, one_line
from server_stub.alerts.uptime import Moment
from server_stub.findings.needs import UNSETTLED
from server_stub.fleet.deadlines import Deadlines
from server_stub.fleet.exceptions import active, findings_under, machines_under
from server_stub.fleet.findings import LISTED, OPEN, any_row, on_machines
from server_stub.portions import portions
from server_stub.store.columns import AnyRow, AnyText
from server_stub.store.database import Database
from server_stub.store.tables import events, exceptions, findings, fixes, machines, told

_MOST_PACKAGES = 20
_IS_OVERDUE = events.c.kind == "overdue"
_KEY = events.c["machine_id", "subject", "detail"]
_PLACE = case((findings.c.kind == "restart", ""), else_=findings.c.place)
_SETTLED = select(machines.c.id).where(~UNSETTLED)
_NEWS_FOR = timedelta(days=7)  # an exception that ended before that, while alerts were off, is no news


def note_overdue(database: Database, now: Moment) -> None:
    """An event is of a package in a place, so that it lasts while one finding hands over to the next."""
    with database.read() as connection:
        keys = select(*findings.c["machine_id", "package"], _PLACE)
        passed = keys.where(Deadlines(connection).passed_by(now.sure), on_machines(~UNSETTLED))
        may_still_run = keys.where(~OPEN, ~findings.c.closed)
        noted = select(*_KEY).where(_IS_OVERDUE, events.c.machine_id.in_(_SETTLED))
        new = connection.execute(passed.except_(noted)).all()
        # While the clock is in doubt, a deadline that has passed may seem not to have.
        gone = connection.execute(noted.except_(passed, may_still_run)).all() if now.sure == now.clock else []
    for some in portions(gone, 1000):
        with database.write_in_passing() as connection:
            own = (events.c.machine_id.in_({row[0] for row in some}), tuple_(*_KEY).in_(some))
            connection.execute(events.delete().where(_IS_OVERDUE, *own))
    for some in portions(new, 5000):
        with database.write_in_passing() as connection:
            there = set(connection.scalars(_SETTLED.where(machines.c.id.in_({row[0] for row in some}))))
            if rows := [dict(zip(_KEY.keys(), row, strict=True)) for row in some if row[0] in there]:
                connection.execute(events.insert().values(kind="overdue", heard_at=now.uptime), rows)


def overdue_news(to: Audience, now: Moment) -> Iterator[News]:
    untold = select(events.c.id.label("event"), events.c.subject, *machines.c["id", "hostname", "created_at"])
    untold = untold.join_from(events, machines).outerjoin(told, to.with_told)
    untold = untold.where(_IS_OVERDUE, told.c.state.is_(None), to.hears_of(events.c.machine_id))
    if not to.connection.scalar(select(untold.exists())):
        return
    own = findings.c.machine_id == events.c.machine_id, findings.c.package == events.c.subject
    still = exists().where(*own, events.c.detail == _PLACE, Deadlines(to.connection).overdue(now.sure))
    untold = untold.where(still.where(~_was_told_as_update(to)).correlate(events))
    if not (rows := to.connection.execute(untold.order_by(machines.c.hostname_key, events.c.subject)).all()):
        return
    everyone, by_package = Machines(), defaultdict[str, Machines](Machines)
    for row in rows:
        for group in everyone, by_package[row.subject]:
            group.add(row.id, row.hostname)
    named = sorted(by_package, key=lambda package: (-by_package[package].count, package))
    lines = [f"{one_line(name, 80) or 'A security update'} on {by_package[name].names()}" for name in named]
    if rest := lines[_MOST_PACKAGES:]:
        lines[_MOST_PACKAGES:] = [f"and {plural(len(rest), 'more package')}"]
    paragraph = "\n".join(
        ["Overdue, since its deadline has passed:", *lines, f"{to.base_url}/reports/overdue"]
    )
    what = one_line(named[0], 80) if len(named) == 1 else plural(len(named), "package")
    # The first news of a machine that joins with old reports is its updates, and not that they are late.
    joined = all((now.sure - row.created_at).total_seconds() < now.follow_up_pause for row in rows)
    headline, meant = f"Overdue: {what} on {everyone.in_short()}", [row.event for row in rows]
    yield News(headline, [paragraph], False, meant, "holds", aside=joined)


def _was_told_as_update(to: Audience) -> ColumnElement[bool]:
    """Of a finding: it is a service's restart, which has taken over a deadline whose miss was told."""
    update, event, heard = findings.alias(), events.alias(), told.alias()
    installed = update.c.machine_id == findings.c.machine_id, update.c.awaits_restart, ~update.c.closed
    its_own = event.c.machine_id == update.c.machine_id, event.c.subject == update.c.package
    was_told = event.c.kind == "overdue", heard.c.event_id == event.c.id, heard.c.audience == to.key
    same_clock = findings.c.security_since <= update.c.security_since
    found = exists().where(*installed, *its_own, *was_told, same_clock)
    return (findings.c.checker == "restart") & found.correlate(findings)


def _has_lapsed(now: Moment) -> ColumnElement[bool]:
    return ~exceptions.c.end_noted & ~active(now.sure)


def any_lapsed(connection: Connection, now: Moment) -> bool:
    return bool(connection.scalar(select(exists().where(_has_lapsed(now)))))


def note_lapsed(connection: Connection, now: Moment) -> None:
    over = select(literal("lapsed"), cast(exceptions.c.id, AnyText), literal(""))
    lately = func.coalesce(exceptions.c.ended_at, exceptions.c.until) > now.sure - _NEWS_FOR
    over = over.where(_has_lapsed(now), lately)
    connection.execute(events.insert().from_select(["kind", "subject", "detail"], over))
    connection.execute(exceptions.update().where(_has_lapsed(now)).values(end_noted=True))


def forget_lapsed(connection: Connection, audiences: Sequence[str]) -> None:
    heard = select(func.count()).where(told.c.event_id == events.c.id, told.c.audience.in_(audiences))
    connection.execute(
        events.delete().where(events.c.kind == "lapsed", heard.scalar_subquery() == len(audiences))
    )


def lapsed_news(to: Audience, now: Moment) -> Iterator[News]:
    """Of what it had set aside and is still open. With nothing of the kind, the news is empty."""
    untold = select(events.c.id.label("event"), exceptions).outerjoin_from(events, told, to.with_told)
    untold = untold.join(exceptions, cast(exceptions.c.id, AnyText) == events.c.subject)
    for one in to.connection.execute(untold.where(events.c.kind == "lapsed", told.c.state.is_(None))).all():
        yield _lapsed(to, one)


def _lapsed(to: Audience, exception: AnyRow) -> News:
    this, subject = exceptions.c.id == exception.id, exception.package or exception.flaw
    own = (
        findings.c.id.in_(union(*findings_under(this)))
        if subject
        else findings.c.machine_id.in_(machines_under(this))
    )
    theirs = own, to.hears_of(findings.c.machine_id), ~to.accepted
    of_fix = events.c.kind == "fix", events.c.finding_id == findings.c.id, WAITS
    installs_itself = exists().where(*of_fix, ~NEEDS_A_PERSON).correlate(findings)
    exploited = any_row(fixes.c.exploited_since.is_not(None)).label("exploited")
    still = select(*machines.c["id", "hostname"], findings.c.package, exploited).join_from(findings, machines)
    still = still.join(fixes, fixes.c.id == findings.c.fix_id).where(OPEN, LISTED, ~findings.c.ignored)
    still = still.where(*theirs, ~installs_itself).group_by(machines.c.id, findings.c.package)
    group, packages = Machines(), defaultdict[str, bool](bool)
    for row in to.connection.execute(still.order_by(machines.c.hostname_key, findings.c.package)):
        group.add(row.id, row.hostname)
        packages[row.package] |= row.exploited
    if not packages:
        return News("", [], False, [exception.event], "holds")
    named = (
        one_line(name, 80) + " (exploited)" * packages[name]
        for name in sorted(packages, key=lambda name: not packages[name])
    )
    heading = (
        f"The accepted risk of {one_line(subject, 80)} has ended on"
        if subject
        else "Maintenance has ended on"
    )
    lines = [
        f"{heading} {group.names()}",
        f"Its reason was: {one_line(exception.reason, 300)}",
        f"Still to patch: {some_of(named, _MOST_PACKAGES)}",
        group.link(to.base_url, "/reports/findings"),
    ]
    meant = to.connection.scalars(select(events.c.id).where(*of_fix, NEEDS_A_PERSON, *theirs)).all()
    return News(f"{heading} {group.in_short()}", ["\n".join(lines)], True, [exception.event, *meant], "holds")
