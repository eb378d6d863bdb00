"""Flaws in 10,000 machines of 1,000 packages in 500 variants, with made feeds of the real sizes."""

import itertools
import json
import random
import statistics
import time
import uuid
from collections.abc import Iterator
from contextlib import closing
from functools import cache
from http.client import HTTPConnection
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

from benchmarks.figure import Figure
from benchmarks.ingest import seconds, validating_only
from server_stub.clock import system_clock
from server_stub.fleet.sessions import sign_in_link
from server_stub.fleet.tokens import create_token
from server_stub.store.schema import open_database
from tests.lab.flaws import DEBIAN, apt, deb
from tests.lab.fleet import report
from tests.lab.large_feeds import PACKAGES, STEPS, debian_version, write_all
from tests.lab.load import peak_megabytes, request
from tests.lab.receiver import ReceiverProcess

MACHINES, VARIANTS, INSTALLED, PENDING = 10_000, 500, 1000, 50
AT_ONCE = 1000
ROUNDS = 5
PAGES = ("/", "/?tag=prod", "/?q=web-7", "/?q=openssl", "/?q=nothing", "/machines/77", "/updates")


@cache
def _checker(variant: int, patched: bool = False) -> Any:
    """Two binary packages of each source. The sources with the most flaws are the likeliest to wait."""
    pick = random.Random(variant)
    sources = [*PACKAGES[:400], *pick.sample(PACKAGES[400:], INSTALLED // 2 - 400)]
    steps = dict.fromkeys(sources, STEPS)
    waiting = pick.sample(sources[:100], PENDING // 2)
    steps |= {source: pick.randrange(STEPS - 3, STEPS) for source in waiting}
    steps |= dict.fromkeys(waiting[: 3 * patched], STEPS)
    kernel = debian_version("linux", pick.randrange(STEPS - 3, STEPS))
    installed = [("linux-image-6.1.0-9-amd64", kernel, "linux", "", "kernel,running")]
    updates = [deb("linux-image-amd64", kernel, debian_version("linux", STEPS), "linux", type="security")]
    for source, step in steps.items():
        for name in source, f"{source}-common":
            installed.append((name, debian_version(source, step), source, "", ""))
            if step < STEPS:
                versions = debian_version(source, step), debian_version(source, STEPS)
                updates.append(deb(name, *versions, source, type="security", source="bookworm-security"))
    return apt(*updates, installed=installed)


def _requests(secret: str, numbers: range, patching: int = -1) -> list[bytes]:
    """Each machine whose number ends in `patching` has installed a few updates."""
    bodies = (
        report(
            _checker(number % VARIANTS, number % 10 == patching),
            hostname=f"web-{number}",
            timestamp=system_clock(),
            system=DEBIAN,
            tags=["prod" if number % 3 else "staging"],
        )
        for number in numbers
    )
    return [request(secret, json.dumps(body).encode(), uuid.uuid4()) for body in bodies]


def _reader(receiver: Any) -> dict[str, str]:
    with closing(open_database(receiver.db)) as database, database.write() as connection:
        secret = create_token(connection, "reader", "read", system_clock())
        link = sign_in_link(connection, "", secret, system_clock())
    with closing(HTTPConnection("127.0.0.1", receiver.port)) as http:
        http.request("GET", link)
        cookie = http.getresponse().headers["Set-Cookie"].partition(";")[0]
    return {"Authorization": f"Bearer {secret}", "Cookie": cookie}


def _ask(receiver: Any, headers: dict[str, str], path: str) -> tuple[float, bytes]:
    with closing(HTTPConnection("127.0.0.1", receiver.port)) as http:
        start = time.perf_counter()
        http.request("GET", path, headers=headers)
        answer = http.getresponse()
        body = answer.read()
        assert answer.status in (200, 303), body
        return (time.perf_counter() - start) * 1000, body


def _reading(receiver: Any) -> Iterator[Figure]:
    headers = _reader(receiver)
    first = json.loads(_ask(receiver, headers, "/api/v1/queries/patch_first/run")[1])["items"]
    assert first[0]["exploited"] and first[0]["machines"] > 100
    [kernel] = (row for row in first if row["package"] == "linux")
    common = next(row for row in first if row is not kernel)
    queries = (
        "patch_first/run",
        "patch_first/run?tag=prod",
        f"vulnerability/run?id={common['cves'][0]}",
        f"vulnerability/run?id={kernel['cves'][0]}",
        "installed/run?name=openssl",
        "installed/run?name=libssh*&version=*deb12u12",
    )
    _ask(receiver, headers, "/updates")  # which waits until the packages are counted
    for path in *PAGES, *(f"/api/v1/queries/{query}" for query in queries):
        taken = statistics.median(_ask(receiver, headers, path)[0] for _ in range(ROUNDS))
        yield Figure(path, taken, "ms", at_most=100 if path in PAGES else 1000)


def _ingest(receiver: Any, secret: str, baseline: int) -> Iterator[Figure]:
    rounds = []
    for patching in range(ROUNDS):
        requests = _requests(secret, range(patching * AT_ONCE, (patching + 1) * AT_ONCE), patching)
        rounds.append([AT_ONCE / seconds(port, requests) for port in (receiver.port, baseline)])
    durable, validated = map(statistics.median, zip(*rounds, strict=True))
    yield Figure("durable reports with inventories", durable, "a second", validated, at_least=0.25)
    yield Figure("receiver's peak memory", peak_megabytes(receiver.process.pid), "MB", at_most=150)

    def size() -> int:
        receiver.restart()  # which moves the write-ahead log into the file
        with closing(open_database(receiver.db)) as database, database.read() as connection:
            pragmas = ("page_count", "freelist_count", "page_size")
            pages, free, length = (
                connection.exec_driver_sql(f"PRAGMA {one}").scalar_one() for one in pragmas
            )
        return int((pages - free) * length)

    before, repeats = size(), _requests(secret, range(MACHINES - 2 * AT_ONCE, MACHINES))
    seconds(receiver.port, repeats)
    yield Figure("disk for a repeated report", (size() - before) / len(repeats), "bytes", at_most=300)


def measure() -> Iterator[Figure]:
    with (
        TemporaryDirectory(dir="/var/tmp") as folder,
        validating_only() as baseline,
        ReceiverProcess(Path(folder, "receiver")) as receiver,
    ):
        secret = receiver.token()
        for start, stop in itertools.pairwise(range(0, MACHINES + 1, AT_ONCE)):
            seconds(receiver.port, _requests(secret, range(start, stop)))
        for name, file in write_all(folder, names=("kev", "epss", "debian")).items():
            receiver.run("feeds", "import", name, str(file))
        yield from _reading(receiver)
        yield from _ingest(receiver, secret, baseline)
