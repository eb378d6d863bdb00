"""What the kept feeds say about a package or a flaw."""

from collections.abc import Collection, Iterable, Iterator
from typing import NamedTuple, cast

from sqlalchemy import Connection, select

from server_stub.feeds import blocks
from server_stub.feeds.entries import (
    CVE,
    END_INCLUDED,
    GHSA,
    NEEDS_PRO,
    SEVERITIES,
    START_EXCLUDED,
    UNIMPORTANT,
    Range,
    Record,
    Severity,
    canonical,
)
from server_stub.feeds.releases import feed_of
from server_stub.feeds.tables import feeds
from server_stub.feeds.versions import version_key
from server_stub.portions import portions

_RANGES_AT_ONCE = 1000
_PAGES = {
    "debian": "https://security-tracker.debian.org/tracker/",
    "alpine": "https://security.alpinelinux.org/vuln/",
    "ubuntu": "https://ubuntu.com/security/",
}


class Flaw(NamedTuple):
    id: str
    """The CVE where there is one, else the id at GitHub or Wordfence."""
    severity: Severity | None
    epss: float | None
    exploited: bool
    title: str
    url: str
    notice: str
    """A copyright notice that must be shown with the flaw and its `url`, or empty."""


class Affected(NamedTuple):
    """One range of versions. A package may have several for one flaw."""

    flaw: Flaw
    release: str
    package: str
    fixed: str | None
    needs_pro: bool
    unimportant: bool
    start: str | None
    start_included: bool
    end: str | None
    end_included: bool

    def holds(self, version: str) -> bool:
        """Whether that version has the flaw. False if it, or an end of the range, is no version."""
        if (key := version_key(self.release, version)) is None:
            return False
        if self.end:
            end = version_key(self.release, self.end)
            if end is None or (key > end if self.end_included else key >= end):
                return False
        if self.start:
            start = version_key(self.release, self.start)
            return start is not None and bool(key >= start if self.start_included else key > start)
        return True


def affected_in(
    connection: Connection,
    release: str,
    packages: Collection[str] | None,
    *,
    exploited_only: bool = False,
    ids_only: bool = False,
) -> Iterator[Affected]:
    """In those source packages, or in all. Use it up before the transaction ends.

    With `ids_only`, a distribution's flaws have no score or text, which take most of the time.
    """
    feed = feed_of(release)
    ranges: Iterator[Range]
    if exploited_only:
        exploited = {cve for cve, *_ in blocks.read(connection, "kev", blocks.RECORDS, None)}
        wanted = None if packages is None else set(packages)
        ranges = (
            each
            for each in _ranges_of(connection, feed, exploited)
            if each.release == release and (wanted is None or each.package in wanted)
        )
    else:
        lines = blocks.read(connection, feed, release, packages)
        ranges = (Range(record, release, package, *rest) for package, record, *rest in lines)
    found = _affected(connection, feed, ranges, ids_only)
    return (each for each in found if each.flaw.exploited or not exploited_only)


def affected_by(connection: Connection, id: str) -> list[Affected]:
    """In every release. A GHSA id also finds what the distributions say of its CVEs."""
    id = canonical(id)
    names = {id} if CVE.fullmatch(id) else aliases_of(connection, id)
    return [
        each
        for feed in _describing(connection)
        for each in _affected(connection, feed, _ranges_of(connection, feed, names))
        if each.flaw.id in names
    ]


def aliases_of(connection: Connection, id: str) -> set[str]:
    """With itself. Two CVEs that share an advisory are still two flaws."""
    id = canonical(id)
    found = {
        name
        for feed in _describing(connection)
        for record in _records(connection, feed, _record_ids(connection, feed, {id}))
        for name in _names(record)
    }
    return {id} | {name for name in found if not (CVE.fullmatch(id) and CVE.fullmatch(name))}


def flaws_named(connection: Connection, ids: Collection[str]) -> dict[str, list[Flaw]]:
    """For each CVE or GHSA id, as it was spelled, even if no feed has it. Other ids are left out."""
    asked = {id: name for id in ids if CVE.fullmatch(name := canonical(id)) or GHSA.fullmatch(name)}
    names = set(asked.values())
    described = [
        (feed, record)
        for feed in (_describing(connection) if names else ())
        for record in _records(connection, feed, _record_ids(connection, feed, names))
    ]
    described.sort(key=lambda each: (each[0] == "kev", (*SEVERITIES, "").index(each[1].severity)))
    best = {name: (feed, record) for feed, record in reversed(described) for name in _names(record)}
    chosen = {name: best.get(name, ("", Record(name))) for name in names}
    flaws = _flaws(connection, chosen.values())
    return {
        id: [flaw for flaw in flaws[chosen[name]] if flaw.id == name or not CVE.fullmatch(name)]
        for id, name in asked.items()
    }


def _describing(connection: Connection) -> list[str]:
    kept = select(feeds.c.name).where(feeds.c.edition > 0, feeds.c.name != "epss").order_by(feeds.c.name)
    return list(connection.scalars(kept))


def _names(record: Record) -> list[str]:
    return [record.id, *record.aliases.split()]


def _record_ids(connection: Connection, feed: str, names: set[str]) -> set[str]:
    return names | {id for _, id in blocks.read(connection, feed, blocks.ALIASES, names)}


def _records(connection: Connection, feed: str, ids: set[str]) -> Iterator[Record]:
    return map(Record._make, blocks.read(connection, feed, blocks.RECORDS, ids))


def _ranges_of(connection: Connection, feed: str, names: set[str]) -> Iterator[Range]:
    ids = _record_ids(connection, feed, names)
    return map(Range._make, blocks.read(connection, feed, blocks.RANGES, ids))


def _affected(
    connection: Connection, feed: str, ranges: Iterator[Range], ids_only: bool = False
) -> Iterator[Affected]:
    for some in portions(ranges, _RANGES_AT_ONCE):
        records = {
            each.record: Record(each.record) for each in some if not (ids_only and CVE.fullmatch(each.record))
        }
        records |= {record.id: record for record in _records(connection, feed, set(records))}
        flaws = _flaws(connection, [(feed, record) for record in records.values()])
        for id, release, package, start, end, fixed, marks in some:
            fix = fixed or None, NEEDS_PRO in marks, UNIMPORTANT in marks
            rest = *fix, start or None, START_EXCLUDED not in marks, end or None, END_INCLUDED in marks
            for flaw in (
                flaws[feed, records[id]] if id in records else [Flaw(id, None, None, False, "", "", "")]
            ):
                yield Affected(flaw, release, package, *rest)


def _flaws(
    connection: Connection, records: Iterable[tuple[str, Record]]
) -> dict[tuple[str, Record], list[Flaw]]:
    """A flaw for each CVE of each feed's record, or for the record itself."""
    ids = {each: list(filter(CVE.fullmatch, _names(each[1]))) or [each[1].id] for each in records}
    cves = {id for some in ids.values() for id in some}
    scores = {cve: float(score) for cve, score in blocks.read(connection, "epss", blocks.SCORES, cves)}
    exploited = {record.id: record.title for record in _records(connection, "kev", cves)}
    return {
        (feed, record): [
            Flaw(
                id,
                cast("Severity | None", record.severity or None),
                scores.get(id),
                id in exploited,
                record.title or exploited.get(id, ""),
                record.url or _page(feed, record.id),
                record.notice,
            )
            for id in some
        ]
        for (feed, record), some in ids.items()
    }


def _page(feed: str, id: str) -> str:
    if id.startswith("GHSA-"):
        return f"https://github.com/advisories/{id}"
    return _PAGES.get(feed.partition("-")[0], "https://www.cve.org/CVERecord?id=") + id
