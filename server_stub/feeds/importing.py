"""Taking in a feed: all of it or none, and without keeping reports waiting."""

import csv
import importlib
import lzma
import sqlite3
import zlib
from collections import Counter
from collections.abc import Iterable, Iterator, Mapping
from contextlib import closing, contextmanager
from datetime import datetime, timedelta
from itertools import chain, dropwhile
from pathlib import Path
from typing import NamedTuple

import ijson
from sqlalchemy import select, tuple_

from protocol.text import plural, printable, shorten
from server_stub.ecosystems.base import Applications
from server_stub.feeds import blocks, state
from server_stub.feeds.draft import Draft
from server_stub.feeds.entries import Entry, Range, Record
from server_stub.feeds.formats.files import FeedFile, Refused
from server_stub.feeds.sources import described_by, source_of
from server_stub.portions import portions
from server_stub.problems import Problem
from server_stub.store.columns import AnyRow
from server_stub.store.database import Database, upsert
from server_stub.store.locks import in_turn
from server_stub.store.tables import feed_blocks, feeds

_BLOCKS_AT_ONCE = 100
_ENOUGH_TO_JUDGE = 200  # ranges from the last two years, in the release that has most
_ENOUGH_TO_MISS = 5  # ranges of one release
_WITHDRAWN = 20  # records or ranges that may go at once, beyond a tenth


class FeedRefused(Problem):
    pass


class Imported(NamedTuple):
    records: int
    changed: bool


def describe(database: Database, name: str, imported: Imported) -> str:
    with database.read() as connection:
        skipped = connection.scalar(select(feeds.c.skipped).where(feeds.c.name == name))
    verb = "now has" if imported.changed else "is unchanged, with"
    remark = f" Skipped as unreadable: {plural(skipped, 'record')}." if skipped else ""
    return f"The {name} feed {verb} {plural(imported.records, 'record')}.{remark}"


def import_feed(database: Database, name: str, path: Path, now: datetime, *, force: bool = False) -> Imported:
    """Replaces the feed; a single record is added to it. `force` accepts one that has shrunk."""
    limit = source_of(name).limit
    try:
        with refusing(name):
            return _import(database, name, FeedFile(Path(path), limit), now, force)
    except FeedRefused as refusal:
        with database.write() as connection:
            state.save(connection, name, error=str(refusal))
        raise


def _import(database: Database, name: str, file: FeedFile, now: datetime, force: bool) -> Imported:
    layout, ecosystem = source_of(name).layout, described_by(name)
    entries: Iterable[Entry] = importlib.import_module(f"server_stub.feeds.formats.{layout}").read(file, name)
    if layout == "osv" and not file.is_zip:
        if not (single := [entry for entry in entries if isinstance(entry, Record | Range)]):
            raise Refused(f"it is no current record of the {name} feed")
        return add_records(database, name, {single[0][0]: single}, now)
    with _locked_feed(database, name) as old, closing(Draft()) as draft:
        draft.add(entries)
        if not draft.records or (ecosystem and not draft.ranges):
            raise Refused(draft.first_fault or f"it has no record of the {name} feed")
        if not force and (loss := next(_losses(old, draft, now), None)):
            raise Refused(
                f"{loss}; if that is right, add --force to `update-receiver feeds update` or `feeds import`"
            )
        if isinstance(ecosystem, Applications):
            covers = [ecosystem.release_of(kind, None) for kind in ecosystem.kinds]
        else:
            covers = _supported(draft)
        return _keep(database, old, draft, covers, now, validators=None, skipped=draft.skipped)


def add_records(
    database: Database, name: str, records: Mapping[str, list[Record | Range]], now: datetime
) -> Imported:
    """A record without entries has been withdrawn."""
    with _locked_feed(database, name) as old, closing(Draft()) as draft:
        with database.read() as connection:
            for kind, make in (blocks.RECORDS, Record), (blocks.RANGES, Range):
                lines = blocks.read(connection, name, kind, None)
                draft.add(make(*line) for line in lines if line[0] not in records)
        draft.add(chain.from_iterable(records.values()))
        draft.published_at = old.published_at
        # A few new records make a whole import no younger.
        return _keep(database, old, draft, old.covers or [], old.current_at if old.covers else now)


@contextmanager
def refusing(name: str) -> Iterator[None]:
    """Turns whatever a broken feed raises into its cause."""
    try:
        yield
        return
    except Refused as error:
        cause = str(error)
    except (EOFError, zlib.error, lzma.LZMAError):
        cause = "it is damaged or cut short"
    except OSError as error:
        cause = f"it cannot be read: {error.strerror or error}"
    except sqlite3.OperationalError as error:
        cause = f"it cannot be sorted in the temporary folder: {error}"
    except UnicodeError:
        cause = "it is not UTF-8 text"
    except (ijson.JSONError, csv.Error, ValueError, ArithmeticError, RecursionError) as error:
        detail = error.args[0] if error.args else ""
        detail = detail.decode(errors="replace") if isinstance(detail, bytes) else str(detail)
        cause = f"it is broken or cut short ({detail.partition(chr(10))[0].strip()})"
    except KeyError as error:
        cause = f"a record in it lacks {error}"
    except (TypeError, AttributeError):
        cause = "a value in it has another type than this feed's layout gives it"
    raise FeedRefused(
        f"the {name} feed is refused, and what was kept stays: {printable(shorten(cause, 300))}"
    )


@contextmanager
def _locked_feed(database: Database, name: str) -> Iterator[AnyRow]:
    """Waits for any other import, and gives the feed's row as that has left it."""
    with in_turn(database, "import"):
        with database.write() as connection:
            connection.execute(upsert(connection, feeds).values(name=name).on_conflict_do_nothing())
            old = connection.execute(select(feeds).where(feeds.c.name == name)).one()
        yield old


def _losses(old: AnyRow, draft: Draft, now: datetime) -> Iterator[str]:
    """The ways in which the new feed knows less than the kept one."""
    sizes = [("records", old.records, draft.records), ("version ranges", old.ranges, draft.readable.total())]
    for release, before in (old.ranges_by_release or {}).items():
        if release in old.covers and before >= _ENOUGH_TO_MISS:
            sizes.append((f"version ranges for {release}", before, draft.readable[release]))
    for what, before, after in sizes:
        if before - after > min(before / 2, _WITHDRAWN + before / 10):
            yield f"it is much smaller, with {after:,} {what} after {before:,}"
    if (
        draft.published_at
        and old.published_at
        and draft.published_at + timedelta(days=1) < old.published_at <= now
    ):
        yield f"it is of {draft.published_at:%F}, and older than the one of {old.published_at:%F}"


def _supported(draft: Draft) -> list[str | None]:
    """A release whose support has ended keeps a few records, and gets no new ones."""

    def count(years: Iterable[str]) -> Counter[str]:
        return Counter({release: sum(draft.ranges[release, year] for year in years) for release in releases})

    releases = sorted({release for release, _ in draft.ranges}, key=lambda release: (len(release), release))
    if len(releases) < 2:
        return [*releases]
    years = sorted({year for _, year in draft.ranges})
    recent = count(years[-2:])
    counts = recent if max(recent.values()) >= _ENOUGH_TO_JUDGE else count(years)
    least = max(counts.values()) / 5
    return [*dropwhile(lambda release: counts[release] < least, releases)]


def _keep(
    database: Database, old: AnyRow, draft: Draft, covers: list[str | None], now: datetime, **more: int | None
) -> Imported:
    digest = draft.pack()
    changed = (digest, covers) != (old.digest, old.covers)
    edition = old.edition + changed
    _delete_all_but(database, old.name, old.edition)  # what an interrupted import left
    rows = (
        {"feed": old.name, "edition": edition, "kind": kind, "block": block, "packed": packed}
        for kind, block, packed in draft.blocks()
    )
    for some in portions(rows if changed else (), _BLOCKS_AT_ONCE):
        with database.write_in_passing() as connection:
            connection.execute(feed_blocks.insert(), some)
    with database.write() as connection:
        state.save(
            connection,
            old.name,
            edition=edition,
            digest=digest,
            records=draft.records,
            ranges=draft.readable.total(),
            ranges_by_release=draft.readable,
            covers=covers,
            published_at=draft.published_at,
            current_at=now,
            error=None,
            **more,
        )
    _delete_all_but(database, old.name, edition)
    return Imported(draft.records, changed)


def _delete_all_but(database: Database, name: str, edition: int) -> None:
    key = feed_blocks.primary_key.columns
    others = select(*key).where(feed_blocks.c.feed == name, feed_blocks.c.edition != edition)
    some = feed_blocks.delete().where(tuple_(*key).in_(others.limit(5 * _BLOCKS_AT_ONCE)))
    while True:
        with database.write_in_passing() as connection:
            if not connection.execute(some).rowcount:
                return
