"""The proof of 400 days at 2,000 machines. Each installs a security fix a day, and two other updates."""

import statistics
import tempfile
from collections.abc import Iterator
from contextlib import closing
from datetime import timedelta

from sqlalchemy import Connection

from benchmarks.figure import Figure
from benchmarks.reader import Reader
from server_stub.clock import system_clock
from server_stub.store.schema import open_database
from server_stub.store.tables import flaw_lists, patches
from tests.lab.large_fleet import fill
from tests.lab.receiver import ReceiverProcess

MACHINES, DAYS, KEEP = 2000, 400, 90
FILTERS = "", "tag=prod", "cve=CVE-2026-1200", "hostname=web-7", "package=lib7", "on_time=false"


def _write_day(connection: Connection, days_ago: int) -> None:
    """Straight into the table, since 3.2 million reports would take hours."""
    fixed = system_clock() - timedelta(days=days_ago, hours=1)
    connection.execute(flaw_lists.insert(), {"id": days_ago, "names": [f"CVE-2026-{1000 + days_ago}"] * 5})
    same = {"checker": "apt", "place": "", "from_version": "1.0-1", "to_version": "1.0-2", "fixed_at": fixed}
    same |= {"flaw_list_id": days_ago, "first_seen_at": fixed - timedelta(days=2)}
    rows = [
        {
            **dict.fromkeys(("hostname", "hostname_key"), f"web-{number}"),
            "machine_id": number + 1,
            "tags": ["web", "prod" if number % 3 else "staging"],
            "package": f"lib{(days_ago + other) % 300}",
            "due_at": None if other else fixed + timedelta(days=number % 20 - 1),
        }
        for number in range(MACHINES)
        for other in range(3 if days_ago < KEEP else 1)
    ]
    connection.execute(patches.insert().values(same), rows)


def measure() -> Iterator[Figure]:
    with tempfile.TemporaryDirectory() as folder:
        with closing(open_database(f"{folder}/receiver.db", create=True)) as database:
            fill(database, MACHINES, system_clock())
            with database.write() as connection:
                for days_ago in reversed(range(DAYS)):
                    _write_day(connection, days_ago)
        with ReceiverProcess(folder) as receiver:
            reader = Reader(receiver)
            for path in (f"/api/v1/queries/patched/run?days={DAYS}&{one}" for one in FILTERS):
                taken = statistics.median(reader.milliseconds(path) for _ in range(5))
                yield Figure(path, taken, "ms", at_most=1000)
