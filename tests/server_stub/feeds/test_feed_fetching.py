"""Fetching from a stand-in on loopback."""

import gzip
import itertools
import json
import ssl
from contextlib import suppress
from datetime import timedelta

import pytest
import trustme

from server_stub.ecosystems.base import MB
from server_stub.feeds import download, sources, state
from server_stub.feeds.schedule import Needs, Schedule, needed_feeds
from server_stub.feeds.updating import update_feed
from server_stub.problems import Problem
from tests.lab import feeds
from tests.lab.fleet import START
from tests.lab.tools import free_port
from tests.lab.web import Reply, WebServer

KEY_VARIABLE = "UPDATE_RECEIVER_WORDFENCE_KEY"
CVE, KEY = "CVE-2023-44487", "wf-s3cret"
ONE, TWO, ABSENT = "GHSA-2222-2222-2222", "GHSA-3333-3333-3333", "GHSA-4444-4444-4444"
WORDFENCE = feeds.wordfence(feeds.wordfence_record("seo", "2.0"))
pytestmark = pytest.mark.usefixtures("mirror")


def update(database, name="kev", *advisories, hours=0, **options):
    return update_feed(
        database,
        name,
        Needs(advisories=advisories).records_of(name),
        START + timedelta(hours=hours),
        **options,
    )


def is_due(database, name="kev", *advisories, schedule=None, **after):
    with database.read() as connection:
        return (schedule or Schedule()).is_due(
            connection, name, Needs(advisories=advisories).records_of(name), START + timedelta(**after)
        )


def kept(database):
    with database.read() as connection:
        return state.kept(connection)[0]


def test_an_unchanged_feed_is_not_downloaded_again(database, mirror, monkeypatch):
    mirror.files["kev"] = mirror.files["other"] = feeds.kev(CVE)
    assert [update(database, hours=hours) for hours in (0, 100)] == [(1, True), (1, False)]
    assert kept(database).current_at == START + timedelta(hours=100)
    update(database, force=True)
    monkeypatch.setenv("UPDATE_RECEIVER_FEED_KEV", f"{mirror.url}/other")
    update(database)
    feeds.load(database, "kev", feeds.kev("CVE-2020-1000"))
    assert update(database) == (1, True)
    assert ["If-None-Match" in request.headers for request in mirror.requests] == [
        False,
        True,
        False,
        False,
        False,
    ]


def test_a_redirect_an_encoding_and_the_servers_own_date(sqlite, mirror):
    date = "Tue, 01 Jan 2999 00:00:00 GMT"
    mirror.files["epss"] = Reply(302, itertools.repeat(b"endless" * 1000), {"Location": "/today"})
    headers = {"Last-Modified": date, "Content-Encoding": "gzip"}
    mirror.files["today"] = Reply(200, gzip.compress(feeds.epss({CVE: 0.5})), headers)
    assert [update(sqlite, "epss"), update(sqlite, "epss")] == [(1, True), (1, False)]
    assert mirror.requests[-1].headers["If-Modified-Since"] == date


@pytest.mark.parametrize(
    ("answer", "cause"),
    [
        (Reply(500), "answered 500"),
        (None, "broke off"),
        (Reply(200, iter([b"{"]), {"Content-Length": 100}), "broke off"),
        (Reply(200, b"junk", {"Content-Encoding": "gzip"}), "broke off"),
        (Reply(302, headers={"Location": "/kev"}), "redirects without end"),
        (Reply(302, headers={"Location": "file:///absent"}), "without HTTPS"),
        (Reply(200, b"<html>", {"ETag": '"page"'}), "web page"),
        (Reply(200, itertools.repeat(b" " * 65536)), "over the limit of 1 MB"),
    ],
)
def test_a_failure_is_named_and_the_feed_stays(sqlite, mirror, monkeypatch, answer, cause):
    monkeypatch.setitem(sources.SOURCES, "kev", sources.source_of("kev")._replace(limit=MB))
    mirror.files["kev"] = good = feeds.kev(CVE)
    update(sqlite)
    mirror.files["kev"] = answer
    with pytest.raises(Problem, match=cause) as failure:
        update(sqlite, hours=1)
    assert kept(sqlite) == ("kev", START, None, 1, str(failure.value))
    mirror.files["kev"] = good
    assert (update(sqlite), kept(sqlite).error) == ((1, False), None)


def test_a_dead_or_endless_server_is_named_without_its_address(sqlite, mirror, monkeypatch):
    mirror.files["kev"] = Reply(200, itertools.repeat(b" "))
    monkeypatch.setattr(download, "DEADLINE_SECONDS", 0)
    with pytest.raises(Problem, match="took over"):
        update(sqlite)
    for address, cause in (
        (f"http://me:{KEY}@127.0.0.1:{free_port()}/{KEY}", "refused"),
        (f"/{KEY}", "must be"),
    ):
        monkeypatch.setenv("UPDATE_RECEIVER_FEED_KEV", address)
        with pytest.raises(Problem, match=cause) as failure:
            update(sqlite)
        assert KEY not in str(failure.value)


def test_https_is_verified_and_never_left(sqlite, mirror, monkeypatch, tmp_path):
    authority, tls = trustme.CA(), ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
    authority.issue_cert("127.0.0.1").configure_cert(tls)
    authority.cert_pem.write_to_path(tmp_path / "ca.pem")
    with WebServer(lambda _: Reply(302, headers={"Location": f"{mirror.url}/kev"}), tls=tls) as server:
        monkeypatch.setenv("UPDATE_RECEIVER_FEED_KEV", server.url)
        with pytest.raises(Problem, match="certificate verify failed"):
            update(sqlite)
        monkeypatch.setenv("REQUESTS_CA_BUNDLE", str(tmp_path / "ca.pem"))
        with pytest.raises(Problem, match="without HTTPS"):
            update(sqlite)
    assert mirror.requests == []


def test_the_key_goes_to_wordfences_address_alone(sqlite, mirror, monkeypatch):
    monkeypatch.setenv(KEY_VARIABLE, f" {KEY}\r")
    with feeds.Mirror(file=WORDFENCE) as other:
        mirror.files |= {
            "kev": feeds.kev(CVE),
            "wordfence": Reply(302, headers={"Location": f"{other.url}/file"}),
        }
        update(sqlite, "wordfence")
        update(sqlite, "kev")
    sent = [request.headers["Authorization"] for request in (*mirror.requests, *other.requests)]
    assert sent == [f"Bearer {KEY}", None, None]
    mirror.files["wordfence"] = Reply(401, f"{KEY} is wrong")
    for key in KEY, f"{KEY}\nmore":
        monkeypatch.setenv(KEY_VARIABLE, key)
        with pytest.raises(Problem, match=KEY_VARIABLE) as failure:
            update(sqlite, "wordfence")
        assert KEY not in str(failure.value)


def test_wordfences_own_address_needs_a_key(monkeypatch):
    monkeypatch.delenv("UPDATE_RECEIVER_FEED_WORDFENCE")
    with pytest.raises(Problem, match=KEY_VARIABLE):
        sources.address_of("wordfence")


@pytest.mark.parametrize(
    ("answer", "tries", "minutes"),
    [
        (feeds.kev(CVE), 1, 120),
        (Reply(503), 1, 5),
        (Reply(304), 3, 20),
        (b"broken", 12, 720),
        (Reply(429, headers={"Retry-After": "soon"}), 1, 60),
        (Reply(429, headers={"Retry-After": 7200}), 1, 120),
        (Reply(503, headers={"Retry-After": "Tue, 01 Jan 2999 00:00:00 GMT"}), 1, 2880),
    ],
    ids=lambda value: value if isinstance(value, int) else "",
)
def test_the_wait_before_the_next_try(sqlite, mirror, answer, tries, minutes):
    mirror.files["kev"] = answer
    assert is_due(sqlite)
    for _ in range(tries):
        with suppress(Problem):
            update(sqlite)
    assert (is_due(sqlite, minutes=minutes - 1), is_due(sqlite, minutes=minutes)) == (False, True)


def test_a_wrong_clock_neither_stops_fetching_nor_makes_it_endless(sqlite, mirror):
    mirror.files["kev"], schedule = feeds.kev(CVE), Schedule()
    update(sqlite, hours=10_000)
    assert is_due(sqlite, schedule=schedule)
    update(sqlite, hours=10_001)  # by another receiver, whose clock is still ahead
    assert not is_due(sqlite, schedule=schedule)


def test_npm_records_are_fetched_singly(database, mirror):
    def serve(id, **more):
        mirror.files[f"npm/{id}.json"] = json.dumps(feeds.npm(id, "undici", "5.0.0", **more)).encode()

    def flaws():
        with database.read() as connection:
            return {each.flaw.id for each in feeds.affected_in(connection, "npm", None)}

    serve(ONE, cves=[CVE])
    serve(TWO)
    update(database, "npm", ONE, ABSENT, "../kev", "RHSA-2024:1")
    assert (is_due(database, "npm", ONE, ABSENT), is_due(database, "npm", TWO.upper())) == (False, True)
    update(database, "npm", ONE, TWO, ABSENT)
    assert (mirror.asked(), flaws()) == ([f"npm/{id}.json" for id in (ONE, ABSENT, TWO)], {CVE, TWO})

    serve(TWO, withdrawn="2026-01-01T00:00:00Z")
    serve(ABSENT)
    mirror.files[f"npm/{ONE}.json"] = b"{"
    with pytest.raises(Problem, match="broken"):
        update(database, "npm", ONE, TWO, ABSENT, hours=24)
    assert flaws() == {CVE, ABSENT}


def test_npms_whole_zip_can_be_named(sqlite, mirror, monkeypatch):
    mirror.files["all.zip"] = feeds.osv_zip(feeds.npm(ONE, "undici"))
    monkeypatch.setenv("UPDATE_RECEIVER_FEED_NPM", f"{mirror.url}/all.zip")
    assert update(sqlite, "npm", TWO) == (1, True) and not is_due(sqlite, "npm", TWO)


def test_reports_cannot_have_any_number_of_series_fetched(sqlite):
    feeds.load(sqlite, "ubuntu-zesty", feeds.ubuntu("zesty", feeds.ubuntu_fix(CVE, "curl")))
    releases = ["Ubuntu:zesty", *(f"Ubuntu:{letter * 3}" for letter in "abcdefghijklmnop")]
    with sqlite.read() as connection:
        names = needed_feeds(connection, Needs(releases))
    assert len(names) == 13 and "ubuntu-zesty" in names
