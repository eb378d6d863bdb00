"""What was answered with 201 outlives the process."""

import itertools
import json
import random
import signal

import pytest

from server_stub.fleet.reports import load_report
from server_stub.store.tables import findings, machines, reports
from tests.lab.fleet import checker, report, update
from tests.lab.load import drive, exchange, request
from tests.lab.receiver import ReceiverProcess


def numbered(number):
    """Each of 40 machines changes with every third report."""
    updates = [update(f"package-{number // 120 + place}") for place in range(20)]
    return report(checker(*updates, duration_ms=number), hostname=f"host-{number % 40}")


@pytest.mark.system
def test_every_201_survives_twenty_kills_under_load(db, fleet, tmp_path):
    numbers, chance, receipts = itertools.count(), random.Random(9), {}
    work = ((number, request(fleet.agent, numbered(number), f"key-{number}")) for number in numbers)
    with ReceiverProcess(tmp_path, db=db) as receiver:
        for _ in range(20):
            kill_at = len(receipts) + chance.randrange(20, 80)
            for number, status, body in drive([receiver.port] * 16, work):
                assert status == 201, body
                receipts[number] = json.loads(body)
                if len(receipts) == kill_at:
                    receiver.stop(signal.SIGKILL)
            receiver.start()
        sent = next(numbers)
        assert sent > len(receipts), "no kill cut a report off"
        # As an agent would, for those whose answer it never got.
        for number in sorted(set(range(sent)) - set(receipts)):
            _, body = exchange(receiver.port, request(fleet.agent, numbered(number), f"key-{number}"))
            receipts[number] = json.loads(body)

    assert len(fleet.rows(reports)) == sent
    open_rows = [row for row in fleet.rows(findings) if not row.resolved_at]
    with fleet.database.read() as connection:
        for number, receipt in receipts.items():
            kept = load_report(connection, receipt["report_id"])
            assert (kept["machine_id"], kept["checkers"]) == (
                receipt["machine_id"],
                numbered(number)["checkers"],
            )
        for machine in fleet.rows(machines):
            [current] = load_report(connection, machine.report_id)["checkers"]
            pending = sorted(row.name for row in open_rows if row.machine_id == machine.id)
            assert pending == sorted(listed["name"] for listed in current["updates"])
