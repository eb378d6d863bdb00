"""A database of each released format opens whole."""

import json
import signal
import sqlite3
import subprocess
import sys
from contextlib import closing, contextmanager
from datetime import datetime, timedelta
from pathlib import Path

import psycopg
import pytest
from sqlalchemy import inspect, text

from server_stub.alerts.job import Alerting
from server_stub.findings.job import catch_up
from server_stub.store.schema import open_database
from server_stub.store.tables import findings
from tests.lab.alerts import Inbox
from tests.lab.fleet import Fleet
from tests.lab.receiver import run_receiver
from tests.lab.web import Reply, WebServer

FORMATS = sorted((Path(__file__).parents[2] / "fixtures").glob("format-*"))
FORMAT_2 = FORMATS[1]
each_format = pytest.mark.parametrize("folder", FORMATS, ids=lambda folder: folder.name)


def restore(folder, db):
    if db.startswith("postgresql"):
        with psycopg.connect(db) as connection:
            connection.execute((folder / "postgresql.sql").read_text())
    else:
        with closing(sqlite3.connect(db)) as connection:
            connection.executescript((folder / "sqlite.sql").read_text())


def as_released(answer, released):
    """The answer without the fields that later releases have added."""
    if isinstance(released, dict):
        return {key: as_released(answer[key], value) for key, value in released.items()}
    if isinstance(released, list):
        return [as_released(*pair) for pair in zip(answer, released, strict=True)]
    return answer


@contextmanager
def upgraded(folder, db):
    """The fleet, once the receiver has matched its packages anew, and what the release had answered."""
    expected = json.loads((folder / "expected.json").read_text())
    with closing(open_database(db)) as database:
        fleet = Fleet(database)
        fleet.now = datetime.fromisoformat(expected["now"])
        fleet.agent, fleet.reader = expected["secrets"]["agent"], expected["secrets"]["admin"]
        catch_up(database, lambda: fleet.now)
        with fleet.client:
            yield fleet, expected


def assert_whole(fleet, expected):
    for path, released in expected["answers"].items():
        assert as_released(fleet.get(path), released) == released, path


@each_format
def test_everything_in_it_is_still_there(folder, db):
    restore(folder, db)
    with upgraded(folder, db) as (fleet, expected), WebServer(lambda _: Reply()) as hook:
        secrets = expected["secrets"]
        assert_whole(fleet, expected)
        assert fleet.ask("/api/v1/exports/1/history/latest/output").text == expected["export"]
        badge = fleet.client.get(secrets["badge"]).text
        assert ("1 exploited" if folder == FORMAT_2 else "1 security") in badge
        cookie = {"Cookie": f"update_receiver_session={secrets['cookie']}"}
        assert "DB-01" in fleet.client.get("/", headers=cookie).text
        for machine in fleet.machines():
            has_hint = "sudo apt upgrade" in fleet.ask(f"/api/v1/machines/{machine['id']}").text
            page = fleet.client.get(f"/machines/{machine['id']}", headers=cookie).text
            assert ("sudo apt upgrade" in page) == has_hint

        repeat = expected["repeat"]
        assert fleet.post(repeat["report"], key="released").json() == repeat["receipt"]
        assert fleet.send(hostname="new") == {"status": "ok", "report_id": 5, "machine_id": 3}

        alerting = Alerting([f"json://127.0.0.1:{hook.server_port}"], timedelta(0), None, "")
        for _ in range(2):
            alerting.tick(fleet.app.state.receiver)
        [waiting] = hook.requests  # and none for what had been told
        assert {"format-1": b"libssl3", "format-2": b"openssl 3.0.2-2"}[folder.name] in waiting.body


def schema_of(db):
    """All that the database says of its tables, but for the order of their columns."""
    with closing(open_database(db, create=True)) as database, database.read() as connection:
        tables, facts = inspect(connection), set()
        for name in tables.get_table_names():
            columns = [
                {**one, "type": one["type"].compile(connection.dialect)} for one in tables.get_columns(name)
            ]
            key = tables.get_pk_constraint(name)["constrained_columns"]
            facts |= {f"{name}: {one}" for one in (*columns, key, *tables.get_foreign_keys(name))}
        if not database.path:
            indexes = "SELECT indexdef FROM pg_indexes WHERE schemaname = 'public' AND indexname !~ '_pk'"
            return facts | set(connection.scalars(text(indexes)))
        marks = (
            "SELECT name || (sql LIKE '%AUTOINCREMENT%') || (sql LIKE '%WITHOUT ROWID%') FROM sqlite_master"
        )
        indexes = "SELECT sql FROM sqlite_master WHERE type = 'index'"
        return facts | {*connection.scalars(text(marks)), *connection.scalars(text(indexes))}


@each_format
def test_an_upgraded_database_has_the_tables_of_a_new_one(folder, db, tmp_path, request):
    restore(folder, db)
    postgres = db.startswith("postgresql") and request.getfixturevalue("postgres")
    new = schema_of(postgres.new_database() if postgres else str(tmp_path / "new.db"))
    assert schema_of(db) == new and len(new) > 300


def test_the_upgrade_repeats_no_alert_and_ends_no_finding(db, monkeypatch):
    restore(FORMAT_2, db)
    with upgraded(FORMAT_2, db) as (fleet, expected):
        inbox, last = Inbox(fleet, monkeypatch), expected["repeat"]["report"]
        assert inbox.titles() == ["New security updates on web-01"]  # the unsent one
        before = [(row.id, row.first_seen_at) for row in fleet.rows(findings) if not row.resolved_at]
        for _ in range(3):
            inbox.tick(hours=2)
            fleet.send(*last["checkers"], system=last["system"], tags=last["tags"])
            assert inbox.titles() == []
        assert [(row.id, row.first_seen_at) for row in fleet.rows(findings) if not row.resolved_at] == before
        assert fleet.get("/api/v1/machines/1")["exploited"]


KILLED = """
import os, signal, sys
from sqlalchemy import Engine, event
from server_stub.store.schema import open_database

@event.listens_for(Engine, "after_cursor_execute")
def die(connection, cursor, statement, *_):
    if sys.argv[2] in statement:
        os.kill(os.getpid(), signal.SIGKILL)

open_database(sys.argv[1])
"""


@pytest.mark.system
@each_format
def test_an_upgrade_that_is_killed_loses_nothing(folder, db):
    restore(folder, db)
    for statement in "DROP TABLE inventories", "INSERT INTO findings", "DROP TABLE alert_flaws":
        assert subprocess.run([sys.executable, "-c", KILLED, db, statement]).returncode == -signal.SIGKILL
    with upgraded(folder, db) as (fleet, expected):
        assert_whole(fleet, expected)


@each_format
@pytest.mark.parametrize("kind", ["sqlite", "postgresql"])
def test_an_upgrade_on_a_full_disk_loses_nothing(folder, kind, small_disk, request):
    postgres = kind == "postgresql" and request.getfixturevalue("postgres")
    db = postgres.new_database(small_disk.folder) if postgres else str(small_disk.folder / "db")
    restore(folder, db)
    for room in 0, 64 * 1024:
        small_disk.fill(but=room)
        refused = run_receiver(db, "status")
        assert refused.returncode != 0 and "Traceback" not in refused.stderr
        assert "disk is full" in refused.stderr or "No space left" in refused.stderr
    small_disk.clear()
    with upgraded(folder, db) as (fleet, expected):
        assert_whole(fleet, expected)
    if postgres:
        postgres.drop_database(db)
