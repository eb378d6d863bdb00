"""Whatever one checker does, the others report and the run ends."""

import json
import signal
import subprocess
from datetime import datetime, timedelta, timezone

import pytest

from agent.host import hostname
from tests.lab.checking import AGENT
from tests.lab.tools import wait_for

pytestmark = pytest.mark.system

MISBEHAVING = {
    "raises": ("raise KeyError('oops')", "KeyError: 'oops'"),
    "exits": ("sys.exit(0)", "SystemExit"),
    "vanishes": ("os._exit(0)", "died (exit status 0)"),
    "segfaults": ("os.kill(os.getpid(), 11)", "died (signal 11"),
    "hangs": ("time.sleep(600)", "Timed out after 1s"),
    "nothing": ("return None", "returned NoneType"),
    "junk": ("return Result(updates=[42])", "TypeError"),
    "badtype": ("r = Result(); r.add('a', '1', '2', type='urgent'); return r", "ValidationError"),
    "mute": ("return Result(errors=[''])", "without saying why"),
    "explains": (
        "raise CheckError('See https://me:hunter2@example.com/x.')",
        "See https://***@example.com/x.",
    ),
}


def test_each_failure_is_that_checkers_error_only(host):
    for name, (body, _) in MISBEHAVING.items():
        host.plugin(name, body)
    host.plugin("chatty", "print('noise'); os.system('echo more'); return Result()", top="print('hello')")
    host.plugin("broken", "pass", top="import no_such_module")
    host.plugin("quits", "pass", top="sys.exit(5)")
    host.finds("curl")
    report = host.report(config='[hangs]\ntimeout = "1s"\n[broken]\nanything = 1')
    errors = {name: entry.get("error") for name, entry in report["entries"].items()}
    for name, (_, expected) in MISBEHAVING.items():
        assert expected in errors[name]
    assert "no_such_module" in errors["broken"]
    assert "SystemExit" in errors["quits"]
    assert (errors["chatty"], errors["demo"]) == (None, None)
    assert (report["exit"], report["total_updates"]) == (1, 1)


def test_an_import_that_hangs_is_given_up(host):
    host.plugin("stuck", "pass", top="time.sleep(600)")
    host.finds("curl")
    report = host.report()
    assert "not done after 10s" in report["entries"]["stuck"]["error"]
    assert report["total_updates"] == 1


def test_checkers_run_side_by_side(host):
    for name, other in ("one", "two"), ("two", "one"):
        wait = f"until [ -e {host.folder}/{other} ]; do sleep 0.05; done"
        host.program(name, f"""touch {host.folder}/{name}; {wait}; echo '{{"summary": "met"}}'""")
    assert [entry["summary"] for entry in host.report()["checkers"]] == ["met", "met"]


@pytest.mark.parametrize("ending", ["return Result()", "os._exit(1)", "time.sleep(600)"])
def test_no_process_is_left_even_one_that_detached(host, is_alive, ending):
    pid = host.folder / "pid"
    host.plugin("spawns", f"os.system('setsid sleep 600 >/dev/null 2>&1 & echo $! > {pid}')\n{ending}")
    host.report(config='[spawns]\ntimeout = "1s"')
    assert not is_alive(pid.read_text())


@pytest.mark.parametrize("how", [signal.SIGINT, signal.SIGTERM, signal.SIGKILL])
def test_no_process_outlives_an_agent_that_is_stopped(host, is_alive, how):
    pid = host.folder / "pid"
    host.program("slow", f"sleep 600 & echo $! > {pid}; wait")
    with host.start("run") as agent:
        sleeper = wait_for(lambda: pid.exists() and pid.read_text(), "the checker to start")
        agent.send_signal(how)
        assert "Traceback" not in agent.communicate()[1]
    assert agent.returncode not in (0, 1)
    wait_for(lambda: not is_alive(sleeper), "the checker's child to end")


@pytest.mark.parametrize("before", ["trap '' CHLD", "exec >&-", "exec 2>&-", "exec <&- >&- 2>&-"])
def test_a_run_does_not_depend_on_how_it_was_started(host, before):
    host.finds("curl")
    host.program("fails", "exit 4")
    file = host.folder / "report.json"
    command = ["bash", "-c", f'{before}; exec "$@"', "-", AGENT, "run", "--format", "json", "--output", file]
    subprocess.run(command, env=host.env())
    demo, fails = json.loads(file.read_text())["checkers"]
    assert [update["name"] for update in demo["updates"]] == ["curl"]
    assert "exit status 4" in fails["error"]


def test_no_checker_inherits_the_token(host):
    host.plugin("peeks", "return Result(notes=[subprocess.getoutput('env | grep -c s3cret')])")
    host.program("greps", """echo "{\\"summary\\": \\"$(env | grep -c s3cret)\\"}" """)
    entries = host.report(UPDATE_AGENT_TOKEN="s3cret", CREDENTIALS_DIRECTORY="/s3cret")["entries"]
    assert (entries["peeks"]["summary"], entries["greps"]["summary"]) == ("no updates found; 0", "0")


def test_the_http_libraries_are_shared_only_among_checkers_that_have_run_here(host):
    for name in "one", "two":
        host.plugin(
            name,
            "return Result(headline=str('requests' in sys.modules))",
            top="Checker.preload = ('checkers.toolkit.http',)",
        )
    loaded = [host.report(*flags)["entries"]["one"]["summary"] for flags in ([], [], ["--only", "one"])]
    assert loaded == ["False", "True", "False"]


def test_a_checker_that_shares_no_imports_starts_before_them(host):
    for name in "one", "two", "zero":
        shares = "" if name == "zero" else "class Checker(Checker): preload = ('checkers.toolkit.http',)"
        host.plugin(name, "return Result(headline=str('requests' in sys.modules))", top=shares)
    host.report()
    summaries = [(entry["name"], entry["summary"]) for entry in host.report()["checkers"]]
    assert summaries == [("one", "True"), ("two", "True"), ("zero", "False")]


def test_a_host_with_no_checker_reports_that(host):
    report = host.report()
    assert report["exit"] == 1
    assert "No checker applies" in report["checkers"][0]["error"]


def test_a_supplementary_checker_alone_makes_no_host_green(host):
    host.plugin("reboots", "return Result()", top="Checker.supplementary = True")
    assert "No checker applies" in host.report()["entries"]["agent"]["error"]
    assert host.report(config='checkers = ["reboots"]')["exit"] == 0


def test_a_named_checker_that_does_not_apply_is_an_error(host):
    host.finds().chmod(0o644)
    for report in host.report(config='checkers = ["demo"]'), host.report("--only", "demo"):
        assert "chmod +x" in report["entries"]["demo"]["error"]


def test_a_checker_that_vanishes_is_an_error_for_a_week(host):
    host.finds(name="stays")
    gone = host.finds(name="goes")
    assert host.report()["exit"] == 0
    gone.unlink()
    for _ in range(2):
        assert "no longer does" in host.report()["entries"]["goes"]["error"]
    [memory] = (host.folder / "state").glob("applied-*.json")
    memory.write_text(json.dumps({"goes": (datetime.now(timezone.utc) - timedelta(days=7.1)).isoformat()}))
    assert list(host.report()["entries"]) == ["stays"]


def test_a_checker_that_is_left_out_is_forgotten(host):
    host.finds(name="stays")
    gone = host.finds(name="goes")
    host.report()
    gone.unlink()
    assert host.report(config='checkers = ["stays"]')["exit"] == 0
    assert host.report()["exit"] == 0


def test_ignored_updates_are_counted_and_not_listed(host):
    host.finds({"name": "postgresql-15", "type": "security"}, "postgresql-common", "curl", "vim")
    rules = """
        [[ignore]]
        checker = "demo"
        name = "PostgreSQL-*"
        until = 2999-01-31
        reason = "migration planned"
        [[ignore]]
        name = "curl"
        until = 2020-01-01
    """
    report = host.report(config=rules)
    assert (report["total_updates"], report["has_security"]) == (2, False)
    assert report["entries"]["demo"]["summary"] == (
        "looked; 2 ignored (PostgreSQL-*, 1 security, until 2999-01-31, migration planned)"
    )


@pytest.mark.parametrize(
    ("fields", "expected"),
    [({"type": "security"}, True), ({"priority": "critical"}, True), ({"priority": "high"}, False)],
)
def test_has_security(host, fields, expected):
    host.finds({"name": "a", **fields})
    assert host.report()["has_security"] is expected


def test_long_values_are_shortened_visibly(host):
    host.finds({"name": "n" * 300, "new_version": "v" * 101, "phasing": "p" * 100})
    [update] = host.report()["entries"]["demo"]["updates"]
    assert (update["name"], update["new_version"]) == ("n" * 254 + "…", "v" * 99 + "…")
    assert update["phasing"] == "p" * 100


def test_a_report_too_large_to_send_keeps_its_urgent_updates(host):
    many = [{"name": f"p{n}", "url": "u" * 2000} for n in range(5000)]
    host.finds(*many, {"name": "zz", "type": "security"})
    report = host.report()
    entry = report["entries"]["demo"]
    assert len(json.dumps(entry)) < 8 * 2**20
    assert (entry["updates"][0]["name"], report["total_updates"]) == ("zz", len(entry["updates"]))
    assert "least urgent are left out" in entry["error"]


def test_the_default_hostname_survives_a_change_in_dns(tmp_path, monkeypatch):
    monkeypatch.setenv("UPDATE_AGENT_STATE_DIR", str(tmp_path))
    monkeypatch.setattr(hostname.socket, "gethostname", lambda: "web")
    for answer in "web.example.com", "web":
        monkeypatch.setattr(hostname.socket, "getaddrinfo", lambda *_, name=answer, **__: [(0, 0, 0, name)])
        assert hostname.stable_hostname() == "web.example.com"
    monkeypatch.setattr(hostname.socket, "gethostname", lambda: "db")
    assert hostname.stable_hostname() == "db"


def test_a_stop_that_arrives_inside_a_finalizer_is_not_lost(host):
    top = (
        "class Gone:\n    def __del__(self):\n        os.kill(os.getpid(), 15)\n        time.sleep(5)\nGone()"
    )
    host.plugin("any", "return Result()", top=top)
    assert host.run("run").returncode == 128 + signal.SIGTERM
