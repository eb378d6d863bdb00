"""2,000 machines that all differ and drift, with containers and a project, and feeds of the real sizes."""

import json
import shutil
import statistics
import time
import uuid
from collections.abc import Iterator
from contextlib import closing
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

from benchmarks.figure import Figure
from benchmarks.ingest import seconds
from benchmarks.reader import Reader
from server_stub.clock import system_clock
from server_stub.findings.needs import is_behind
from server_stub.store.schema import open_database
from tests.lab import feeds, large_feeds
from tests.lab.drifting_fleet import machine_report
from tests.lab.load import peak_megabytes, request
from tests.lab.postgres import Postgres
from tests.lab.receiver import ReceiverProcess, run_receiver

SMALL, LARGE = 200, 2000
AT_ONCE = 24
ROUNDS = 5
FEEDS = "kev", "epss", "debian", "alpine", "npm"
PAGES = (
    *("/", "/?tag=prod", "/?q=web-7", "/?q=ssl", "/?status=exploited", "/machines/77", "/updates"),
    *("/packages/curl", "/packages/linux"),
)
QUERIES = "/api/v1/queries/"


def _day(receiver: Any, secret: str, size: int, day: int) -> float:
    """The seconds until every machine's report is taken, without a 503, and all is matched."""
    bodies = (json.dumps(machine_report(number, day, system_clock())).encode() for number in range(size))
    requests = [request(secret, body, uuid.uuid4()) for body in bodies]
    start = time.perf_counter()
    seconds(receiver.port, requests, AT_ONCE)
    with closing(open_database(receiver.db)) as database:
        while True:
            with database.read() as connection:
                if not is_behind(connection):
                    return time.perf_counter() - start
            time.sleep(0.1)


def _flaws_of(reader: Reader, package: str) -> list[str]:
    cves: list[str] = json.loads(reader.get(f"{QUERIES}patch_first/run?package={package}"))["items"][0][
        "cves"
    ]
    return cves


def _flaw_of_all(reader: Reader) -> str:
    """The page of one that every machine has."""
    pages = (f"/flaws/{cve}" for cve in _flaws_of(reader, "linux"))
    return next(page for page in pages if b"have it, 0 unknown, 0 do not" in reader.get(page))


def _reading(reader: Reader) -> dict[str, float]:
    queries = (
        *(f"{key}/run" for key in ("patch_first", "findings", "pending_updates", "machine_status")),
        *(f"{key}/run" for key in ("time_to_patch", "status_trend")),
        "patch_first/run?tag=prod",
        "overdue/run?within_days=30",
        f"overdue/run?within_days=30&cve={_flaws_of(reader, 'curl')[0]}",
        *(f"vulnerability/run?id={_flaws_of(reader, package)[0]}" for package in ("curl", "linux")),
        "installed/run?name=openssl",
        "installed/run?name=libssh*&version=*deb12u12",
    )
    paths = (
        *PAGES,
        f"/flaws/{_flaws_of(reader, 'curl')[0]}",
        _flaw_of_all(reader),
        *(QUERIES + query for query in queries),
    )
    return {path: statistics.median(reader.milliseconds(path) for _ in range(ROUNDS)) for path in paths}


def _new_in_kev(receiver: Any, reader: Reader, kev: Path) -> Figure:
    """From the start of the import. Every machine's kernel has the flaw."""
    cve = _flaws_of(reader, "linux")[-1]
    kev.write_bytes(
        feeds.kev(cve, *(one["cveID"] for one in json.loads(kev.read_bytes())["vulnerabilities"]))
    )
    start = time.perf_counter()
    receiver.run("feeds", "import", "kev", str(kev))
    shown = json.loads(reader.get(f"{QUERIES}findings/run?cve={cve}&exploited=true&size=1"))
    taken = time.perf_counter() - start
    assert shown["page"]["total"] > LARGE / 4 and not any(
        "Matching" in one for one in shown.get("warnings", ())
    )
    return Figure("a new KEV entry, until every machine shows it", taken, "s", at_most=5)


def _on_postgresql(folder: Path, db: Path) -> Iterator[Figure]:
    """A copy. The bounds are wider, and there to show a plan that has gone wrong."""
    with Postgres() as server:
        run_receiver(db, "copy-to", url := server.new_database()).check_returncode()
        with ReceiverProcess(folder, db=url) as receiver:
            for path, taken in _reading(Reader(receiver)).items():
                yield Figure(
                    f"PostgreSQL, {path}", taken, "ms", at_most=2500 if path.startswith(QUERIES) else 1000
                )


def measure() -> Iterator[Figure]:
    # /tmp is often in memory, where a flush to disk costs nothing.
    with TemporaryDirectory(dir="/var/tmp") as name:
        folder = Path(name)
        with ReceiverProcess(folder / "no-feeds") as receiver:
            without_feeds = _day(receiver, receiver.token(), LARGE, 0)
        files = large_feeds.write_all(folder, names=FEEDS)
        for feed, file in files.items():
            run_receiver(folder / "feeds.db", "feeds", "import", feed, file).check_returncode()
        costs = []
        for size in SMALL, LARGE:
            with ReceiverProcess(
                folder, db=shutil.copy(folder / "feeds.db", folder / f"{size}.db")
            ) as receiver:
                secret, reader = receiver.token(), Reader(receiver)
                first, second = (_day(receiver, secret, size, day) for day in (0, 1))
                times = _reading(reader)
                costs.append((second, sum(times.values()) / 1000))
                if size == LARGE:
                    yield Figure("the first day, against no feeds", first, "s", without_feeds, at_most=3)
                    for path, taken in times.items():
                        yield Figure(path, taken, "ms", at_most=1000 if path.startswith(QUERIES) else 200)
                    yield _new_in_kev(receiver, reader, files["kev"])
                    yield Figure("peak memory", peak_megabytes(receiver.process.pid), "MB", at_most=150)
        yield Figure("the database", (folder / f"{LARGE}.db").stat().st_size / 1e6, "MB")
        yield from _on_postgresql(folder, folder / f"{LARGE}.db")
        for work, small, large in zip(("the second day", "reading all of these"), *costs, strict=True):
            yield Figure(f"{work}, against {SMALL} machines", large, "s", small, at_most=12)
