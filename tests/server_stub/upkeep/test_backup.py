"""`backup` and `copy-to`."""

import itertools
import json
import shutil
import subprocess
from contextlib import closing

import pytest
from sqlalchemy import MetaData, select, text

from server_stub.clock import system_clock
from server_stub.fleet.machines import delete_machine
from server_stub.fleet.reports import load_report
from server_stub.store.schema import open_database
from server_stub.store.tables import machines, reports
from tests.lab.fleet import checker, report, update
from tests.lab.load import drive, exchange, request
from tests.lab.receiver import RECEIVER, ReceiverProcess, run_receiver

SAMPLES = {
    "INTEGER": 1,
    "BIGINT": 2**62,
    "DOUBLE": 0.1 + 0.2,
    "BOOLEAN": True,
    "TEXT": "tab\t\\N 'é\n",
    "BLOB": bytes(range(256)) * 300,
    "BYTEA": bytes(range(256)) * 300,
    "JSON": {"é\\": [None, 1.5]},
}


def tables_in(connection):
    found = MetaData()
    found.reflect(connection)
    return [table for table in found.sorted_tables if table.name != "alembic_version"]


@pytest.fixture
def full(fleet):
    """A row in every table of every feature, and ids that were handed out but are gone."""
    fleet.send(checker(update(), update("é\x00")), tags=["prod"])
    fleet.send(checker(update(), duration_ms=5), tags=["prod"])
    fleet.change(delete_machine, fleet.send(checker(update()), hostname="gone")["machine_id"])
    with fleet.database.write() as connection:
        for table in tables_in(connection):
            if not connection.execute(select(table)).first():
                row = {each.name: SAMPLES[str(each.type).split()[0]] for each in table.c if each.name != "id"}
                row |= {key.parent.name: 1 for key in table.foreign_keys if key.column.name == "id"}
                hashed = {"id": 1} if table.name in ("fixes", "inventories", "packages", "flaws") else {}
                connection.execute(table.insert().inline(), row | hashed)
    return fleet


def contents(db):
    with closing(open_database(str(db))) as database, database.read() as connection:
        rows = {
            t.name: connection.execute(select(t).order_by(*t.primary_key)).all()
            for t in tables_in(connection)
        }
        if database.path:
            counters = "SELECT name || '_id_seq', seq FROM sqlite_sequence"
        else:
            counters = "SELECT sequencename, last_value FROM pg_sequences"
        return rows, sorted(connection.execute(text(counters)))


@pytest.mark.parametrize("kind", ["sqlite", "postgresql"])
def test_copy_to_carries_every_table_and_counter(db, full, command, kind, request, tmp_path):
    target = tmp_path / "new.db" if kind == "sqlite" else request.getfixturevalue("postgres").new_database()
    command(f"copy-to '{target}'")
    rows, counters = contents(target)
    assert (rows, counters) == contents(db)
    assert all(rows.values()) and ("machines_id_seq", 2) in counters
    assert "already has tokens or machines" in command(f"copy-to '{target}'", 1)
    assert "already has tokens or machines" in command(f"copy-to '{db}'", 1)
    assert contents(target) == (rows, counters)


def test_a_moved_fleet_goes_on_where_it_was(fleet, command, postgres, tmp_path):
    first = fleet.post(report(), key="one").json()
    with ReceiverProcess(tmp_path, db=postgres.new_database()) as receiver:
        command(f"copy-to '{receiver.db}'")
        answers = [exchange(receiver.port, request(fleet.agent, report(), key))[1] for key in ("one", "two")]
    assert list(map(json.loads, answers)) == [first, {**first, "report_id": 2}]


def test_a_copy_that_fails_leaves_the_target_empty(full, command, postgres):
    target = postgres.new_database()
    with closing(open_database(target)) as database, database.write() as connection:
        connection.execute(text("ALTER TABLE reports ADD CHECK (id = 1)"))
    assert "cannot copy reports" in command(f"copy-to '{target}'", 1)
    assert not any(contents(target)[0].values())


def test_a_backup_is_one_private_file_with_everything(db, full, command, tmp_path):
    file = tmp_path / "backups/fleet.db"
    file.parent.mkdir()
    command(f"backup {file}")
    full.send(hostname="later")
    command(f"backup {file}")
    assert [(each, each.stat().st_mode & 0o777) for each in file.parent.iterdir()] == [(file, 0o600)]
    saved = file.read_bytes()
    command(f"copy-to {tmp_path}/restored.db --db {file}")
    assert contents(tmp_path / "restored.db") == contents(db)
    assert file.read_bytes() == saved


def test_a_backup_overwrites_nothing_but_an_unused_backup(fleet, command, tmp_path):
    notes, restored = tmp_path / "notes.txt", tmp_path / "restored.db"
    notes.write_text("mine")
    command(f"backup {restored}")
    command(f"token create new --db {restored}")
    refusals = {notes: "exists", restored: "exists", tmp_path: "is a folder", tmp_path / "no/file": "No such"}
    if fleet.database.path:
        refusals |= {f"{fleet.database.path}{suffix}": "the database itself" for suffix in ("", "-wal")}
    for file, cause in refusals.items():
        assert cause in command(f"backup {file}", 1)
    assert notes.read_text() == "mine"


@pytest.mark.system
def test_a_backup_taken_under_load_restores(db, fleet, tmp_path):
    def numbered(number):
        found = checker(update(f"package-{number}"))
        return report(found, hostname=f"host-{number % 50}", timestamp=system_clock())

    file, before, during, backup = tmp_path / "backup.db", {}, 0, None
    numbers = itertools.takewhile(lambda _: not backup or backup.poll() is None, range(50_000))
    work = ((number, request(fleet.agent, numbered(number))) for number in numbers)
    with ReceiverProcess(tmp_path, "--rate-limit", "0", db=db) as receiver:
        for number, status, body in drive([receiver.port] * 4, work):
            assert status == 201
            if backup:
                during += 1
            else:
                before[json.loads(body)["report_id"]] = number
                backup = len(before) == 100 and subprocess.Popen([RECEIVER, "backup", file, "--db", db])
    assert backup.wait() == 0 and during > 4

    restored = shutil.copy(file, tmp_path / "restored.db")
    with closing(open_database(str(restored))) as database, database.read() as connection:
        assert connection.scalar(text("PRAGMA integrity_check")) == "ok"
        for report_id, number in before.items():
            assert load_report(connection, report_id)["checkers"] == numbered(number)["checkers"]
        latest = dict(connection.execute(select(*reports.c["machine_id", "id"]).order_by(reports.c.id)).all())
        assert dict(connection.execute(select(*machines.c["id", "report_id"])).all()) == latest
    with ReceiverProcess(tmp_path, db=restored) as receiver:
        assert exchange(receiver.port, request(fleet.agent, numbered(0)))[0] == 201
        assert len(receiver.machines()) == 50


def test_a_restore_says_that_revoked_tokens_work_again(fleet, command, tmp_path):
    command(f"backup {tmp_path / 'backup.db'}")
    command("token revoke agent")
    restored = run_receiver(tmp_path / "backup.db", "copy-to", tmp_path / "restored.db")
    assert "revoked or rotated since then works again" in restored.stderr
    assert "revoked" not in run_receiver(tmp_path / "restored.db", "token", "list").stdout
