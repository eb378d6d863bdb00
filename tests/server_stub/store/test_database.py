import os
import sqlite3
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing
from pathlib import Path

import pytest
from sqlalchemy import text

from protocol import Report
from server_stub.fleet.tokens import hash_secret, token_with
from server_stub.ingest.storing import store_batch
from server_stub.ingest.submission import Submission
from server_stub.problems import Problem
from server_stub.store import location
from server_stub.store.locks import alone
from server_stub.store.schema import open_database
from server_stub.store.tables import reports
from tests.lab.fleet import Fleet, report
from tests.lab.tools import need_root


def test_every_new_file_has_its_indexes_in_one_order_so_that_queries_take_one_plan(sqlite):
    listed = "SELECT name FROM sqlite_master WHERE type = 'index' AND tbl_name = 'findings' ORDER BY rowid"
    with sqlite.read() as connection:
        names = connection.scalars(text(listed)).all()
    assert len(names) > 3 and names == sorted(names)


def test_a_current_database_opens_without_alembic(db, database, monkeypatch):
    monkeypatch.setitem(sys.modules, "alembic", None)
    with closing(open_database(db)) as again:
        assert again.name == database.name


def test_a_receiver_makes_its_tables_without_keeping_alembic(db):
    program = (
        "import sys; from server_stub.store.schema import open_database\n"
        "with open_database(sys.argv[1], create=True).read() as connection:\n"
        "    print(connection.exec_driver_sql('SELECT count(*) FROM machines').scalar())\n"
        "print('alembic' in sys.modules)"
    )
    assert subprocess.check_output([sys.executable, "-c", program, db], text=True).split() == ["0", "False"]


def test_a_newer_releases_database_is_refused_untouched(db, database):
    with database.write() as connection:
        connection.execute(text("UPDATE alembic_version SET version_num = 'later_' || version_num"))
    database.close()
    before = database.path and database.path.read_bytes()
    with pytest.raises(Problem, match=r"newer release.*upgrade"):
        open_database(db, create=True)
    assert before == (database.path and database.path.read_bytes())


def test_another_programs_file_is_refused_untouched(tmp_path):
    notes, other = tmp_path / "notes.txt", tmp_path / "other.db"
    notes.write_text("not a database\n" * 20)
    with closing(sqlite3.connect(other)) as connection:
        connection.execute("CREATE TABLE photos (id)")
    for path, cause in (notes, "not a database"), (other, "another program's"):
        before = path.read_bytes()
        with pytest.raises(Problem, match=cause):
            open_database(str(path), create=True)
        assert path.read_bytes() == before


def test_a_new_file_is_private_and_durable(tmp_path):
    path = tmp_path / "new folder/what?#%20.db"
    with closing(open_database(str(path), create=True)) as database, database.read() as connection:
        pragmas = [connection.scalar(text(f"PRAGMA {name}")) for name in ("journal_mode", "synchronous")]
        assert {file.stat().st_mode & 0o777 for file in path.parent.iterdir()} == {0o600}
    assert pragmas == ["wal", 2]


@pytest.mark.system
def test_what_root_makes_in_the_services_folder_is_the_services(tmp_path):
    need_root()
    os.chown(tmp_path, 4321, 4322)
    with (
        closing(open_database(str(tmp_path / "receiver.db"), create=True)) as database,
        Fleet(database),
        alone(database, "work"),
    ):
        owners = {file.name: (file.stat().st_uid, file.stat().st_gid) for file in tmp_path.iterdir()}
    for suffix in "", "-wal", "-shm", "-work.lock":
        assert owners[f"receiver.db{suffix}"] == (4321, 4322)


def test_root_and_the_service_share_the_default_file(tmp_path, monkeypatch):
    assert Path("/var/lib/update-receiver") == location.SERVICE_FOLDER
    monkeypatch.setattr(location, "SERVICE_FOLDER", tmp_path)
    monkeypatch.setenv("XDG_DATA_HOME", str(tmp_path / "data"))
    if os.geteuid() == 0:
        os.chown(tmp_path, 4321, -1)
    service = tmp_path.stat().st_uid
    for user, folder in (0, tmp_path), (service, tmp_path), (service + 1, tmp_path / "data/update-receiver"):
        monkeypatch.setattr(os, "geteuid", lambda user=user: user)
        assert location.locate(None) == folder / "receiver.db"


def test_a_wrong_location_is_explained_without_its_password(tmp_path):
    for db, cause in {
        str(tmp_path): "is a folder",
        str(tmp_path / "typo.db"): "there is no database",
        "mysql://me:hunter2@/fleet": "not supported",
        "postgresql://me:hunter2@db:port/fleet": "malformed",
        f"postgresql://me:hunter2@/fleet?host={tmp_path}&password=hunter2": "cannot use the database",
    }.items():
        with pytest.raises(Problem, match=cause) as refusal:
            open_database(db)
        assert "hunter2" not in str(refusal.value)
    assert list(tmp_path.iterdir()) == []


def test_racing_first_reports_make_one_machine_and_one_report(fleet):
    token = fleet.change(token_with, hash_secret(fleet.agent))
    submission = Submission(Report.model_validate(report()), token, fleet.now, "one")
    with ThreadPoolExecutor(8) as pool:
        receipts = list(pool.map(lambda _: fleet.change(store_batch, [submission]), range(8)))
    assert receipts == [receipts[0]] * 8
    assert (len(fleet.machines()), len(fleet.rows(reports))) == (1, 1)
