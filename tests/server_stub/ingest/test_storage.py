import copy
from contextlib import closing
from dataclasses import replace
from datetime import timedelta

import pytest
from sqlalchemy import event, text

from protocol import Report
from server_stub.fleet.machines import delete_machine
from server_stub.fleet.tokens import hash_secret, token_with
from server_stub.ingest.storing import store_batch
from server_stub.ingest.submission import Submission
from server_stub.ingest.writer import Writer
from server_stub.problems import Forbidden
from server_stub.store.schema import open_database
from server_stub.store.tables import bodies, findings, machine_tags, machines, reports
from tests.lab.fleet import checker, report, update
from tests.lab.tools import wait_for

FIFTY = [update(f"package-{number}") for number in range(50)]


@pytest.fixture
def submission(fleet):
    known = {}

    def make(body, key=None, secret=fleet.agent):
        if secret not in known:
            known[secret] = fleet.change(token_with, hash_secret(secret))
        return Submission(Report.model_validate(body), known[secret], fleet.now, key)

    return make


def store_together(database, batch):
    """They arrive while the report before them, which is refused, waits for the lock."""
    writer, first = Writer(database), copy.copy(batch[0])
    first.token = replace(first.token, secret_hash=b"unknown")
    with database.write():
        wait_for(writer.store(first).running, "the writer")
        answers = [writer.store(one) for one in batch]
    return [answer.exception() or answer.result() for answer in answers]


def test_a_body_is_kept_once_and_each_report_keeps_its_own_times(fleet):
    for number, updates in enumerate([FIFTY, FIFTY, [], FIFTY]):
        fleet.send(checker(*updates, duration_ms=number))
        fleet.wait(hours=1)
    assert len(fleet.rows(bodies)) == 2
    kept = [fleet.get(f"/api/v1/reports/{number}") for number in (1, 2, 3, 4)]
    assert [entry["checkers"][0]["duration_ms"] for entry in kept] == [0, 1, 2, 3]
    assert len({entry["timestamp"] for entry in kept}) == 4


def test_rows_carry_the_summary(fleet):
    fleet.send(checker(update(), update("a", type="security"), update("b", priority="critical"), error="x"))
    for table in machines, reports:
        [row] = fleet.rows(table)
        assert (row.total_updates, row.security_updates, row.has_security, row.check_failed) == (3, 2, 1, 1)


def test_deleting_a_machine_leaves_nothing_and_frees_no_id(fleet):
    first = fleet.send(checker(update()), tags=["prod"])
    fleet.change(delete_machine, first["machine_id"])
    assert not any(map(fleet.rows, (machines, machine_tags, reports, bodies, findings)))
    second = fleet.send()
    assert second["machine_id"] > first["machine_id"] and second["report_id"] > first["report_id"]


def test_a_batch_gives_what_one_by_one_would(fleet, submission):
    first, repeat, stranger, other, last = store_together(
        fleet.database,
        [
            submission(report(checker(update())), "one"),
            submission(report(checker(update())), "one"),
            submission(report(), secret=fleet.token("stranger")),
            submission(report(hostname="db-01"), "one"),
            submission(report(), "two"),
        ],
    )
    assert first == repeat and isinstance(stranger, Forbidden)
    assert first.machine_id == last.machine_id != other.machine_id
    assert fleet.get(f"/api/v1/machines/{first.machine_id}")["report"]["id"] == last.report_id
    assert len(fleet.rows(reports)) == 3


def test_waiting_reports_share_one_commit(db, fleet, submission):
    batch = [submission(report(checker(*FIFTY), hostname=f"host-{n}")) for n in range(16)]
    commits = []
    with closing(open_database(db)) as own:
        event.listen(own.engine, "commit", commits.append)
        assert len({receipt.report_id for receipt in store_together(own, batch)}) == 16
    assert len(commits) == 1 + 2  # with the two that made them wait


def test_a_machine_is_described_by_its_latest_report(fleet):
    fleet.send(tags=["a", "b"], os="Debian 11")
    fleet.send(checker(update()), tags=["a", "b"], os="Debian 11")
    assert [row.tag for row in fleet.rows(machine_tags)] == ["a", "b"]
    fleet.send(hostname="WEB-01", tags=["c"], agent_version="2")
    [row] = fleet.rows(machines)
    assert (row.hostname, row.tags, row.os, row.agent_version) == ("WEB-01", ["c"], None, "2")
    assert [row.tag for row in fleet.rows(machine_tags)] == ["c"]


def test_a_report_that_cannot_be_stored_fails_alone(fleet, submission):
    good, broken = submission(report()), submission(report(hostname="broken"))
    broken.summary["total_updates"] = None
    assert isinstance(store_together(fleet.database, [broken, good])[0], Exception)
    assert [machine["hostname"] for machine in fleet.machines()] == ["web-01"]


def test_a_repeated_report_takes_at_most_300_bytes(fleet, submission):
    def size_after(hours):
        for _ in range(hours):
            now = fleet.wait(hours=1)
            batch = [
                submission({**body, "timestamp": now - timedelta(seconds=1)}, str(now)) for body in hosts
            ]
            fleet.change(store_batch, batch)
        with fleet.database.read() as connection:
            if fleet.database.path:
                return connection.scalar(
                    text("SELECT page_count * page_size FROM pragma_page_count, pragma_page_size")
                )
            return connection.scalar(text("SELECT pg_total_relation_size('reports')"))

    hosts = [report(checker(*FIFTY[:5], duration_ms=412), hostname=f"host-{number}") for number in range(50)]
    before = size_after(1)
    assert (size_after(60) - before) / (60 * len(hosts)) <= 300
