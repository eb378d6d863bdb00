"""Senders that misbehave, against a real process, while another machine goes on reporting."""

import gzip
import itertools
import json
import select
import time
from collections import Counter
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, suppress

import pytest

from protocol import MAX_BODY_BYTES
from server_stub.ingest.ratelimit import BURST
from server_stub.web.connection import PATIENCE_SECONDS, SLOWEST_BODY
from tests.lab.fleet import checker, report, update
from tests.lab.load import answer, connect, drive, exchange, head, peak_megabytes, request
from tests.lab.receiver import ReceiverProcess

VALID = json.dumps(report(hostname="patient")).encode()
OPENING = json.dumps(report(checkers=None))[:-5].encode()  # up to the value of `checkers`


@pytest.fixture(scope="module")
def receiver(system_test, tmp_path_factory):
    with ReceiverProcess(tmp_path_factory.mktemp("limits")) as running:
        running.secret = running.token()
        yield running


@pytest.fixture(autouse=True)
def bystander(receiver, request):
    """Reports throughout each test. Afterwards the receiver must have stayed small and calm."""
    statuses, over = [], []
    body = json.dumps(report(hostname=request.node.name)).encode()

    def keep_reporting():
        while not (over and statuses):
            statuses.append(exchange(receiver.port, head(receiver.secret, len(body)) + body)[0])
            time.sleep(0.1)

    with ThreadPoolExecutor(1) as pool:
        reporting = pool.submit(keep_reporting)
        yield
        over.append(True)
        reporting.result()
    assert set(statuses) == {201}
    assert peak_megabytes(receiver.process.pid) < 200
    assert "Traceback" not in receiver.log.read_text()


def statuses_at_once(receiver, data, count=8):
    with ThreadPoolExecutor(count) as pool:
        return {status for status, _ in pool.map(exchange, [receiver.port] * count, [data] * count)}


def filled(start, item, end):
    """A body of nearly 8 MiB."""
    return start + b",".join([item] * ((MAX_BODY_BYTES - 1000) // (len(item) + 1))) + end


def test_without_a_valid_token_the_body_is_not_waited_for(receiver):
    for secret, status in ("", 401), ("ua_unknown", 401), (receiver.read_token, 403):
        for extra in [], ["Expect: 100-continue"]:
            assert exchange(receiver.port, head(secret, 1000, *extra))[0] == status


def test_a_declared_length_over_the_limit_is_refused_unread(receiver):
    for length in MAX_BODY_BYTES + 1, 2**63, "0" * 5000 + "9999999":
        assert exchange(receiver.port, head(receiver.secret, length))[0] == 413


def test_a_chunked_body_is_refused_at_the_limit_before_it_ends(receiver):
    chunks = (b"10000\r\n" + b" " * 0x10000 + b"\r\n") * 129
    assert statuses_at_once(receiver, head(receiver.secret) + chunks, 12) == {413}


def test_a_compressed_body_is_refused_at_the_limit(receiver):
    bomb = request(receiver.secret, gzip.compress(bytes(200_000_000), 1), None, "Content-Encoding: gzip")
    assert statuses_at_once(receiver, bomb, 12) == {413}


@pytest.mark.parametrize(
    "body",
    [
        lambda: b"[" * MAX_BODY_BYTES,
        lambda: b'{"a":' * 100_000,
        lambda: filled(b'{"junk":[', b"[]", b"]}"),
        lambda: filled(OPENING + b"[", b"0", b"]}"),
        lambda: OPENING + b"[" + b",".join([b"0"] * 690_000) + b"]}",
        lambda: json.dumps(report(checkers=[checker(*[{}] * 1000)] * 100)).encode(),
        lambda: json.dumps(report(checkers=[checker(*[{"name": "\ud800"}] * 100_000)])).encode(),
    ],
    ids=["arrays", "objects", "junk", "numbers", "bad checkers", "bad updates", "surrogates"],
)
def test_a_body_that_is_costly_to_parse_is_refused(receiver, body):
    body = body()
    assert statuses_at_once(receiver, request(receiver.secret, body), 4) == {422}


def test_other_routes_take_only_small_bodies(receiver):
    start = b"POST /login HTTP/1.1\r\nHost: lab\r\nContent-Type: application/x-www-form-urlencoded\r\n"
    assert exchange(receiver.port, start + b"Content-Length: 9999999\r\n\r\n" + b"a" * 70_000)[0] == 413


def test_endless_headers_are_cut_off(receiver):
    start = b"GET /healthz HTTP/1.1\r\n"
    assert exchange(receiver.port, start + b"Cookie: " + b"a" * 66_000)[0] == 431
    assert exchange(receiver.port, start + b"a: b\r\n" * 200)[0] == 400
    assert exchange(receiver.port, (start + b"\r\n") * 200)[0] == 400


def test_slow_senders_are_dropped_and_a_slow_link_is_not(receiver):
    seconds = PATIENCE_SECONDS + 3
    steady = b" " * 2 * SLOWEST_BODY
    senders = {  # what each sends first, and then every second
        "silent": (b"", b""),
        "headers": (b"POST /api/v1/report HTTP/1.1\r\nSlow: ", b"a"),
        "stalled": (head(receiver.secret, MAX_BODY_BYTES) + b" " * 1_000_000, b""),
        "dripping": (head(receiver.secret, 1000), b" "),
        "refused": (head("ua_unknown", MAX_BODY_BYTES), steady),
        "slow link": (head(receiver.secret, len(VALID) + seconds * len(steady)), steady),
    }
    with ExitStack() as stack:
        lines = {name: stack.enter_context(connect(receiver.port)) for name in senders}
        for name, (first, _) in senders.items():
            lines[name].sendall(first)
        assert answer(lines["refused"])[0] == 401
        for _ in range(seconds):
            time.sleep(1)
            for name, (_, more) in senders.items():
                if not select.select([lines[name]], [], [], 0)[0]:
                    lines[name].sendall(more)
        lines["slow link"].sendall(VALID)
        statuses = {name: answer(lines[name])[0] for name in ("headers", "stalled", "dripping", "slow link")}
        assert statuses == {"headers": 408, "stalled": 408, "dripping": 408, "slow link": 201}
        for name in "silent", "refused":
            with suppress(ConnectionResetError):
                assert lines[name].recv(1) == b""


def test_a_crowd_of_idle_connections_is_thinned_out(receiver):
    with ExitStack() as stack:
        crowd = [stack.enter_context(connect(receiver.port)) for _ in range(600)]
        assert exchange(receiver.port, request(receiver.secret, VALID))[0] == 201
        assert crowd[0].recv(1) == b""


def test_a_flood_from_one_machine_is_cut_to_its_allowance(receiver):
    body = report(checker(*(update(f"p{number}") for number in range(50))), hostname="flood")
    flood = enumerate(itertools.repeat(request(receiver.secret, body), 2500))
    started = time.monotonic()
    statuses = Counter(status for _, status, _ in drive([receiver.port] * 64, flood))
    assert set(statuses) == {201, 429}
    assert BURST <= statuses[201] <= BURST + time.monotonic() - started + 1
