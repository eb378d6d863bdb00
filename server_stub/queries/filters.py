"""The filters that several queries share, and what those on updates cannot see."""

from collections.abc import Callable, Iterator, Sequence
from difflib import get_close_matches
from typing import get_args

from sqlalchemy import ColumnElement, Connection, exists, func, or_, select

from protocol import UpdateType
from protocol.report import PRIORITIES
from protocol.text import plural
from server_stub.feeds import lookup
from server_stub.feeds.entries import CVE as CVE_ID
from server_stub.feeds.entries import canonical
from server_stub.findings.needs import feed_warnings, lag_warnings
from server_stub.fleet.findings import EXPLOITED_FIXES, fixes_of
from server_stub.fleet.machines import ACTIVE, CLONED, as_like, has_tag, hostname_fits
from server_stub.fleet.packages import sources_of_binary
from server_stub.fleet.status import machine_status
from server_stub.queries.definition import Asked, Parameter
from server_stub.store.rows import split_filter
from server_stub.store.tables import findings, flaws, machine_tags, machines, places

_MOST_TAGS = 2000
_MOST_CVES = 900  # of one advisory


def _filter(
    name: str, description: str, condition: Callable[[str], ColumnElement[bool]], choices: Sequence[str] = ()
) -> Parameter:
    return Parameter(name, description, condition=condition, choices=choices, multi_valued=True)


HOSTNAME = _filter("hostname", "A hostname, or a pattern with * and ?.", hostname_fits)
TAG = _filter("tag", "A tag that the machine has now.", has_tag)
NAME = _filter(
    "name",
    "An update's name, or a pattern with * and ?.",
    lambda pattern: findings.c.name.ilike(as_like(pattern), escape="/"),
)
TYPE = _filter("type", "The update's type.", lambda wanted: findings.c.type == wanted, get_args(UpdateType))
PRIORITY = _filter(
    "priority", "The update's priority.", lambda wanted: findings.c.priority == wanted, PRIORITIES
)
CHECKER = _filter(
    "checker", "The checker that found it, such as apt.", lambda wanted: findings.c.checker == wanted
)


def package_filter(package: ColumnElement[str]) -> Parameter:
    def fits(pattern: str) -> ColumnElement[bool]:
        return package.ilike(as_like(pattern), escape="/") | package.in_(sources_of_binary(pattern))

    description = "A package, by its source's name or its own, a plugin's slug, or a pattern with * and ?."
    return _filter("package", description, fits)


def true_or_false(text: str) -> bool:
    if text.lower() not in ("true", "false"):
        raise ValueError("must be true or false")
    return text.lower() == "true"


def yes_or_no(name: str, description: str, holds: ColumnElement[bool]) -> Parameter:
    return Parameter(
        name, description, true_or_false, lambda wanted: holds if wanted else ~holds, ("true", "false")
    )


def with_cves(connection: Connection, value: str) -> str:
    """A value of the filter `cve`. An advisory is followed by its CVEs, under which findings have it."""
    id = canonical(value.removeprefix("-"))
    records = () if CVE_ID.fullmatch(id) else lookup.records_naming(connection, {id})
    names = (name for _, record in records for name in (record.id, *record.aliases.split()))
    return " ".join([value, *filter(CVE_ID.fullmatch, names)])


def flaws_in(value: str) -> list[str]:
    return [canonical(id) for id in value.split()[:_MOST_CVES]]


PACKAGE = package_filter(findings.c.package)
CVE = _filter(
    "cve",
    "A flaw that it fixes, such as CVE-2023-44487, or an advisory.",
    lambda ids: findings.c.fix_id.in_(fixes_of(flaws.c.name.in_(flaws_in(ids)))),
)
EXPLOITED = yes_or_no(
    "exploited",
    "Whether it fixes a flaw that is being exploited.",
    func.coalesce(findings.c.fix_id, 0).in_(EXPLOITED_FIXES),
)


def count_machines(asked: Asked, condition: ColumnElement[bool]) -> int:
    counted = select(func.count()).select_from(machines).where(ACTIVE, condition, asked.where(HOSTNAME, TAG))
    return asked.connection.execute(counted).scalar_one()


def cloned_machines(asked: Asked) -> Iterator[str]:
    if count := count_machines(asked, CLONED):
        yield (
            f"No update counts as patched for {plural(count, 'hostname')} that several machines share; "
            "see machine_status."
        )


def blind_machines(asked: Asked) -> Iterator[str]:
    """Such a machine may have no row at all, which must not read as up to date."""
    blind = or_(machines.c.check_failed, machine_status(asked.connection, asked.now) == "stale")
    if count := count_machines(asked, blind):
        yield (
            f"Updates may be missing for {plural(count, 'machine')} with a failed check or no recent report; "
            "see machine_status."
        )


def closed_containers(asked: Asked) -> Iterator[str]:
    closed = (
        places.c.machine_id == machines.c.id,
        places.c.kind == "container",
        places.c.gap == "no inventory",
    )
    if count := count_machines(asked, exists().where(*closed)):
        yield (
            f"Containers were not looked into on {plural(count, 'machine')}; "
            "set `packages = true` under `[docker]` in their agents' config."
        )


def unknown_tags(asked: Asked) -> Iterator[str]:
    """A mistyped one would give an empty list, which reads as all being well."""
    if not (
        named := {tag for tags in split_filter(TAG.name, asked.values.get(TAG.name, ()), ()) for tag in tags}
    ):
        return
    tags = select(machine_tags.c.tag).distinct()
    for tag in sorted(named - set(asked.connection.scalars(tags.where(machine_tags.c.tag.in_(named))))):
        known = {one.lower(): one for one in asked.connection.scalars(tags.limit(_MOST_TAGS))}
        nearest = (f" The nearest is {known[one]!r}." for one in get_close_matches(tag.lower(), known, 1, 0))
        yield f"No machine has the tag {tag!r} now.{''.join(nearest)}"


def unknown_flaws(asked: Asked) -> Iterator[str]:
    """Likewise."""
    for value in split_filter(CVE.name, asked.values.get(CVE.name, ()), ())[0]:
        ids = flaws_in(value)
        is_matched = asked.connection.scalar(select(exists().where(flaws.c.name.in_(ids))))
        if not (is_matched or lookup.records_naming(asked.connection, set(ids))):
            yield f"No feed names {value!r}, so rows may be missing. Check the id and the feeds."


def still_matching(asked: Asked) -> list[str]:
    return lag_warnings(asked.connection)


def feeds_at_fault(asked: Asked) -> list[str]:
    return feed_warnings(asked.connection, asked.now) + still_matching(asked)
