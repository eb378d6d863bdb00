"""Two processes on one database."""

import json
import random
from contextlib import ExitStack

import pytest

from server_stub.clock import system_clock
from tests.lab.fleet import checker, report, update
from tests.lab.load import drive, request
from tests.lab.receiver import ReceiverProcess


@pytest.fixture(scope="module", params=["sqlite", "postgresql"])
def pair(system_test, request, tmp_path_factory):
    """They start at the same moment on an empty database, so both find it in need of its tables."""
    folder = tmp_path_factory.mktemp("pair")
    db = folder / "db" if request.param == "sqlite" else request.getfixturevalue("postgres").new_database()
    with ExitStack() as stack:
        both = [ReceiverProcess(folder / name, db=db).launch() for name in "ab"]
        for receiver in both:
            stack.callback(receiver.stop)
        yield [receiver.await_ready() for receiver in both]


@pytest.fixture(scope="module")
def secret(pair):
    return pair[0].token()


def at_once(pair, requests):
    answers = list(drive([receiver.port for receiver in pair] * 8, enumerate(requests)))
    assert [status for _, status, _ in answers] == [201] * len(requests), [
        each.log.read_text() for each in pair
    ]
    return [json.loads(body) for _, _, body in answers]


def fresh(hostname, *updates):
    return report(checker(*updates), hostname=hostname, timestamp=system_clock())


def stored(pair, receipt):
    return pair[1].get(f"/api/v1/machines/{receipt['machine_id']}/reports")["page"]["total"]


def test_sixteen_first_reports_make_one_machine(pair, secret):
    for attempt in range(10):
        spellings = [f"new-{attempt}", f"NEW-{attempt}"] * 8
        receipts = at_once(pair, [request(secret, fresh(hostname, update())) for hostname in spellings])
        assert len({receipt["machine_id"] for receipt in receipts}) == 1
        assert len({receipt["report_id"] for receipt in receipts}) == stored(pair, receipts[0]) == 16


def test_one_key_at_once_makes_one_report(pair, secret):
    for attempt in range(10):
        receipts = at_once(pair, [request(secret, fresh(f"keyed-{attempt // 2}"), f"key-{attempt}")] * 16)
        assert receipts == [receipts[0]] * 16
        assert stored(pair, receipts[0]) == 1 + attempt % 2


def test_overlapping_batches_of_new_and_known_machines_do_not_deadlock(pair, secret):
    chance = random.Random(4)
    hostnames = [f"mixed-{number // 8 + chance.randrange(6)}" for number in range(400)]
    receipts = at_once(
        pair, [request(secret, fresh(name, update(chance.choice("abc")))) for name in hostnames]
    )
    assert len({receipt["machine_id"] for receipt in receipts}) == len(set(hostnames))


def test_both_start_and_serve_without_a_complaint(pair):
    levels = {line.split()[2] for receiver in pair for line in receiver.log.read_text().splitlines()}
    assert levels == {"INFO"}
