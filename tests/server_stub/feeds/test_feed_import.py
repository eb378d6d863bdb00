"""A feed is taken whole or not at all."""

import gzip
import io
import json
import lzma
import random
import zipfile
from contextlib import closing, contextmanager, suppress

import pytest
from sqlalchemy import func, select

from server_stub.ecosystems.base import MB
from server_stub.feeds import importing, lookup, sources, state
from server_stub.feeds.importing import FeedRefused, import_feed
from server_stub.problems import Problem
from server_stub.store import tables
from server_stub.store.schema import open_database
from server_stub.store.tables import feed_blocks
from server_stub.upkeep.backup import back_up
from tests.lab import feeds
from tests.lab.feeds import load
from tests.lab.fleet import START

CVE = "CVE-2023-44487"
RECORD = feeds.debian(CVE, "nghttp2", "1.52.0-1+deb12u1")
GOOD = {
    "kev": feeds.kev(CVE),
    "epss": feeds.epss({CVE: 0.9}),
    "debian": feeds.osv_zip(RECORD),
    "alpine": feeds.osv_zip(feeds.alpine(CVE, "nghttp2", "1.57.0-r0")),
    "ubuntu-jammy": feeds.ubuntu("jammy", feeds.ubuntu_fix(CVE, "nghttp2", "1.43.0-1ubuntu0.1")),
    "npm": feeds.osv_zip(feeds.npm("GHSA-qppj-fm5r-hxr3", "undici", "5.0.0", cves=[CVE])),
    "wordfence": feeds.wordfence(feeds.wordfence_record("seo", "2.0", cve=CVE)),
}


def known(database):
    with database.read() as connection:
        return (
            connection.scalar(select(func.sum(tables.feeds.c.edition))),
            state.covered(connection),
            lookup.affected_by(connection, CVE),
        )


def many(count, fixed="1-1"):
    return feeds.osv_zip(*(feeds.debian(f"CVE-2024-{1000 + n}", f"lib{n}", fixed) for n in range(count)))


@pytest.mark.parametrize("name", GOOD)
def test_a_bad_file_is_refused_with_its_cause_and_the_last_good_one_stays(sqlite, name):
    for each, content in GOOD.items():
        load(sqlite, each, content)
    before, good = known(sqlite), GOOD[name]
    bad = [
        (b"", "it is empty"),
        *((good[: len(good) * part // 10], "cut short") for part in (3, 6, 9)),
        (good[:-30], "cut short"),
        *((junk, ".") for junk in (b"{}", b"[]", b"null", b"\n", b"\xff\0\1", b"[" * 2000, feeds.osv_zip())),
        (b"<!DOCTYPE html><title>Sign in</title>", "web page|no zip"),
        *((content, ".") for other, content in GOOD.items() if other != name),
    ]
    for content, cause in bad:
        with pytest.raises(FeedRefused, match=f"the {name} feed is refused.*: .*({cause})") as refusal:
            load(sqlite, name, content)
        with sqlite.read() as connection:
            assert {feed.name: feed.error for feed in state.kept(connection)}[name] == str(refusal.value)
    assert known(sqlite) == before


@pytest.mark.parametrize(
    ("name", "content", "cause"),
    [
        ("ubuntu-noble", GOOD["ubuntu-jammy"], "describes 'jammy', not noble"),
        ("ubuntu-jammy", feeds.ubuntu("jammy", format="2"), "its format is '2'"),
        ("epss", b"cve,epss,percentile\nCVE-2020-1000,nan,0\n", "line 2"),
        ("epss", b"cve,epss,percentile\nCVE-2020-1000,0.1,0\nCVE-2020-1001,0.0", "line 3"),
        ("kev", b'{"vulnerabilities": [{"cveID": "\\u001b[2J"}]}', "x1b.* where a CVE id belongs"),
        ("kev", b'{"vulnerabilities": [{}]}', "lacks 'cveID'"),
        *((name, b"[" * 2000, "nested more than 30") for name in ("kev", "wordfence", "ubuntu-jammy")),
        ("wordfence", b'{"a": "' + b"x" * 6_000_000, "5 MB for a record"),
        ("debian", feeds.osv_zip({**RECORD, "details": "x" * 6_000_000}), "5 MB for a record"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_the_cause_is_named(sqlite, name, content, cause):
    with pytest.raises(FeedRefused, match=cause):
        load(sqlite, name, content)


def test_a_wrong_name_or_path_is_named(sqlite, tmp_path):
    for name, path, cause in [
        ("ubuntu-SERIES", tmp_path, "the names are kev, epss"),
        ("kev", tmp_path, "no regular file"),
        ("kev", tmp_path / "absent", "No such file"),
    ]:
        with pytest.raises(Problem, match=cause):
            import_feed(sqlite, name, path, START)


def test_any_value_of_another_type_is_read_or_refused(sqlite):
    def places(value):
        for key in value if isinstance(value, dict) else range(len(value)) if isinstance(value, list) else ():
            yield value, key
            yield from places(value[key])

    pick = random.Random(0)
    whole = {
        "npm": feeds.npm("GHSA-qppj-fm5r-hxr3", "undici", "5.0.0", cves=[CVE]),
        "wordfence": json.loads(GOOD["wordfence"]),
        "kev": json.loads(GOOD["kev"]),
        "ubuntu-jammy": json.loads(lzma.decompress(GOOD["ubuntu-jammy"])),
    }
    for name, feed in whole.items():
        for holder, key in list(places(feed)):
            good = holder[key]
            for holder[key] in pick.sample([None, 1.5, True, "", "x", [], [1], {}, {"x": None}], 2):
                with suppress(FeedRefused):
                    load(sqlite, name, json.dumps(feed).encode(), force=True)
                    assert all(each.range.holds("0") in (True, False, None) for each in known(sqlite)[2])
            holder[key] = good


@pytest.mark.parametrize("name", ["kev", "debian"])
def test_the_limit_holds_for_what_a_file_unpacks_to(sqlite, monkeypatch, name):
    monkeypatch.setitem(sources.SOURCES, name, sources.source_of(name)._replace(limit=MB))
    padded = (feeds.debian(f"CVE-2024-100{n}", "a", details=" " * 600_000) for n in range(2))
    packed = gzip.compress(b" " * MB + GOOD["kev"]) if name == "kev" else feeds.osv_zip(*padded)
    for content in packed, GOOD[name] + b" " * MB:
        with pytest.raises(FeedRefused, match="over the limit of 1 MB"):
            load(sqlite, name, content)


def test_a_much_smaller_feed_needs_force(sqlite):
    load(sqlite, "debian", many(20))
    load(sqlite, "debian", many(10))
    with pytest.raises(FeedRefused, match=r"4 records after 10.*--force"):
        load(sqlite, "debian", many(4))
    assert load(sqlite, "debian", many(4), force=True) == (4, True)


@pytest.mark.parametrize("name", ["kev", "epss", "wordfence"])
def test_a_file_that_a_browser_or_windows_saved_is_the_same_feed(sqlite, name):
    load(sqlite, name, GOOD[name])
    text = (
        gzip.decompress(GOOD[name]).decode()
        if name == "epss"
        else json.dumps(json.loads(GOOD[name]), indent=1)
    )
    for encoding in "utf-8", "utf-8-sig", "utf-16":
        saved = (text + "\n" * 20_000).replace("\n", "\r\n").encode(encoding)
        assert load(sqlite, name, saved) == load(sqlite, name, gzip.compress(saved)) == (1, False)


class Pipe(io.BytesIO):
    """A zip that is written to this has each file's sizes after the file."""

    def seek(self, *_):
        raise OSError


@pytest.mark.parametrize("zip64", [False, True])
@pytest.mark.parametrize(
    ("target", "method"),
    [(io.BytesIO, zipfile.ZIP_STORED), (io.BytesIO, zipfile.ZIP_DEFLATED), (Pipe, zipfile.ZIP_DEFLATED)],
)
def test_every_usual_kind_of_zip_is_read(sqlite, target, method, zip64):
    load(sqlite, "debian", GOOD["debian"])
    with zipfile.ZipFile(file := target(), "w", method) as archive:
        for name, text in (
            ("all/", ""),
            ("all/._a.json", "\0"),
            ("all/a.json", json.dumps(RECORD)),
            ("README", "?"),
        ):
            with archive.open(name, "w", force_zip64=zip64) as member:
                member.write(text.encode())
    assert load(sqlite, "debian", file.getvalue()) == (1, False)
    if method == zipfile.ZIP_STORED:
        with pytest.raises(FeedRefused, match="damaged"):
            load(sqlite, "debian", file.getvalue().replace(b"deb12u1", b"deb12u2"))


def test_the_generation_rises_only_with_a_change(database):
    seen = []
    for name, content in (
        ("kev", feeds.kev(CVE)),
        ("kev", feeds.kev(CVE)),
        ("debian", many(2)),
        ("debian", many(3)),
    ):
        load(database, name, content)
        seen.append(known(database)[0])
    assert seen[0] == seen[1] < seen[2] < seen[3]


def test_readers_see_one_whole_feed_between_any_two_writes_and_after_an_interruption(database, monkeypatch):
    def fixes():
        with database.read() as connection:
            return [each.fixed for each in feeds.affected_in(connection, "Debian:12", None)]

    def blocks():
        with database.read() as connection:
            return connection.scalar(select(func.count()).select_from(feed_blocks))

    load(database, "debian", many(50))
    write, seen, size = database.write, [], blocks()

    @contextmanager
    def watched():
        with write() as connection:
            yield connection
        seen.append(fixes())
        if len(seen) == 4:
            raise KeyboardInterrupt

    monkeypatch.setattr(importing, "_BLOCKS_AT_ONCE", 10)
    monkeypatch.setattr(database, "write", watched)
    with pytest.raises(KeyboardInterrupt):
        load(database, "debian", many(50, "2-1"))
    assert blocks() > size
    load(database, "debian", many(50, "3-1"))
    assert {tuple(each) for each in seen} == {("1-1",) * 50, ("3-1",) * 50}
    assert len(seen) > 10 and blocks() == size


def test_a_backup_has_the_feeds(database, tmp_path):
    for name, content in GOOD.items():
        load(database, name, content)
    back_up(database, tmp_path / "backup.db")
    with closing(open_database(str(tmp_path / "backup.db"))) as restored:
        assert known(restored) == known(database) and len(known(restored)[2]) == 5
