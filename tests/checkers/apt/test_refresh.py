"""Refreshing into the agent's own folder, and every way for that to fail."""

import fcntl
import os
import re
import subprocess
import threading
import time
from email.utils import formatdate

import pytest

from checkers import CheckError
from checkers.apt.sources import lists
from tests.lab.apt import DEBIAN, SECURITY, package
from tests.lab.hints import runnable
from tests.lab.tools import free_port, need
from tests.lab.web import Reply, WebServer

pytestmark = [pytest.mark.debian13, pytest.mark.system]


@pytest.fixture(autouse=True)
def one_update(apt):
    apt.install(package("curl", "1"))
    apt.publish("main", DEBIAN, package("curl", "2"))


def offered(result):
    return result.by_name["curl"].new_version


def follow(apt, error):
    """Runs the commands that an error names."""
    done = apt.paste("; ".join(re.findall("`(.*?)`", error)))
    print(done.stdout, done.stderr)


def snapshot(folder):
    return {path: (path.stat().st_mtime_ns, path.stat().st_size) for path in folder.rglob("*")}


def test_the_host_is_left_alone_with_its_locks_held_and_its_hooks_unrun(apt, check, tmp_path):
    apt.run("apt-get", "update")
    apt.publish("main", DEBIAN, package("curl", "3", Depends="nowhere"))
    hooks = ["APT::Update::Pre-Invoke", "APT::Update::Post-Invoke", "APT::Update::Post-Invoke-Success"]
    hooks += [
        "Binary::apt-get::APT::Update::Pre-Invoke",
        "APT::Install::Pre-Invoke",
        "AptCli::Hooks::Upgrade",
    ]
    for hook in hooks:
        apt.configure(f'{hook} {{ "touch {tmp_path}/hook-ran"; }};')
    (apt.root / "var/log/apt").mkdir(parents=True)
    locks = [apt.lists / "lock", apt.status.with_name("lock"), apt.status.with_name("lock-frontend")]
    held = [lock.open("w") for lock in locks]
    for file in held:
        fcntl.lockf(file, fcntl.LOCK_EX)
    before = snapshot(apt.root)
    result = check()
    assert (offered(result), result.errors) == ("3", [])
    assert snapshot(apt.root) == before
    assert not (tmp_path / "hook-ran").exists()


def test_auto_refreshes_after_an_hour(apt, check, monkeypatch):
    assert offered(check()) == "2"
    apt.publish("main", DEBIAN, package("curl", "3"))
    assert offered(check()) == "2"
    later = time.time() + 3601
    monkeypatch.setattr(lists.time, "time", lambda: later)
    assert offered(check()) == "3"


def test_auto_refreshes_when_the_sources_or_the_hosts_lists_change(apt, check):
    check()
    apt.publish("security", SECURITY, package("curl", "3"))
    assert offered(check()) == "3"
    apt.publish("security", SECURITY, package("curl", "4"))
    apt.run("apt-get", "update")
    assert offered(check()) == "4"
    (apt.sources / "security.list").unlink()
    assert offered(check()) == "2"


def test_always_refreshes_each_time(apt, check):
    check()
    apt.publish("main", DEBIAN, package("curl", "3"))
    assert offered(check(refresh="always")) == "3"


def test_a_damaged_cache_mends_itself(check, tmp_path):
    check()
    for file in (tmp_path / "cache").rglob("*"):
        if file.is_file():
            file.write_bytes(b"\xff junk")
    result = check()
    assert (offered(result), result.errors) == ("2", [])


@pytest.mark.parametrize("left", [b"", b"junk\0\n\nmore"])
@pytest.mark.parametrize("host_has_lists", [True, False])
def test_a_list_damaged_beside_a_sound_release_file_is_replaced(apt, check, tmp_path, left, host_has_lists):
    if host_has_lists:
        apt.run("apt-get", "update")
    check()
    for file in (tmp_path / "cache/lists").glob("*Packages*"):
        file.write_bytes(left)
    result = check()
    assert (offered(result), result.errors) == ("2", [])


def test_a_file_source_and_a_flat_repository(apt, check):
    (apt.repos / "flat").mkdir()
    (apt.repos / "flat/Packages").write_bytes(
        b"Package: curl\nVersion: 5\nArchitecture: amd64\nMaintainer: Ren\xe9\nFilename: c.deb\nSize: 1"
    )
    apt.add_source("flat", f"deb [trusted=yes] file:{apt.repos}/flat ./")
    assert offered(check()) == "5"
    apt.run("apt-get", "update")
    result = check(refresh="never")
    assert (offered(result), result.errors) == ("5", [])


@pytest.mark.parametrize("status", [401, 404, 503, None])
def test_a_failing_source_is_named_beside_what_was_found(apt, check, status):
    with WebServer(lambda _: Reply(status)) as server:
        port = server.server_port if status else free_port()
        apt.add_source("dead", f"deb [trusted=yes] http://admin:hunter2@127.0.0.1:{port}/dead main main")
        for _ in range(2):  # a failed refresh never counts as fresh
            result = check()
            assert offered(result) == "2"
            assert f"127.0.0.1:{port}/dead" in result.error
            assert "apt update" in result.error
            assert "hunter2" not in result.error
            assert "refreshed" not in result.said
        assert f"127.0.0.1:{port}/dead" in apt.run("apt", "update").stderr
    (apt.sources / "dead.list").unlink()
    assert check().errors == []


def test_a_silent_source_ends_in_time_with_the_hosts_lists(apt, check):
    apt.run("apt-get", "update")
    release = threading.Event()
    with WebServer(lambda _: release.wait(60) and None) as server:
        apt.add_source("silent", f"deb [trusted=yes] {server.url}/silent main main")
        apt.configure('Acquire::http::Timeout "60";')
        result = check(timeout="10s")
        release.set()
    assert offered(result) == "2"
    assert "did not finish in time" in result.error


def test_a_misspelt_component_is_an_error(apt, check):
    apt.add_source("main", f"deb [trusted=yes] copy:{apt.repos}/main main main mian")
    assert "mian" in check().error
    assert "mian" in apt.run("apt", "update").stderr
    apt.add_source("main", f"deb [trusted=yes] copy:{apt.repos}/main main main")
    assert check().errors == []


def test_a_lost_signing_key_is_an_error_although_old_lists_exist(apt, check, tmp_path):
    gpg = [need("gpg"), "--homedir", tmp_path, "--batch", "--quiet", "--passphrase", ""]
    key = tmp_path / "key.gpg"

    def publish(version, signer):
        folder = apt.publish("main", DEBIAN, package("curl", version), options=f"signed-by={key}")
        subprocess.run([*gpg, "--quick-gen-key", signer, "ed25519"], check=True)
        signed = subprocess.check_output([*gpg, "-u", signer, "-o-", "--clearsign", folder / "Release"])
        (folder / "InRelease").write_bytes(signed)

    try:
        publish("2", "first")
        key.write_bytes(subprocess.check_output([*gpg, "--export", "first"]))
        assert check().errors == []
        publish("3", "second")
        new_key = subprocess.check_output([*gpg, "--export", "second"])
    finally:
        subprocess.run(["gpgconf", "--homedir", tmp_path, "--kill", "gpg-agent"])
    result = check(refresh="always")
    assert offered(result) == "2"
    assert re.search("NO_PUBKEY|Missing key", result.error)  # gpgv's words, and sqv's
    key.write_bytes(new_key)
    result = check()
    assert (offered(result), result.errors) == ("3", [])


def test_a_release_change_passes_once_the_admin_has_accepted_it(apt, check):
    apt.run("apt-get", "update")
    check()
    apt.publish("main", {**DEBIAN, "Origin": "Renamed"}, package("curl", "3"))
    result = check(refresh="always")
    assert offered(result) == "2"
    assert "changed its 'Origin' value" in result.error
    assert apt.run("apt-get", "update", "--allow-releaseinfo-change").returncode == 0
    result = check()
    assert (offered(result), result.errors) == ("3", [])


def test_a_release_change_passes_where_the_host_keeps_no_lists(apt, check):
    check()
    apt.publish("main", {**DEBIAN, "Origin": "Renamed"}, package("curl", "3"))
    result = check(refresh="always")
    assert (offered(result), result.errors) == ("3", [])


@pytest.mark.parametrize("compressed", ["true", "false"])
def test_an_emptied_list_of_the_host_hides_nothing(apt, check, compressed):
    apt.configure(f'Acquire::GzipIndexes "{compressed}";')
    apt.run("apt-get", "update")
    [file] = apt.lists.glob("*amd64_Packages*")
    file.write_bytes(b"")
    result = check()
    assert (offered(result), result.errors) == ("2", [])
    error = check(refresh="never").error
    assert "cut short" in error
    follow(apt, error)
    result = check(refresh="never")
    assert (offered(result), result.errors) == ("2", [])


def test_never_reads_the_hosts_lists_and_tells_their_age(apt, check):
    apt.run("apt-get", "update")
    apt.publish("main", DEBIAN, package("curl", "3"))
    for file in apt.lists.iterdir():
        os.utime(file, (time.time() - 40.5 * 86400,) * 2)
    result = check(refresh="never")
    assert (offered(result), result.errors) == ("2", [])
    assert "the host's newest list is 40 days old" in result.said


def test_never_with_no_lists_is_an_error(apt, check):
    result = check(refresh="never")
    assert "no package lists" in result.error
    assert result.not_checked == []
    follow(apt, result.error)
    assert check(refresh="never").errors == []


def test_never_with_one_list_missing_is_an_error(apt, check):
    apt.run("apt-get", "update")
    apt.publish("security", SECURITY, package("curl", "3"))
    result = check(refresh="never")
    assert offered(result) == "2"
    assert "no package list for" in result.error
    assert "/security/" in result.error
    follow(apt, result.error)
    assert check(refresh="never").errors == []


def test_an_expired_list_is_an_error(apt, check):
    apt.publish(
        "main", {**DEBIAN, "Valid-Until": formatdate(time.time() - 60, usegmt=True)}, package("curl", "2")
    )
    apt.run("apt-get", "update", "-oAcquire::Check-Valid-Until=false")
    assert "expired" in check(refresh="never").error
    assert "expired" in check().error
    apt.publish("main", DEBIAN, package("curl", "2"))
    follow(apt, check(refresh="never").error)
    assert check(refresh="never").errors == check().errors == []


def test_no_sources_is_an_error(apt, check):
    (apt.sources / "main.list").unlink()
    assert "no sources" in check().error
    apt.publish("main", DEBIAN, package("curl", "2"))
    assert check().errors == []


def test_a_malformed_source_is_named(apt, check):
    apt.add_source("typo", "dbe http://127.0.0.1/ main main")
    assert "typo.list" in check().error
    (apt.sources / "typo.list").unlink()
    assert check().errors == []


def test_a_malformed_configuration_is_named(apt, check):
    apt.configure("Acquire::Retries 3")
    with pytest.raises(CheckError, match="50test"):
        check()
    (apt.root / "etc/apt/apt.conf.d/50test").write_text("Acquire::Retries 3;")
    assert check().errors == []


@pytest.mark.parametrize("name", ["sources.list.d/main.list", "preferences.d/test", "apt.conf.d/50test"])
def test_a_file_that_only_root_can_read_is_an_error(apt, check_once, monkeypatch, name):
    (file := apt.root / "etc/apt" / name).touch()
    with monkeypatch.context() as as_a_user:
        as_a_user.setattr(os, "access", lambda path, _, real=os.access: path != file and real(path, os.F_OK))
        assert f"Cannot read {file}. Run the agent as root." in check_once().errors
    assert check_once().errors == []


@pytest.mark.parametrize("trace", ["status", "journal"])
def test_an_interrupted_dpkg_run_is_an_error_beside_the_updates(apt, check, trace):
    if trace == "status":
        apt.install(package("curl", "1"), package("half", "1", Status="install ok half-configured"))
    else:
        (apt.status.parent / "updates/0001").touch()
    result = check()
    assert offered(result) == "2"
    follow(apt, result.error)
    assert check().errors == []


def test_the_hint_finishes_an_interrupted_run_first(apt, check_once):
    (apt.status.parent / "updates/0001").touch()
    apt.paste(check_once().hint)
    result = check_once()
    assert (result.updates, result.errors) == ([], [])


def test_a_half_installed_package_needs_more_than_configuring(apt, check):
    apt.install(
        package("curl", "1", Status="install reinstreq half-installed"),
        package("vim", "1", Status="install ok unpacked"),
    )
    apt.run("apt-get", "update")
    follow(apt, check().error)
    assert check().errors == []


def test_an_ordinary_user_is_told_that_dpkg_may_still_be_at_work(apt, check, monkeypatch):
    apt.install(package("curl", "1", Status="install ok unpacked"))
    monkeypatch.setattr(os, "geteuid", lambda: 1000)
    assert "or is still at work" in check().error


def test_a_running_dpkg_is_waited_for(apt, check):
    apt.install(package("curl", "2"))
    finished = apt.status.rename(apt.status.with_name("status-new"))
    apt.install(package("curl", "2", Status="install ok unpacked"))
    script = (
        "import fcntl,os,sys,time; fcntl.lockf(f:=open(sys.argv[1],'w'),fcntl.LOCK_EX); print(flush=True)\n"
    )
    script += "time.sleep(1.5); os.replace(*sys.argv[2:])"
    command = ["python3", "-c", script, apt.status.with_name("lock-frontend"), finished, apt.status]
    with subprocess.Popen(command, stdout=subprocess.PIPE) as dpkg:
        dpkg.stdout.readline()
        result = check()
    assert (result.updates, result.errors) == ([], [])


def test_a_dpkg_that_outlasts_the_wait_is_named_until_it_has_finished(apt, check):
    apt.install(package("curl", "1"), package("vim", "1", Status="install ok unpacked"))
    script = "import fcntl,sys; fcntl.lockf(f:=open(sys.argv[1],'w'),fcntl.LOCK_EX); input(chr(10))"
    command = ["python3", "-c", script, apt.status.with_name("lock-frontend")]
    with subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE) as dpkg:
        dpkg.stdout.readline()
        result = check(timeout="8s")
        dpkg.communicate(b"\n")
    assert offered(result) == "2"
    assert result.error.startswith("dpkg is still installing")
    apt.install(package("curl", "1"), package("vim", "1"))
    assert check().errors == []


def test_where_apt_cannot_plan_the_named_command_shows_why(apt, check):
    apt.publish("main", DEBIAN, package("curl", "2", Depends="nowhere"))
    apt.config.write_text(apt.config.read_text() + 'APT::Solver "absent";\n')
    apt.run("apt-get", "update")
    result = check()
    assert offered(result) == "2"
    assert result.error.startswith("apt cannot plan")
    shown = apt.paste(re.findall("`(.*?)`", result.error)[-1])
    assert shown.returncode and "absent" in shown.stderr


def test_broken_dependencies_are_an_error_beside_the_updates(apt, check):
    apt.install(package("curl", "1"), package("needy", "1", Depends="nowhere"))
    result = check()
    assert offered(result) == "2"
    assert runnable(result.hint) == ""
    follow(apt, result.error)
    assert check().errors == []
