"""While the database cannot take a report the answer is 503, and afterwards all is well without a restart."""

import threading
from contextlib import closing, contextmanager

import pytest
from sqlalchemy import event, select, text

from server_stub.store.schema import open_database
from server_stub.store.tables import machines, reports
from tests.lab.fleet import Fleet, checker, report, update


@contextmanager
def fleet_on(db):
    with closing(open_database(db, create=True)) as database, Fleet(database) as fleet:
        yield fleet


def post_until_refused(fleet):
    """The number of reports that still fitted, the body that did not, and its answer."""
    for number in range(500):
        body = report(checker(*(update(f"p{number}-{place}") for place in range(50))))
        if (answer := fleet.post(body, key=f"key-{number}")).status_code != 201:
            return number, body, answer
    pytest.fail("the disk never ran out")


@pytest.mark.parametrize("kind", ["sqlite", "postgresql"])
def test_a_full_disk(kind, small_disk, request, caplog):
    postgres = kind == "postgresql" and request.getfixturevalue("postgres")
    db = postgres.new_database(small_disk.folder) if postgres else str(small_disk.folder / "db")
    with fleet_on(db) as fleet:
        fleet.send()
        small_disk.fill()
        fitted, body, answer = post_until_refused(fleet)
        assert answer.status_code == 503
        assert "disk is full" in caplog.text or "No space left" in caplog.text
        assert len(fleet.machines()) == 1
        small_disk.clear()
        assert fleet.post(body, key=f"key-{fitted}").status_code == 201
        assert len(fleet.rows(reports)) == fitted + 2
    if postgres:
        postgres.drop_database(db)


def test_a_lock_that_is_held_too_long(db, monkeypatch):
    monkeypatch.setattr("server_stub.store.database.WAIT_SECONDS", 0.5)
    with fleet_on(db) as fleet:
        fleet.send()
        with fleet.database.write() as connection:
            connection.execute(select(machines).with_for_update()).all()
            answer = fleet.post(report(), key="one")
            assert len(fleet.machines()) == 1
        assert (answer.status_code, answer.headers["Retry-After"]) == (503, "5")
        assert fleet.database.name not in answer.text
        assert fleet.post(report(), key="one").json()["report_id"] == 2


@pytest.mark.parametrize("mode", ["fast", "immediate"])
def test_a_stopped_postgresql(postgres, mode):
    with fleet_on(postgres.new_database()) as fleet:
        fleet.send()
        postgres.stop(mode)
        try:
            answers = [fleet.post(report()), fleet.ask("/api/v1/machines"), fleet.ask("/healthz")]
        finally:
            postgres.start()
        assert [answer.status_code for answer in answers] == [503] * 3
        fleet.send()
        assert len(fleet.rows(reports)) == 2


def test_a_read_only_postgresql(postgres):
    def set_read_only(value):
        with fleet.database.connect() as connection:
            connection.execute(text("SET TRANSACTION READ WRITE"))
            name = fleet.database.engine.url.database
            connection.execute(text(f"ALTER DATABASE {name} SET default_transaction_read_only = {value}"))
            connection.commit()
        fleet.database.engine.dispose()

    with fleet_on(postgres.new_database()) as fleet:
        set_read_only("on")
        assert fleet.post(report()).status_code == 503
        set_read_only("off")
        fleet.send()


def test_a_postgresql_that_would_not_flush_is_told_to(postgres):
    hasty = f"{postgres.new_database()}&options=-csynchronous_commit%3Doff"
    with closing(open_database(hasty)) as database, database.write() as connection:
        assert connection.scalar(text("SHOW synchronous_commit")) == "on"


@pytest.mark.parametrize("moment", ["checkout", "commit"])
def test_a_database_that_hangs(fleet, monkeypatch, moment):
    answering = threading.Event()
    event.listen(fleet.database.engine, moment, lambda *_: answering.wait(60))
    with monkeypatch.context() as patch:
        patch.setattr("server_stub.ingest.intake.ANSWER_SECONDS", 0.2)
        status = fleet.post(report(), key="one").status_code
    answering.set()
    assert status == 503
    assert fleet.post(report(), key="one").status_code == 201
    assert len(fleet.rows(reports)) == 1
