"""What an admin has set aside until a time: an accepted risk, or machines in maintenance."""

from collections.abc import Iterator, Mapping
from datetime import date, datetime, time, timezone
from typing import Annotated, Any, Literal

from pydantic import BaseModel, BeforeValidator, ConfigDict, Field, StringConstraints, ValidationError
from sqlalchemy import ColumnElement, CompoundSelect, Connection, exists, false, func, or_, select, union

from protocol.report import MAX_NAME, MAX_REASON, Tag
from server_stub.clock import parse_moment
from server_stub.feeds import lookup
from server_stub.feeds.entries import FLAW_ID, canonical
from server_stub.fleet.findings import FIX_FLAWS, IS_UPDATE, OPEN
from server_stub.fleet.machines import ACTIVE, hostname_key
from server_stub.problems import Invalid, NotFound
from server_stub.store.columns import AnySelect
from server_stub.store.database import add_missing
from server_stub.store.rows import Record
from server_stub.store.tables import (
    exceptions,
    findings,
    fix_parts,
    fixes,
    flaws,
    kev_entries,
    machine_tags,
    machines,
    matches,
)

Kind = Literal["accepted_risk", "maintenance", "ignore_rule"]
State = Literal["active", "expired", "ended"]
_Name = Annotated[str, StringConstraints(strip_whitespace=True, min_length=1, max_length=MAX_NAME)]

_LAST_SECOND = time(23, 59, 59)

IS_MAINTENANCE = exceptions.c.package.is_(None) & exceptions.c.flaw.is_(None)


def _end_of(until: object) -> datetime:
    return parse_moment(str(until).strip(), _LAST_SECOND)


class Wanted(BaseModel):
    model_config = ConfigDict(extra="forbid")

    hostname: _Name | None = None
    tag: Tag | None = Field(default=None, description="Without it or a hostname, the whole fleet.")
    package: _Name | None = None
    flaw: _Name | None = Field(default=None, description="Without it or a package, it is maintenance.")
    reason: Annotated[str, StringConstraints(strip_whitespace=True, min_length=1, max_length=MAX_REASON)]
    until: Annotated[datetime, BeforeValidator(_end_of)] = Field(description="A time, or a UTC day.")


class Shown(BaseModel):
    """A host's ignore rule has no id, and nobody's name."""

    id: int | None = None
    kind: Kind
    state: State
    hostname: str | None = None
    tag: str | None = None
    package: str | None = None
    flaw: str | None = None
    reason: str | None = None
    until: datetime | None = None
    created_by: str | None = None
    created_at: datetime | None = None
    ended_by: str | None = None
    ended_at: datetime | None = None


def wanted_from(fields: Mapping[str, str | None]) -> Wanted:
    try:
        return Wanted.model_validate(fields)
    except ValidationError as error:
        rules = {str(one["loc"][0]): [one["msg"].removeprefix("Value error, ")] for one in error.errors()}
        raise Invalid(rules) from None


def active(now: datetime) -> ColumnElement[bool]:
    return exceptions.c.ended_at.is_(None) & (exceptions.c.until > now)


def applies(exception: Any = exceptions) -> ColumnElement[bool]:
    """Of an exception and a row of `machines`."""
    tagged = exists().where(machine_tags.c.machine_id == machines.c.id, machine_tags.c.tag == exception.c.tag)
    named = or_(exception.c.hostname_key.is_(None), exception.c.hostname_key == machines.c.hostname_key)
    return named & or_(exception.c.tag.is_(None), tagged.correlate(machines, exception))


def machines_under(*which: ColumnElement[bool]) -> AnySelect:
    """The ids of the machines that such exceptions are about."""
    return (
        select(machines.c.id).join_from(machines, exceptions, applies()).where(ACTIVE, *which).correlate(None)
    )


def findings_under(which: ColumnElement[bool], *conditions: ColumnElement[bool]) -> list[AnySelect]:
    """The ids of the open findings that such accepted risks name, in three parts."""
    with_flaw = select(fix_parts.c.fix_id).select_from(FIX_FLAWS).where(flaws.c.name == exceptions.c.flaw)
    ways = (
        fixes.c.package == exceptions.c.package,
        IS_UPDATE & findings.c.ignored.in_([True, False]) & (findings.c.name == exceptions.c.package),
        exceptions.c.flaw.is_not(None) & fixes.c.id.in_(with_flaw.correlate(exceptions)),
    )
    joined = OPEN, findings.c.fix_id == fixes.c.id, findings.c.machine_id == machines.c.id, applies()
    return [select(findings.c.id).where(which, way, *joined, *conditions).correlate(None) for way in ways]


def covered(now: datetime, which: ColumnElement[bool]) -> CompoundSelect[Any]:
    """The ids of the findings that these accepted risks set aside.

    A flaw's exception must not hide a worse one. So each of the finding's worst flaws needs one: the
    exploited ones, or else those of the highest severity."""
    of_fix = (
        fix_parts.c.fix_id == fixes.c.id,
        matches.c.fix_id == fix_parts.c.part_id,
        flaws.c.id == matches.c.flaw_id,
    )
    newer = kev_entries.c.cve == flaws.c.name, kev_entries.c.id > exceptions.c.last_kev_entry
    entered = (
        exists().where(*of_fix, flaws.c.exploited_since.is_not(None), *newer).correlate(fixes, exceptions)
    )
    other = exceptions.alias()
    outdated = exists().where(kev_entries.c.cve == other.c.flaw, kev_entries.c.id > other.c.last_kev_entry)
    has_own = exists().where(other.c.flaw == flaws.c.name, other.c.ended_at.is_(None), other.c.until > now)
    has_own = has_own.where(~outdated.correlate(other))
    is_worst = flaws.c.exploited_since.is_not(None) | (
        fixes.c.exploited_since.is_(None) & flaws.c.severity.is_not_distinct_from(fixes.c.severity)
    )
    left = exists().where(*of_fix, is_worst, ~has_own.where(applies(other)).correlate(flaws, machines))
    return union(
        *findings_under(
            which,
            fixes.c.exploited_since.is_(None) | ~entered,
            exceptions.c.flaw.is_(None) | ~left.correlate(fixes, machines),
        )
    )


def accepted(connection: Connection, now: datetime) -> ColumnElement[bool]:
    """Of a row of `findings`."""
    risks = active(now) & ~IS_MAINTENANCE
    if not connection.scalar(select(exists().where(risks))):
        return false()
    return (findings.c.id + 0).in_(covered(now, risks))


def note_kev(connection: Connection) -> None:
    known = set(connection.scalars(select(kev_entries.c.cve)))
    new = sorted(lookup.exploited_since(connection, None).keys() - known)
    add_missing(connection, kev_entries, ({"cve": cve} for cve in new))


def add_exception(connection: Connection, wanted: Wanted, by: str, now: datetime) -> Record:
    flaw = wanted.flaw and canonical(wanted.flaw)
    rules = {
        "tag": (wanted.hostname and wanted.tag, "cannot be combined with hostname; make two exceptions"),
        "package": (wanted.package and flaw, "cannot be combined with flaw; make two exceptions"),
        "flaw": (flaw and not FLAW_ID.fullmatch(flaw), "must be like CVE-2023-44487 or GHSA-jf85-cpcp-j695"),
        "until": (wanted.until <= now, "must lie in the future"),
    }
    if errors := {field: [rule] for field, (broken, rule) in rules.items() if broken}:
        raise Invalid(errors)
    if flaw and len(named := lookup.flaws_named(connection, [flaw]).get(flaw, [])) == 1:
        flaw = named[0].id  # its CVE, under which findings have it
    note_kev(connection)
    row = wanted.model_dump() | {
        "flaw": flaw,
        "hostname_key": wanted.hostname and hostname_key(wanted.hostname),
        "created_by": by,
        "created_at": now,
        "last_kev_entry": connection.scalar(select(func.max(kev_entries.c.id))) or 0,
    }
    id = connection.execute(exceptions.insert().returning(exceptions.c.id), row).scalar_one()
    return exception_with(connection, id, now)


def doubts_about(connection: Connection, made: Record, now: datetime) -> list[str]:
    """Why a new exception may not do what its maker meant."""
    this = exceptions.c.id == made["id"]
    if not connection.scalar(select(exists(machines_under(this)))):
        return ["No machine fits it now. Check the hostname or the tag; neither takes a pattern."]
    if made["kind"] == "maintenance":
        return []
    if not (named := set(connection.scalars(union(*findings_under(this))))):
        return ["No open finding fits it now. Check the package or the flaw; neither takes a pattern."]
    if named - set(connection.scalars(covered(now, this))):
        return ["A finding with other flaws that are as bad stays listed. Accept those too, or its package."]
    return []


def end_exception(connection: Connection, id: int, by: str, now: datetime) -> None:
    """One that is over already stays as it is."""
    exception_with(connection, id, now)
    this = exceptions.update().where(exceptions.c.id == id, active(now))
    connection.execute(this.values(ended_at=now, ended_by=by))


def exception_with(connection: Connection, id: int, now: datetime) -> Record:
    if not (found := list(made_by_admins(connection, now, exceptions.c.id == id))):
        raise NotFound(f"There is no exception {id}.")
    return found[0]


def made_by_admins(connection: Connection, now: datetime, *which: ColumnElement[bool]) -> Iterator[Record]:
    """The active ones first, and among them the newest."""
    listed = select(exceptions).where(*which).order_by(~active(now), exceptions.c.id.desc())
    for row in connection.execute(listed).all():
        kind = "accepted_risk" if row.package or row.flaw else "maintenance"
        state = "ended" if row.ended_at else "active" if row.until > now else "expired"
        yield Shown.model_validate({**row._asdict(), "kind": kind, "state": state}).model_dump()


def ignore_rules(connection: Connection) -> Iterator[Record]:
    """As far as the receiver knows them: by the updates that they ignore now."""
    rules = select(
        *machines.c["hostname_key", "hostname"], *findings.c["name", "ignored_reason", "ignored_until"]
    )
    rules = rules.join_from(findings, machines).where(OPEN, IS_UPDATE, findings.c.ignored).distinct()
    for _, hostname, name, reason, day in connection.execute(rules.order_by(*rules.selected_columns)):
        until = day and datetime.combine(date.fromisoformat(day), _LAST_SECOND, timezone.utc)
        facts = {"hostname": hostname, "package": name, "reason": reason, "until": until}
        yield Shown(kind="ignore_rule", state="active", **facts).model_dump()
