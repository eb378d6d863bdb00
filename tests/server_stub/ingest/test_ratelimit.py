from contextlib import suppress
from datetime import timedelta

from fastapi.testclient import TestClient

from protocol import REPORT_PATH
from server_stub.app import create_app
from server_stub.ingest.ratelimit import PER_MINUTE, RateLimit, TooOften
from tests.lab.fleet import START, Fleet, bearer, report


def passing(limit, **after):
    passed = 0
    for _ in range(1500):
        with suppress(TooOften):
            limit.count("web-01", START + timedelta(**after))
            passed += 1
    return passed


def test_a_burst_of_1000_passes_and_then_60_a_minute():
    limit = RateLimit(PER_MINUTE)
    assert [passing(limit), passing(limit, minutes=1), passing(limit, days=1)] == [1000, 60, 1000]


def test_0_turns_it_off():
    assert passing(RateLimit(0)) == 1500


def test_a_clock_set_back_locks_nobody_out():
    limit = RateLimit(PER_MINUTE)
    passing(limit)
    assert passing(limit, days=-1) == 1000


def test_receivers_share_a_machines_allowance(database, monkeypatch):
    monkeypatch.setattr("server_stub.ingest.ratelimit.BURST", 3)
    with Fleet(database) as first, TestClient(create_app(first.app.state.receiver)) as second:
        clients = [first.client, second] * 3
        answers = [each.post(REPORT_PATH, json=report(), headers=bearer(first.agent)) for each in clients]
    assert [answer.status_code for answer in answers] == [201] * 3 + [429] * 3
    assert answers[3].headers["Retry-After"] == "1"


def test_a_flood_is_refused_unparsed_and_no_other_machine_with_it(fleet, monkeypatch):
    monkeypatch.setattr("server_stub.ingest.ratelimit.BURST", 1)
    fleet.send()
    assert fleet.post(b'{"hostname": "WEB-01", not even JSON').status_code == 429
    assert fleet.post(dict(reversed(report().items()))).status_code == 429
    assert fleet.post({"relay": {"hostname": "web-01"}, **report(hostname="other")}).status_code == 201


def test_a_stranger_cannot_use_up_a_machines_allowance(fleet, monkeypatch):
    monkeypatch.setattr("server_stub.ingest.ratelimit.BURST", 2)
    fleet.send()
    stranger = fleet.token("stranger")
    assert [fleet.post(report(), stranger).status_code for _ in range(3)] == [403, 403, 429]
    fleet.send()
