"""A database of each released format opens whole."""

import json
import sqlite3
from contextlib import closing
from datetime import datetime, timedelta
from pathlib import Path

import psycopg
import pytest

from server_stub.alerts.job import Alerting
from server_stub.store.schema import open_database
from tests.lab.fleet import Fleet
from tests.lab.web import Reply, WebServer

FORMATS = sorted((Path(__file__).parents[2] / "fixtures").glob("format-*"))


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


@pytest.mark.parametrize("folder", FORMATS, ids=lambda folder: folder.name)
def test_everything_in_it_is_still_there(folder, db):
    expected = json.loads((folder / "expected.json").read_text())
    secrets = expected["secrets"]
    restore(folder, db)
    with closing(open_database(db)) as database:
        fleet = Fleet(database)
        fleet.now, fleet.agent, fleet.reader = (
            datetime.fromisoformat(expected["now"]),
            secrets["agent"],
            secrets["admin"],
        )
        with fleet.client, WebServer(lambda _: Reply()) as hook:
            for path, released in expected["answers"].items():
                assert as_released(fleet.get(path), released) == released, path
            assert fleet.ask("/api/v1/exports/1/history/latest/output").text == expected["export"]
            assert "1 security" in fleet.client.get(secrets["badge"]).text
            cookie = {"Cookie": f"update_receiver_session={secrets['cookie']}"}
            assert "DB-01" in fleet.client.get("/", headers=cookie).text

            repeat = expected["repeat"]
            assert fleet.post(repeat["report"], key="released").json() == repeat["receipt"]
            assert fleet.send(hostname="new") == {"status": "ok", "report_id": 5, "machine_id": 3}

            alerting = Alerting([f"json://127.0.0.1:{hook.server_port}"], timedelta(0), None, "")
            for _ in range(2):
                alerting.tick(fleet.app.state.receiver)
            [waiting] = hook.requests  # and none for what had been told
            assert b"libssl3" in waiting.body
