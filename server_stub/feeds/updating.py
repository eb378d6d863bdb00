"""Fetching one feed, importing it, and noting how that went."""

import hashlib
import io
import json
import os
import tempfile
from collections.abc import Collection
from datetime import datetime, timedelta
from pathlib import Path
from typing import Any
from urllib.parse import urlsplit

import requests
from sqlalchemy import select

from server_stub.feeds import blocks, state
from server_stub.feeds.download import NotFetched, download
from server_stub.feeds.entries import Range, Record, canonical
from server_stub.feeds.formats import osv
from server_stub.feeds.formats.files import LARGEST_RECORD, Refused
from server_stub.feeds.importing import FeedRefused, Imported, add_records, import_feed, refusing
from server_stub.feeds.schedule import has_passed, put_off
from server_stub.feeds.sources import address_of, described_by, key_of, source_of, variable_of
from server_stub.problems import Problem
from server_stub.store.database import Database
from server_stub.store.tables import feeds

_AFTER_429 = timedelta(hours=1)


def update_feed(
    database: Database, name: str, records: Collection[str] | None, now: datetime, *, force: bool = False
) -> Imported:
    """`records` are the ids to ask for singly. `force` fetches anew, and takes a shrunken feed."""
    url, key = address_of(name), key_of(name)
    if source_of(name).address.endswith("/") and not urlsplit(url).path.endswith(".zip"):  # a folder
        url = url if records is not None else _within(url, "all.zip")
    else:
        records = None
    with database.read() as connection:
        old = connection.execute(select(feeds).where(feeds.c.name == name)).first()
    failures = old.failures + 1 if old else 1
    put_off(database, name, now, failures, timedelta(0))  # in case this is what gets the receiver killed
    origin = hashlib.sha256(url.encode()).hexdigest()
    known = (old and old.validators) or {}
    known = known if known.get("origin") == origin and not force else {"origin": origin}
    try:
        with requests.Session() as session, refusing(name):
            if records is not None:
                done = _fetch_records(database, session, name, known, records, now)
            else:
                with tempfile.TemporaryFile(dir=_folder_on_disk()) as file:
                    limit = source_of(name).limit
                    conditions = download(session, url, file, limit, known.get("conditions", {}), key)
                    if conditions is None:
                        done = _confirm(database, name, now)
                    else:
                        nameless = Path(f"/proc/self/fd/{file.fileno()}")  # so a kill leaves nothing behind
                        done = import_feed(database, name, nameless, now, force=force)
                        known["conditions"] = conditions
    except (NotFetched, FeedRefused) as error:
        cause, asked = _explain(name, error) if isinstance(error, NotFetched) else (str(error), timedelta(0))
        put_off(database, name, now, failures, asked, error=cause)
        raise Problem(cause) from None
    with database.write() as connection:
        wait = int(source_of(name).every.total_seconds())
        state.save(connection, name, validators=known, wait_seconds=wait, failures=0, error=None)
    return done


def _folder_on_disk() -> str | None:
    """As SQLite chooses it. /tmp is often in memory."""
    return "/var/tmp" if "TMPDIR" not in os.environ and os.access("/var/tmp", os.W_OK) else None


def _confirm(database: Database, name: str, now: datetime) -> Imported:
    with database.write() as connection:
        state.save(connection, name, current_at=now)
        return Imported(
            connection.execute(select(feeds.c.records).where(feeds.c.name == name)).scalar_one(), False
        )


def _explain(name: str, error: NotFetched) -> tuple[str, timedelta]:
    remedy, asked = f"check the network, or name a mirror in {variable_of(name)}", error.wait
    if error.status == 429:
        remedy, asked = "it wants fewer requests, so try later", max(asked, _AFTER_429)
    elif error.status in (401, 403) and source_of(name).key_variable:
        remedy = f"check {source_of(name).key_variable}"
    return f"cannot fetch the {name} feed: {error}; {remedy}", asked


def _fetch_records(
    database: Database,
    session: requests.Session,
    name: str,
    known: dict[str, Any],
    ids: Collection[str],
    now: datetime,
) -> Imported:
    """Notes in `known` when each was asked for. What came before a failure is kept."""
    before = known.get("records", {})
    asked = known["records"] = {id: before[id] for id in ids if id in before}
    # Half, so that all are due in the daily round, whenever each was first named.
    wait, absent, present = source_of(name).every / 2, set(), False
    answered: dict[str, list[Record | Range]] = {}
    failure: Exception | None = None
    for id in ids:
        when, conditions = asked.get(id, (None, {}))
        if when and not has_passed(wait, datetime.fromisoformat(when), now):
            continue
        url, file = _within(address_of(name), f"{id}.json"), io.BytesIO()
        try:
            with refusing(name):
                if (new := download(session, url, file, LARGEST_RECORD, conditions)) is not None:
                    answered[id], conditions = _entries(name, id, file.getvalue()), new
            present = True
        except FeedRefused as error:
            failure = error  # one bad record must not keep the others out
            continue
        except NotFetched as error:
            if error.status != 404:  # OSV has a new advisory some hours after npm
                failure = error
                break
            absent.add(id)
        asked[id] = now.isoformat(), conditions
    if absent and not (present or failure) and not _are_new(database, name, absent):
        failure = NotFetched("its server has none of the records that were asked for (404)")
        known["records"] = {id: facts for id, facts in asked.items() if id not in absent}
    if answered or not failure:
        done = add_records(database, name, answered, now)
    if failure:
        with database.write() as connection:
            state.save(connection, name, validators=known)
        raise failure
    return done


def _within(folder: str, file: str) -> str:
    address = urlsplit(folder)
    return address._replace(path=f"{address.path.rstrip('/')}/{file}").geturl()


def _are_new(database: Database, name: str, absent: set[str]) -> bool:
    """Whether the server has given other records before, and never these."""
    with database.read() as connection:
        has_others = connection.scalar(select(feeds.c.records).where(feeds.c.name == name))
        return bool(has_others) and not any(blocks.read(connection, name, blocks.RECORDS, absent))


def _entries(name: str, id: str, content: bytes) -> list[Record | Range]:
    record = json.loads(content)
    if canonical(record["id"]) != id:
        raise Refused(f"the answer for {id} is another record")
    ecosystem = described_by(name)
    assert ecosystem
    return list(osv.entries(record, ecosystem))
