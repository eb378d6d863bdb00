import json
import re
import signal
import subprocess
import sys
from datetime import timedelta
from pathlib import Path

import pytest

from server_stub.clock import system_clock
from server_stub.store.settings import Settings, load_settings
from tests.lab.fleet import checker, report, update
from tests.lab.receiver import ReceiverProcess, run_receiver
from tests.lab.tools import need

ROOT = Path(__file__).parents[3]


@pytest.mark.system
def test_the_documented_curl_example_reads_security_and_survives_a_kill(db, tmp_path):
    need("curl")
    example = re.search(r"```sh\n(curl .*?)```", (ROOT / "docs/api.md").read_text(), re.S)[1]
    with ReceiverProcess(tmp_path, db=db) as receiver:
        env = {"PATH": str(Path(need("curl")).parent), "URL": receiver.url, "TOKEN": receiver.token()}
        line = f"{example.strip()} --write-out ' %{{http_code}}'"
        done = subprocess.run(line, shell=True, env=env, capture_output=True, text=True)
        assert done.stdout == '{"status":"ok","report_id":1,"machine_id":1} 201'
        receiver.stop(signal.SIGKILL)
        [machine] = receiver.start().machines()
        assert (machine["hostname"], machine["status"]) == ("webserver-prod", "security")
        assert receiver.stop() == 0
        assert "Traceback" not in receiver.log.read_text()


@pytest.mark.system
def test_commands_use_what_serve_last_ran_with(fleet, db, command, tmp_path):
    fleet.now = system_clock() - timedelta(hours=2)
    fleet.send()
    assert "1 machine: 1 ok" in command("status")
    with ReceiverProcess(tmp_path, "--stale-after", "1h", "--keep", "7d", db=db) as receiver:
        second = run_receiver(db, "serve", "--port", str(receiver.port))
        assert second.returncode == 1 and "already in use" in second.stderr
        assert receiver.stop(signal.SIGINT) == 0
    assert "1 machine: 1 stale" in command("status")
    assert fleet.change(load_settings) == Settings(timedelta(hours=1), timedelta(days=7))


def test_a_tokens_life(fleet, command):
    fleet.now = system_clock()
    first = command("token create web --expires 90d")
    assert re.fullmatch(r"ua_[\w-]{43}\n", first)
    assert fleet.post(report(), first.strip()).status_code == 201
    assert "exists" in command("token create web", 1)
    second = command("token rotate web")
    assert [fleet.post(report(), secret.strip()).status_code for secret in (first, second)] == [401, 201]
    assert "did you mean 'web'" in command("token revoke webb", 1)
    command("token revoke web")
    command("token create web --scope admin")
    assert re.search(
        r"web +report +revoked +\S+ +\d{4}\S+\nweb +admin +active +\S+ +never", command("token list")
    )


def test_bad_usage_names_the_flag(command):
    for line, named in {
        "token create web --scope root": "--scope",
        "token create web --expires 90": "--expires",
        "token create ''": "name",
        "serve --stale-after 0s": "--stale-after",
        "serve --port 65536": "--port",
    }.items():
        assert named in command(line, 2)


def test_db_may_stand_before_or_after_the_command(command, tmp_path):
    command(f"--db {tmp_path}/other.db token create web")
    assert "web" in command(f"token list --db {tmp_path}/other.db")


def test_status_puts_trouble_first_and_keeps_text_as_text(fleet, command):
    assert "No machine has reported" in command("status")
    fleet.now = system_clock()
    fleet.send(hostname="a")
    fleet.send(checker(error="blind"), hostname="b\x1b[2J\x9b\n")
    fleet.send(checker(update(type="security")), hostname="c")
    assert [re.split("  +", line)[:2] for line in command("status").splitlines()[1:]] == [
        ["security", "c"],
        ["ok, check failed", r"b\x1b[2J\x9b\n"],
        ["ok", "a"],
        [""],
        ["3 machines: 1 security, 1 check failed, 1 ok"],
    ]
    printed = command("status --json")
    assert printed.isascii() and json.loads(printed)["items"] == fleet.machines("sort=status")


def test_releasing_and_deleting_a_machine(fleet, command):
    fleet.send(hostname="-it's")
    assert re.search(r"1 +-it's +stale +agent", command("machine list"))
    refusal = fleet.post(report(hostname="-IT'S"), fleet.token("other")).json()["message"]
    command(re.search("`update-receiver (.*?)`", refusal)[1])
    assert "(released)" in command("machine list")
    command('machine delete -- "-it\'s"')
    assert fleet.machines() == []
    assert "no machine is named 'web'" in command("machine delete web", 1)


@pytest.mark.parametrize(("absent", "extra"), [("fastapi", "[receiver]"), ("psycopg", "[postgres]")])
def test_a_missing_extra_is_named(absent, extra, tmp_path):
    program = f"import sys; sys.modules['{absent}'] = None; from server_stub.__main__ import main; main()"
    line = [sys.executable, "-c", program, "status", "--db", f"postgresql:///fleet?host={tmp_path}"]
    done = subprocess.run(line, capture_output=True, text=True)
    assert done.returncode == 1 and extra in done.stderr and "Traceback" not in done.stderr


def test_machines_are_deleted_by_pattern_and_by_silence(fleet, command):
    def left():
        return [one["hostname"] for one in fleet.machines()]

    for age, hostname in (40, "CI-1"), (40, "db_1"), (40, "dbx1"), (0, "ci-2"), (0, "web"), (0, "*"):
        fleet.now = system_clock() - timedelta(days=age)
        fleet.send(hostname=hostname)
    everyone = left()
    assert command("machine delete 'ci-*' 'db_?' --dry-run").split() == ["CI-1", "ci-2", "db_1"]
    assert "no machine is named 'wbe'" in command("machine delete 'ci-*' wbe", status=1)
    assert "--stale-for" in command("machine delete", status=2)
    assert left() == everyone
    assert command("machine delete '*'").split() == ["*"]
    assert command("machine delete 'ci-*' --stale-for 30d").split() == ["CI-1"]
    assert command("machine delete --stale-for 30d").split() == ["db_1", "dbx1"]
    assert left() == ["ci-2", "web"]


def test_machines_are_not_forgotten_before_they_are_stale(command):
    assert "--stale-after" in command("serve --forget-after 1h", status=2)
