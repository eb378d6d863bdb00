import contextlib
import os
import signal

import pytest

from tests.lab.tools import wait_for
from tests.lab.web import Reply, WebServer

pytestmark = pytest.mark.system

STORED = Reply(201, {"status": "ok", "report_id": 1, "machine_id": 1})


@contextlib.contextmanager
def daemon(host, interval="1s", **options):
    process = host.start("daemon", "--interval", interval, **options)
    try:
        yield process
    finally:
        process.kill()
        process.communicate()


def stop(process, how=signal.SIGTERM):
    """Gives its log. The limit is far below any interval, retry or checker that it might wait for."""
    process.send_signal(how)
    stdout, stderr = process.communicate(timeout=20)
    assert (process.returncode, stdout) == (0, "")
    assert "Traceback" not in stderr
    return stderr


def sending_to(server, retry_for="0s"):
    return {
        "config": f'[server]\nurl = "{server.url}"\nretry_for = "{retry_for}"',
        "UPDATE_AGENT_TOKEN": "secret",
    }


def hanging_checker(host):
    """Gives a function that waits for the checker to start, and gives its process id."""
    note = host.folder / "pid"
    host.program("slow", f"echo $$ >{note}; exec sleep 100")
    return lambda: int(wait_for(lambda: note.exists() and note.read_text(), "the checker"))


def test_it_reports_again_and_again_and_sends_what_a_failed_run_left(host):
    host.finds("curl")
    server = WebServer(lambda _: STORED if len(server.requests) > 1 else Reply(503))
    with server, daemon(host, **sending_to(server)) as process:
        wait_for(lambda: len(server.requests) >= 4, "three runs")
        log = stop(process)
    keys = [request.headers["Idempotency-Key"] for request in server.requests]
    assert keys[0] == keys[1] and len(set(keys[1:4])) == 3
    assert {request.headers["Authorization"] for request in server.requests} == {"Bearer secret"}
    assert "Not delivered" in log and "after 1 earlier report" in log and "demo: looked" in log


def test_it_outlives_a_broken_config_and_takes_up_the_mended_one(host):
    host.finds()
    with WebServer(lambda _: STORED) as server, daemon(host, **sending_to(server)) as process:
        wait_for(lambda: server.requests, "the first run")
        config = host.folder / "config.toml"
        good = config.read_text()
        config.write_text("nonsense")
        assert any("not valid TOML" in line for line in process.stderr)
        config.write_text(f'hostname = "renamed"\n{good}')
        wait_for(lambda: b"renamed" in server.requests[-1].body, "a run with the new config")
        stop(process)


def test_it_outlives_a_run_that_is_killed(host, is_alive):
    started = hanging_checker(host)
    with daemon(host) as process:
        first = started()
        with open(f"/proc/{process.pid}/stat") as stat:
            assert stat.read().rpartition(")")[2].split()[17] == "1"  # threads, which a fork would lose
        os.kill(parent_of(parent_of(first)), signal.SIGKILL)
        wait_for(lambda: started() != first, "the next run")
        assert not is_alive(first)
        assert "This run died (Killed)" in stop(process)


def parent_of(pid):
    with open(f"/proc/{pid}/stat") as stat:
        return int(stat.read().rpartition(")")[2].split()[1])


@pytest.mark.parametrize("how", [signal.SIGTERM, signal.SIGINT])
def test_it_stops_between_runs(host, how):
    host.finds()
    with daemon(host, "6h") as process:
        assert any("demo: looked" in line for line in process.stderr)
        stop(process, how)


def test_it_stops_during_a_check_and_leaves_no_process(host, is_alive):
    started = hanging_checker(host)
    with daemon(host) as process:
        checker = started()
        stop(process)
    assert not is_alive(checker)


def test_a_killed_daemon_takes_its_run_along(host, is_alive):
    started = hanging_checker(host)
    with daemon(host) as process:
        checker = started()
        process.kill()
        wait_for(lambda: not is_alive(checker), "the checker to end", 20)


def test_it_stops_during_retries_and_keeps_the_report(host):
    host.finds()
    with WebServer(lambda _: Reply(503)) as server, daemon(host, **sending_to(server, "10m")) as process:
        wait_for(lambda: server.requests, "the first attempt")
        stop(process)
    assert len(host.waiting()) == 1


@pytest.mark.parametrize(
    ("arguments", "config", "cause"),
    [
        (["--interval", "often"], "", "--interval: 'often' is not a length of time"),
        (["--interval", "0s"], "", "at least 1s"),
        ([], "tag = 1", 'Did you mean "tags"'),
        ([], '[server]\nurl = "http://127.0.0.1:1"', "Cannot read the token"),
    ],
)
def test_what_is_wrong_from_the_start_stops_it(host, arguments, config, cause):
    done = host.run("daemon", *arguments, config=config)
    assert done.returncode == 2
    assert cause in done.stderr
