"""What the kept feeds say about a package or a flaw."""

from collections.abc import Collection, Iterable, Iterator, Sequence
from datetime import datetime, timezone
from typing import NamedTuple

from sqlalchemy import Connection, select

from server_stub.ecosystems import feed_of, version_key
from server_stub.feeds import blocks
from server_stub.feeds.entries import (
    ANY_FLAW,
    BACKPORT,
    CVE,
    GHSA,
    NEEDS_PRO,
    SEVERITIES,
    UNIMPORTANT,
    UNREADABLE,
    Range,
    Record,
    canonical,
)
from server_stub.feeds.sources import described_by
from server_stub.portions import portions
from server_stub.store.tables import feeds

_RANGES_AT_ONCE = 2000
_LONG_AGO = "1970-01-01"


class Flaw(NamedTuple):
    id: str
    """The CVE where there is one, else the id at GitHub, or the record's own."""
    severity: str | None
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
    range: Range


class Judgement(NamedTuple):
    affected: Affected | None = None
    in_doubt: bool = False


def judge(ranges: Sequence[Affected], version: str, stream: str = "") -> Judgement:
    """Whether a version has a flaw, from all that a feed says of that flaw in that package."""
    applying = [one for one in ranges if one.range.applies(version, stream)]
    applying = [one for one in applying if BACKPORT in one.range.marks] or applying
    answers = [one.range.holds(version, stream) for one in applying]
    if holding := [one for one, holds in zip(applying, answers, strict=True) if holds]:
        return Judgement(max(holding, key=_fix_order) if holding[1:] else holding[0])
    return Judgement(in_doubt=None in answers or not answers)


def _fix_order(one: Affected) -> tuple[object, ...]:
    """Where two records name different fixes, only the later one is sure."""
    key = version_key(one.release, one.fixed or "")
    return (False,) if key is None else (True, key)


def ranges_in(connection: Connection, release: str, packages: Collection[str] | None) -> Iterator[Range]:
    """In those packages, or in all, by package. Use it up before the transaction ends."""
    lines = blocks.read(connection, feed_of(release), release, packages)
    return (Range(record, release, package, *rest) for package, record, *rest in lines)


def described(connection: Connection, feed: str, ranges: Iterable[Range]) -> Iterator[Affected]:
    for some in portions(ranges, _RANGES_AT_ONCE):
        records = {each.record: Record(each.record) for each in some}
        records |= {record.id: record for record in _records(connection, feed, set(records))}
        flaws = _flaws(connection, [(feed, record) for record in records.values()])
        for one in some:
            facts = one.release, one.package, one.fixed or None, NEEDS_PRO in one.marks
            for flaw in flaws[feed, records[one.record]]:
                rated = flaw._replace(severity=one.severity) if one.severity else flaw
                yield Affected(rated, *facts, UNIMPORTANT in one.marks, one)


def affected_by(connection: Connection, id: str) -> list[Affected]:
    """In every release. An advisory's id also finds what the distributions say of its CVEs."""
    names = aliases_of(connection, id)
    return [
        each
        for feed in _describing(connection)
        for each in described(connection, feed, _ranges_of(connection, feed, names, readable=True))
        if each.flaw.id in names
    ]


def unreadable_in(connection: Connection, names: set[str], naming: set[str]) -> set[str]:
    """The feeds with a skipped record that may be about a flaw. Those in `naming` have a good one of it."""
    return {
        feed
        for feed in _describing(connection)
        if _ranges_of(connection, feed, names if feed in naming else {*names, ANY_FLAW}, readable=False)
    }


def aliases_of(connection: Connection, id: str) -> set[str]:
    """With itself. Two CVEs that share an advisory are still two flaws."""
    id = canonical(id)
    found = {name for _, record in records_naming(connection, {id}) for name in _names(record)}
    return {id} | {name for name in found if not (CVE.fullmatch(id) and CVE.fullmatch(name))}


def records_naming(connection: Connection, names: set[str]) -> list[tuple[str, Record]]:
    """Each with its feed."""
    return [
        (feed, record)
        for feed in (_describing(connection) if names else ())
        for record in _records(connection, feed, _record_ids(connection, feed, names))
    ]


def flaws_named(connection: Connection, ids: Collection[str]) -> dict[str, list[Flaw]]:
    """For each CVE or GHSA id, as it was spelled, even if no feed has it. Other ids are left out."""
    asked = {id: name for id in ids if CVE.fullmatch(name := canonical(id)) or GHSA.fullmatch(name)}
    names = set(asked.values())
    found = records_naming(connection, names)
    found.sort(key=lambda each: (each[0] != "kev", ("", *SEVERITIES).index(each[1].severity)))
    best = {name: (feed, record) for feed, record in found for name in _names(record)}
    chosen = {name: best.get(name, ("", Record(name))) for name in names}
    flaws = _flaws(connection, chosen.values())
    return {
        id: [flaw for flaw in flaws[chosen[name]] if flaw.id == name or not CVE.fullmatch(name)]
        for id, name in asked.items()
    }


def epss_of(connection: Connection, cves: set[str]) -> dict[str, float]:
    return {cve: float(score) for cve, score in blocks.read(connection, "epss", blocks.SCORES, cves)}


def exploited_since(connection: Connection, cves: set[str] | None) -> dict[str, datetime]:
    """When each of these, or of all, entered KEV."""
    return {
        record.id: datetime.fromisoformat(record.since or _LONG_AGO).replace(tzinfo=timezone.utc)
        for record in _records(connection, "kev", cves)
    }


def _describing(connection: Connection) -> list[str]:
    kept = select(feeds.c.name).where(feeds.c.edition > 0, feeds.c.name != "epss").order_by(feeds.c.name)
    return list(connection.scalars(kept))


def _names(record: Record) -> list[str]:
    return [record.id, *record.aliases.split()]


def _record_ids(connection: Connection, feed: str, names: set[str]) -> set[str]:
    return names | {id for _, id in blocks.read(connection, feed, blocks.ALIASES, names)}


def _records(connection: Connection, feed: str, ids: set[str] | None) -> Iterator[Record]:
    return (Record(*line) for line in blocks.read(connection, feed, blocks.RECORDS, ids))


def _ranges_of(connection: Connection, feed: str, names: set[str], *, readable: bool) -> list[Range]:
    lines = blocks.read(connection, feed, blocks.RANGES, _record_ids(connection, feed, names))
    return [Range(*line) for line in lines if (line[1] != UNREADABLE) == readable]


def _flaws(
    connection: Connection, records: Iterable[tuple[str, Record]]
) -> dict[tuple[str, Record], list[Flaw]]:
    """A flaw for each CVE of each feed's record, or else one for the record."""
    ids = {each: _flaw_ids(each[1]) for each in records}
    cves = {id for some in ids.values() for id in some if id.startswith("CVE-")}
    scores = epss_of(connection, cves)
    exploited = {record.id: record.title for record in _records(connection, "kev", cves)}
    return {
        (feed, record): [
            Flaw(
                id,
                record.severity or None,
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


def _flaw_ids(record: Record) -> list[str]:
    names = _names(record)
    return [*filter(CVE.fullmatch, names)] or [next(filter(GHSA.fullmatch, names), record.id)]


def _page(feed: str, id: str) -> str:
    if id.startswith("GHSA-"):
        return f"https://github.com/advisories/{id}"
    ecosystem = described_by(feed)
    return (ecosystem.page if ecosystem else "https://www.cve.org/CVERecord?id=") + id
