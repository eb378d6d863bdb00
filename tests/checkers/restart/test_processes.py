"""Real processes whose library is replaced under them."""

import json
import re
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

from checkers.base import Deadline
from checkers.restart import Restart
from checkers.restart.packages import owners
from checkers.settings import Settings
from checkers.toolkit.hints import command
from tests.checkers.restart.daemons import about, build, replace, running
from tests.lab.checking import AGENT, agent_env, entry_of, make_checker
from tests.lab.hints import runnable
from tests.lab.systems import NOBODY, as_nobody, open_folder, rows, sh, speak, stand_in, write
from tests.lab.tools import need, need_root


@pytest.fixture(scope="module")
def built(tmp_path_factory):
    return build(tmp_path_factory.mktemp("built"))


@pytest.fixture
def app(built, tmp_path):
    return shutil.copytree(built, tmp_path / "my app")


def found(process, folder):
    return about(process, make_checker(Restart, folder).check().updates)


def test_a_process_is_listed_from_the_replacement_until_its_restart(app, tmp_path):
    with running(app / "lab-daemon") as old:
        assert not found(old, tmp_path)
        replace(app / "liblab.so")
        [update] = found(old, tmp_path)
    assert "liblab.so" in update.current_version
    assert (update.type, update.priority, update.phasing) == ("regular", "normal", "needs restart")
    with running(app / "lab-daemon") as new:
        assert not found(old, tmp_path) + found(new, tmp_path)


def test_a_replaced_program_counts_too(app, tmp_path):
    with running(app / "lab-daemon") as process:
        replace(app / "lab-daemon")
        assert "lab-daemon" in found(process, tmp_path)[0].current_version


def test_a_temporary_library_that_was_only_deleted_does_not_count(app, tmp_path):
    with running(app / "lab-daemon") as process:
        (app / "liblab.so").unlink()
        assert not found(process, tmp_path)


@pytest.mark.system
def test_a_daemon_that_shut_itself_in_a_chroot_counts(app, tmp_path):
    need_root()
    with running(app / "lab-daemon", app) as process:
        replace(app / "liblab.so")
        assert found(process, tmp_path)


@pytest.mark.system
def test_a_sandboxed_service_counts_and_a_container_does_not(app, tmp_path):
    need_root()
    own_mounts = [need("unshare"), "--mount", app / "lab-daemon"]
    with running(*own_mounts) as service, running(*own_mounts, app) as container:
        replace(app / "liblab.so")
        assert found(service, tmp_path) and not found(container, tmp_path)
        assert "in a container" in " ".join(make_checker(Restart, tmp_path).check().not_checked)


@pytest.mark.system
def test_an_ordinary_user_sees_its_own_and_says_what_it_cannot_see(built):
    need_root()
    with open_folder() as folder:
        app = shutil.copytree(built, folder / "app")
        app.chmod(0o755)
        with (
            running(app / "lab-daemon") as roots,
            running(app / "lab-daemon", user=NOBODY, group=NOBODY) as own,
        ):
            replace(app / "liblab.so")
            result = as_nobody(make_checker(Restart, folder).check, folder)
    assert about(own, result.updates) and not about(roots, result.updates)
    assert "other users' processes (needs root)" in result.not_checked
    assert not result.errors


def test_another_language_gives_the_same_entry(app, tmp_path, monkeypatch):
    with running(app / "lab-daemon") as process:
        replace(app / "liblab.so")
        english = entry_of("restart", tmp_path)
        speak(monkeypatch, "de_DE.UTF-8")
        german = entry_of("restart", tmp_path)
    mine = [
        [u for u in entry["updates"] if str(process.pid) in u.get("source", "")]
        for entry in (english, german)
    ]
    assert mine[0] and mine[0] == mine[1]


@pytest.mark.system
def test_root_without_the_right_to_trace_says_so(tmp_path):
    need_root()
    command = [need("setpriv"), "--bounding-set=-sys_ptrace", AGENT, "run", "--only=restart", "--format=json"]
    done = subprocess.run(command, env=agent_env(tmp_path), capture_output=True)
    [entry] = json.loads(done.stdout)["checkers"]
    assert "CAP_SYS_PTRACE" in (entry.get("error") or entry["summary"])
    again = entry_of("restart", tmp_path)
    assert "CAP_SYS_PTRACE" not in again["summary"] and not again.get("error")


@pytest.mark.system
def test_mounting_proc_as_the_error_says_ends_it(tmp_path):
    need_root()
    check = f"{AGENT} run --only=restart --format=json"

    def entry(script):
        alone = [need("unshare"), "--mount", "sh", "-c", f"umount -l /proc; {script}"]
        return json.loads(subprocess.run(alone, env=agent_env(tmp_path), capture_output=True).stdout)[
            "checkers"
        ][0]

    remedy = entry(check)["error"].partition("Run: ")[2]
    assert not entry(f"{remedy}; {check}").get("error")


def test_the_owner_of_a_real_library_is_found_by_its_mapped_path():
    need("dpkg-query")
    with open("/proc/self/maps") as maps:
        libc = re.search(r"/\S+/libc\.so\.6", maps.read())[0]
    package = owners([libc, "/usr/lib/[no]*such.so"], Restart.root, Deadline(Settings().timeout))
    assert [(path, owner.name) for path, owner in package.items()] == [(libc, "libc6")]


@pytest.fixture
def proc(tmp_path, monkeypatch):
    """A stand-in for /proc, with the cgroups of other hosts. test_hint.py has a real systemd."""
    monkeypatch.setattr(Restart, "root", tmp_path)
    write(tmp_path, "proc/1/maps", "")

    def add(pid, command, cgroup, path="/usr/lib/libssl.so.3", mode="r-xp"):
        write(tmp_path, f"proc/{pid}/maps", f"7f00-7f10 {mode} 00000000 fe:00 12      {path} (deleted)\n")
        write(tmp_path, f"proc/{pid}/comm", f"{command}\n")
        write(tmp_path, f"proc/{pid}/cgroup", f"{cgroup}\n")
        (tmp_path / f"proc/{pid}/root").symlink_to("/")

    return add


def test_processes_are_grouped_by_service(proc, tmp_path, monkeypatch):
    proc(1, "systemd", "0::/init.scope")
    proc(10, "nginx", "0::/system.slice/nginx.service")
    proc(11, "nginx", "0::/system.slice/nginx.service/workers", "/usr/lib/libz.so.1;5f3a0000")
    proc(12, "db", "3:cpu:/\n1:name=systemd:/system.slice/system-db.slice/db@a\\x2db.service")
    proc(13, "sshd.service", "0::/user.slice/user-1000.slice/user@1000.service/app.slice/x.service")
    proc(14, "java", "0::/system.slice/java.service", "/memfd:jit")
    proc(15, "bash", "0::/user.slice/session-1.scope", "/usr/lib/locale/locale-archive", "r--p")
    checker = make_checker(Restart, tmp_path)
    result = checker.check()
    assert list(rows(result)) == ["db@a\\x2db.service", "nginx.service", "sshd.service", "systemd (PID 1)"]
    assert rows(result)["nginx.service"][0] == "old libssl.so.3, libz.so.1"
    stand_in(monkeypatch, tmp_path, "systemctl", code=1, stderr="Failed to connect to bus")
    hint = checker.hint(result.updates)
    assert runnable(hint) == command("systemctl", "daemon-reexec")  # nothing is restarted blindly
    assert "Failed to connect" in hint and "-- nginx.service" in hint and "-- sshd.service" not in hint


def test_without_systemd_the_hint_names_the_processes(proc, tmp_path):
    for pid, name in (1, "tini"), (10, "nginx"):
        proc(pid, name, "0::/system.slice/containerd.service/kubepods-pod1.slice")
    checker = make_checker(Restart, tmp_path)
    hint = checker.hint(checker.check().updates)
    assert "nginx PID 10" in hint and "systemctl" not in hint and not runnable(hint)


def test_a_run_without_findings_loads_nothing_for_them(proc, tmp_path):
    script = f"""import sys, pathlib
from checkers.restart import Restart
from tests.lab.checking import make_checker
Restart.root = pathlib.Path({str(tmp_path)!r})
assert not make_checker(Restart, "/").check().updates
print(*(name for name in sys.modules if name.startswith("checkers.restart.")))"""
    loaded = sh(sys.executable, "-c", script, cwd=Path(__file__).parents[3]).replace("checkers.restart.", "")
    assert sorted(loaded.split()) == ["check", "kernel", "processes"]


def test_the_message_bus_needs_a_reboot(proc, tmp_path):
    proc(10, "dbus-daemon", "0::/system.slice/dbus.service")
    assert rows(make_checker(Restart, tmp_path).check())["dbus.service"][4] == "needs reboot"


def test_without_proc_the_check_is_not_clean(proc, tmp_path):
    shutil.rmtree(tmp_path / "proc")
    assert "/proc" in make_checker(Restart, tmp_path).check().errors[0]
    (tmp_path / "proc").mkdir()
    result = make_checker(Restart, tmp_path).check()
    assert "processes" in " ".join(result.errors + result.not_checked)
