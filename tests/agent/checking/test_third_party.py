"""Anyone's checker: the examples of the docs, and programs that go wrong."""

import os
import re
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

from tests.lab.tools import need_root

pytestmark = pytest.mark.system

DOC = (Path(__file__).parents[3] / "docs/writing-a-checker.md").read_text()
EXAMPLES = dict(re.findall(r"```(\w+)\n(.*?)```", DOC, re.S))
NOBODY = 65534


def test_the_documented_program_runs(host):
    host.program("firmware", "").write_text(EXAMPLES["sh"])
    report = host.report()
    assert report["exit"] == 0
    assert [update["name"] for update in report["entries"]["firmware"]["updates"]] == ["bios"]


def test_the_documented_package_installs_and_runs(host, tmp_path):
    source = tmp_path / "source"
    source.mkdir()
    (source / "pyproject.toml").write_text(EXAMPLES["toml"])
    (source / "pinned.py").write_text(EXAMPLES["python"])
    subprocess.run(
        [sys.executable, "-m", "pip", "install", "-q", "--target", host.plugins, source], check=True
    )
    (tmp_path / "VERSION").write_text("1.9\n")
    entry = host.report(config=f'[pinned]\nfile = "{tmp_path}/VERSION"')["entries"]["pinned"]
    assert [(u["name"], u["current_version"], u["new_version"]) for u in entry["updates"]] == [
        ("app", "1.9", "2.0")
    ]
    assert entry["update_hint"] == "sudo /opt/app/upgrade"
    assert re.search(
        r"pinned +no +looked for /opt/app/VERSION\n +Our own application", host.run("checkers").stdout
    )
    mistyped = host.run("run", config='[pinned]\nwantd = "3"')
    assert mistyped.returncode == 2
    assert 'unknown key "pinned.wantd". Did you mean "wanted"?' in mistyped.stderr


def test_a_program_that_goes_wrong_is_its_own_error_only(host):
    cases = {
        "silent": ("true", "it printed nothing"),
        "prose": ("echo all fine", "line 1 is not JSON"),
        "array": ("echo '[]'", "another kind of value"),
        "empty": ("echo '{}'", "summary is wrong"),
        "crashes": ("echo no disk >&2; exit 4", "failed: no disk"),
        "killed": ("kill -9 $$", "failed: signal 9"),
        "hangs": ("sleep 600", "did not finish in time"),
        "floods": ("yes", "printed more than"),
    }
    for name, (script, _) in cases.items():
        host.program(name, script)
    host.finds({"name": "a", "priority": "urgent"}, "valid", name="enum")
    host.program("crlf", "").write_bytes(b"#!/bin/sh\r\necho\r\n")
    host.program("bare", "").write_text("echo\n")
    os.mkfifo(host.folder / "checkers.d/fifo", 0o755)
    (host.folder / "checkers.d/dangling").symlink_to("nowhere")
    host.finds("curl")
    report = host.report(config='[hangs]\ntimeout = "1s"')
    expected = {name: error for name, (_, error) in cases.items()}
    expected |= {
        "enum": "update's priority",
        "crlf": "CRLF",
        "bare": "must start with a line such as #!/bin/sh",
        "fifo": "not a regular file",
        "dangling": "No such",
    }
    for name, error in expected.items():
        assert error in report["entries"][name]["error"]
    assert report["total_updates"] == 2


def test_a_failing_program_keeps_what_it_printed(host):
    program = host.finds("curl", update_command="fix it")
    program.write_text(program.read_text() + "exit 1\n")
    entry = host.report()["entries"]["demo"]
    assert (len(entry["updates"]), entry["update_hint"]) == (1, "fix it")
    assert "failed: exit status 1." in entry["error"]


def test_a_misspelt_key_does_not_read_as_up_to_date(host):
    meant = {"errors": "error", "Error": "error", "update": "updates", "UPDATES": "updates"}
    others = ["updated", "updated_at", "total_updates", "error_count"]
    for key in [*meant, *others]:
        host.program(key, f"""echo '{{"summary": "looked", "{key}": "something"}}'""")
    entries = host.report()["entries"]
    for key, right in meant.items():
        assert f'"{key}", which is not read. Name it "{right}".' in entries[key]["error"]
    assert [key for key in others if "error" in entries[key]] == []


def test_names_come_from_files(host):
    for name in "backup.sh", "backup.py", "server", "old~", ".hidden", "x.dpkg-old":
        host.program(name, """echo '{"name": "apt", "summary": "ran"}'""")
    entries = host.report()["entries"]
    assert set(entries) == {"backup", "checkers.d/backup.sh", "checkers.d/server"}
    assert "another checker has the name" in entries["checkers.d/backup.sh"]["error"]
    assert "reserved" in entries["checkers.d/server"]["error"]


def test_an_own_checker_keeps_a_name_that_a_built_in_one_took_later(host):
    shutil.rmtree(host.plugins / "update_agent-0.dist-info")  # which hides the built-in ones
    host.finds("mine", name="snap")
    host.plugin("python", "return Result(notes=['also mine'])")
    host.finds(name="apt")
    report = host.report(config='checkers = ["snap", "python", "checkers.d/apt"]\nsearch = []')
    entries = report["entries"]
    assert [update["name"] for update in entries["snap"]["updates"]] == ["mine"]
    assert "also mine" in entries["python"]["summary"]
    assert "another checker has the name" in entries["checkers.d/apt"]["error"]


def elsewhere(program):
    folder = program.parents[1] / "theirs"
    folder.mkdir()
    os.chown(folder, NOBODY, NOBODY)
    return folder


def link_into_a_strangers_folder(program):
    program.symlink_to(program.rename(elsewhere(program) / "real"))


def use_a_strangers_interpreter(program):
    (shell := elsewhere(program) / "sh").symlink_to("/bin/sh")
    program.write_text(program.read_text().replace("/bin/sh", str(shell)))


@pytest.mark.parametrize(
    "spoil",
    [
        lambda program: os.chown(program, NOBODY, 0),
        lambda program: program.chmod(0o757),
        lambda program: (os.chown(program, 0, NOBODY), program.chmod(0o775)),
        lambda program: program.parent.chmod(0o777),
        link_into_a_strangers_folder,
        use_a_strangers_interpreter,
    ],
)
def test_a_program_that_another_user_could_change_is_refused(host, spoil):
    need_root()
    program = host.program("mine", f"touch {host.folder}/ran")
    spoil(program)
    assert f"Refusing to run {program}" in host.report()["entries"]["mine"]["error"]
    assert not (host.folder / "ran").exists()


def test_root_imports_no_plugin_of_another_user(host):
    need_root()
    host.plugin("theirs", "return Result()", top=f"open('{host.folder}/ran', 'w')")
    os.chown(host.plugins / "plugin_theirs.py", NOBODY, NOBODY)
    assert "Refusing to load" in host.report()["entries"]["theirs"]["error"]
    assert not (host.folder / "ran").exists()


def test_a_programs_hint_names_the_ignored_updates_that_it_may_install(host):
    host.finds("curl", "pg", update_hint="fix it")
    hint = host.report(config='[[ignore]]\nname = "pg"')["entries"]["demo"]["update_hint"]
    assert hint == "# This may also install what is ignored: pg.\nfix it"


def test_a_plugins_exit_handler_runs_and_what_it_prints_arrives(host):
    top = "import atexit; atexit.register(print, 'goodbye', end='')"
    host.plugin("polite", "raise CheckError('no luck')", top=top)
    done = host.run("run", PYTHONUNBUFFERED="")
    assert done.stdout.endswith("goodbye")
    assert done.returncode == 1
