import os
import pty
import shlex
import subprocess
from contextlib import suppress

import pytest
from hypothesis import given
from hypothesis import strategies as st
from rich.cells import cell_len

from agent.output.layout import wrap_command
from tests.lab.checking import AGENT
from tests.lab.tools import free_port, need, need_root

SECURITY = {"name": "openssl", "type": "security", "priority": "critical"}
HOSTILE = '\x1b[2J\x9b0m"quoted" | a=1\\ [bold]\u202e\n'


def on_a_terminal(host, **env):
    ours, theirs = pty.openpty()
    with subprocess.Popen([AGENT, "run"], env=host.env(TERM="xterm", **env), stdout=theirs, stderr=theirs):
        os.close(theirs)
        screen = b""
        with suppress(OSError):
            while chunk := os.read(ours, 4096):
                screen += chunk
    os.close(ours)
    return screen.decode()


def test_the_table_has_the_urgent_first_and_the_command_last(host):
    host.finds({"name": "later", "priority": "low"}, "vim", name="a", update_hint="upgrade a")
    host.finds("nano", {"name": "curl", "type": "security", "priority": "high"}, SECURITY, name="b")
    done = host.run("run")
    places = [done.stdout.index(name) for name in ("openssl", "curl", "vim", "later")]
    assert places == sorted(places)
    assert done.stdout.endswith("5 updates, 2 security.\n\nTo update:\n  upgrade a\n")
    assert (done.returncode, done.stderr) == (0, "")


def test_the_table_fits_80_columns_and_cuts_nothing(host):
    long = {
        "name": "n" * 200,
        "current_version": "1:" + "c" * 90,
        "phasing": "kept back",
        "source": "s " * 100,
    }
    hint = "upgrade " + " ".join(f"package-{n}" for n in range(40))
    host.finds(long, {"name": "漢" * 30, "new_version": "字" * 20}, update_hint=hint, error="why " * 100)
    table = host.run("run").stdout
    assert max(map(cell_len, table.splitlines())) <= 80
    assert long["name"] + long["current_version"] in "".join(table.split())
    assert "updates may be missing" in " ".join(table.split())


@given(st.lists(st.text(" ab'\"\\$#&;", max_size=30), min_size=1, max_size=12))
def test_a_wrapped_command_has_the_same_words(words):
    wrapped = "\n".join(wrap_command("printf '%s\\0' " + shlex.join(words), "  "))
    assert subprocess.check_output(["sh", "-c", wrapped], text=True).split("\0")[:-1] == words


def test_colour_and_progress_are_for_a_terminal(host):
    host.finds(SECURITY)
    screen = on_a_terminal(host)
    assert "Checking" in screen
    assert "\x1b[31m" in screen
    assert "\x1b[31m" not in on_a_terminal(host, NO_COLOR="1")
    assert "\x1b" not in host.run("run").stdout


@pytest.mark.parametrize("form", ["table", "nagios", "prometheus", "json"])
def test_hostile_text_stays_text(host, form):
    fields = dict.fromkeys(["name", "current_version", "new_version", "source", "phasing"], HOSTILE)
    host.finds(SECURITY | fields, summary=HOSTILE, error=HOSTILE + "\ud800", update_hint=HOSTILE)
    host.finds(fields, name="other", summary=HOSTILE)
    done = host.run("run", "--format", form, config='hostname = "\\u001b[2J"')
    assert done.stdout.replace("\n", "").isprintable()
    assert form != "nagios" or done.stdout.count("|") == 1


@pytest.mark.parametrize(
    ("updates", "error", "code", "line"),
    [
        ([], None, 0, "OK - 0 updates | updates=0;0;;0 security=0;;0;0 failed_checks=0;;;0"),
        (["vim"], None, 1, "WARNING - 1 update | updates=1;"),
        (
            [SECURITY, "vim"],
            None,
            2,
            "CRITICAL - 2 updates, 1 security (openssl) | updates=2;0;;0 security=1;",
        ),
        ([], "blind", 3, "UNKNOWN - check failed: demo | "),
        (["vim"], "blind", 1, "WARNING - 1 update, check failed: demo | "),
        ([SECURITY], "blind", 2, "CRITICAL"),
    ],
)
def test_nagios_states(host, updates, error, code, line):
    host.finds(*updates, error=error)
    done = host.run("run", "--format", "nagios")
    assert done.returncode == code
    assert done.stdout.startswith(f"UPDATES {line}")


def test_nagios_is_unknown_when_the_run_itself_fails(host):
    host.finds()
    unreachable = f'[server]\nurl = "http://127.0.0.1:{free_port()}"\nretry_for = "0s"'
    for done in (
        host.run("run", "--format=nagios", config="typo = 1"),
        host.run("run", "--format", "nagios", "--typo"),
        host.run("run", "--format", "nagios", config=unreachable, UPDATE_AGENT_TOKEN="t"),
    ):
        assert (done.returncode, done.stdout[:15]) == (3, "UPDATES UNKNOWN")


def test_prometheus_passes_promtool(host):
    host.finds(SECURITY, "vim")
    host.program('fa"il\\s', "exit 1")
    file = host.folder / "updates.prom"
    assert host.run("run", "--format", "prometheus", "--output", file).stdout == ""
    metrics = file.read_text()
    subprocess.run([need("promtool"), "check", "metrics"], input=metrics, text=True, check=True)
    assert 'update_agent_checker_success{checker="demo"} 1\n' in metrics
    assert 'update_agent_checker_success{checker="fa\\"il\\\\s"} 0\n' in metrics
    assert 'update_agent_security_updates{checker="demo"} 1\n' in metrics
    assert file.stat().st_mode & 0o777 == 0o644


def test_output_replaces_a_file_whole(host):
    host.finds("vim")
    file = host.folder / "out.txt"
    file.write_text("old")
    file.chmod(0o640)
    with file.open() as reader:
        host.run("run", "--output", file)
        assert reader.read() == "old"
    assert "vim" in file.read_text()
    assert file.stat().st_mode & 0o777 == 0o640
    done = host.run("run", "--output", host.folder / "nowhere/out.txt")
    assert done.returncode == 2
    assert "nowhere/out.txt: No such file" in done.stderr


def test_an_empty_output_name_is_bad_usage(host, monkeypatch):
    monkeypatch.chdir(host.folder)
    done = host.run("run", "--output", "")
    assert done.returncode == 2
    assert "Cannot write to ." in done.stderr


@pytest.mark.system
def test_output_keeps_the_files_owner_group_and_mode(host, tmp_path):
    need_root()
    host.finds("curl")
    (file := tmp_path / "updates.prom").write_text("old")
    os.chown(file, 12, 34)
    file.chmod(0o640)
    assert host.run("run", "--format", "prometheus", "--output", file).returncode == 0
    info = file.stat()
    assert (info.st_uid, info.st_gid, info.st_mode & 0o777) == (12, 34, 0o640) and file.read_text() != "old"


@pytest.mark.system
def test_output_is_written_where_its_owner_has_no_id(host, tmp_path):
    need_root()
    host.finds("curl")
    (file := tmp_path / "updates.prom").write_text("old")
    os.chown(file, 12, 34)
    run = [need("unshare"), "--map-root-user", AGENT, "run", "--format", "prometheus", "--output", file]
    done = subprocess.run(run, env=host.env(), capture_output=True, text=True)
    assert done.returncode == 0 and file.read_text() != "old" and "could not keep its owner" in done.stderr


def typed(table, shell=("bash",), answers=""):
    """What the table's commands print when they are pasted, and `answers` typed after them."""
    text = table.partition("To update:\n")[2] + answers
    return subprocess.run(shell, input=text, capture_output=True, text=True).stdout


@pytest.mark.parametrize("shell", [["bash"], ["zsh", "-f"]])
def test_one_checkers_question_does_not_eat_the_next_ones_hint(host, shell):
    need(shell[0])
    host.finds(SECURITY, name="a", update_hint='# first\nread answer; echo "got $answer"; false')
    host.finds("vim", name="b", update_hint="# second\necho next")
    assert typed(host.run("run").stdout, shell, "yes\n") == "got yes\nnext\n"


def test_a_hint_that_cannot_be_shown_as_written_is_said_and_not_run(host):
    host.finds("vim", name="a", update_hint="echo https://example.com/?token=hunter2; echo second")
    host.finds("vim", name="b", update_hint="echo " + "x" * 100_000)
    host.finds("vim", name="c", update_hint="# see https://me:hunter2@example.com/\r\necho ran")
    table = host.run("run").stdout
    assert typed(table) == "ran\n"
    assert "hunter2" not in table and "like a secret" in table and "too long" in table


def test_the_table_has_one_row_for_each_source_package_and_all_shows_the_rest(host):
    cves = [f"CVE-2026-{n}" for n in range(5)]
    built = {"source_package": "util-linux", "current_source_version": "1", "new_source_version": "2"}
    host.finds(
        {"name": "bsdutils", "current_version": "1:1", "new_version": "1:2", "advisories": cves[:4], **built},
        {"name": "util-linux", "priority": "low", "advisories": cves[3:]},
        {"name": "mount", "phasing": "held", **built},
        *({"name": "twice", "current_version": version} for version in "01"),
    )
    host.plugin("blind", "return Result(not_checked=[f'orphan-{n} (why)' for n in range(40)])")
    short, whole = host.run("run").stdout, host.run("run", "--all").stdout
    assert [" ".join(line.split()) for line in short.splitlines()[1:6]] == [
        "normal mount 1 -> 2 (held)",
        "normal twice 0 -> 2",
        "normal twice 1 -> 2",
        "normal util-linux 1 -> 2 (2 packages)",
        "CVE-2026-0, CVE-2026-1, CVE-2026-2 and 2 more",
    ]
    assert "40 not checked: orphan-0," in short and "--all" in short and "5 updates." in short
    for detail in "bsdutils", "CVE-2026-3", "orphan-39 (why)":
        assert detail in whole and detail not in short


def test_a_rebuild_shows_the_versions_that_differ(host):
    rebuilt = {"source_package": "s", "new_version": "1+b1", "new_source_version": "1"}
    host.finds({"name": "a", **rebuilt}, {"name": "b", **rebuilt})
    assert "s  1 -> 1+b1  (2 packages)" in host.run("run").stdout
