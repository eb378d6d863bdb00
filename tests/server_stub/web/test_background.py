import signal
import subprocess
import sys
import threading
from contextlib import closing

from fastapi import FastAPI
from fastapi.testclient import TestClient

from server_stub.problems import DatabaseAway
from server_stub.receiver import Receiver
from server_stub.store.locks import alone
from server_stub.store.schema import open_database
from server_stub.web.background import every
from tests.lab.tools import wait_for

HOLDER = """
import sys
from server_stub.store.locks import alone
from server_stub.store.schema import open_database
with alone(open_database(sys.argv[1]), "work") as ours:
    print(ours, flush=True)
    sys.stdin.read()
"""


def serving(seconds, job):
    app = FastAPI()
    app.include_router(every(seconds, job))
    app.state.receiver = Receiver("the database")
    return TestClient(app)


def is_free(database, work="work"):
    with alone(database, work) as ours:
        return ours


def test_a_job_goes_on_after_failures(caplog):
    failures, runs = [DatabaseAway("it is away"), ZeroDivisionError()], []

    def job(receiver):
        runs.append(receiver.database)
        if failures:
            raise failures.pop()

    with serving(0.01, job):
        wait_for(lambda: len(runs) > 3, "the job to repeat")
    assert set(runs) == {"the database"}
    assert "put off: it is away" in caplog.text and "ZeroDivisionError" in caplog.text


def test_a_job_runs_at_the_start_and_may_finish_at_the_end():
    started, finished = threading.Event(), []

    def job(_):
        started.set()
        threading.Event().wait(0.3)
        finished.append(threading.current_thread())

    with serving(3600, job):
        assert started.wait(60)
    assert [thread.is_alive() for thread in finished] == [False]


def test_one_holder_at_a_time_for_each_work(database):
    with alone(database, "work") as ours:
        assert (ours, is_free(database), is_free(database, "other")) == (True, False, True)
    assert is_free(database)


def test_the_lock_dies_with_its_process(db, database):
    line = [sys.executable, "-c", HOLDER, db]
    with subprocess.Popen(line, stdin=subprocess.PIPE, stdout=subprocess.PIPE) as holder:
        assert holder.stdout.readline() == b"True\n"
        assert not is_free(database)
        holder.send_signal(signal.SIGKILL)
    wait_for(lambda: is_free(database), "the lock to be free")


def test_a_link_to_the_file_shares_its_locks(tmp_path):
    (tmp_path / "link").symlink_to("db")
    with (
        closing(open_database(str(tmp_path / "db"), create=True)) as database,
        closing(open_database(str(tmp_path / "link"))) as linked,
        alone(database, "work"),
    ):
        assert not is_free(linked)
