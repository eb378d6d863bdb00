import os
import shlex
import shutil

import pytest

from checkers import CheckError
from checkers.pacman import Pacman
from tests.lab import pacman
from tests.lab.checking import entry_of, make_checker
from tests.lab.systems import (
    as_nobody,
    entry_as_host,
    open_folder,
    paste,
    rows,
    serving,
    sh,
    signer,
    snapshot,
    speak,
    stand_in,
    write,
)
from tests.lab.tools import need
from tests.lab.web import Reply, WebServer


@pytest.fixture
def world(tmp_path):
    return pacman.world(tmp_path)


@pytest.fixture
def root(world):
    return world[0]


@pytest.fixture
def servers(world):
    return world[1]


@pytest.fixture
def checker(root, tmp_path):
    return make_checker(Pacman, tmp_path / "cache", root=root.path)


def test_agrees_with_the_listings_of_pacman(checker, root):
    result = checker.check()
    root.pacman("--sync", "--refresh")
    upgrades = [f"{u.name} {u.current_version} -> {u.new_version}" for u in result.updates if not u.phasing]
    assert upgrades == root.pacman("--query", "--upgrades").splitlines()
    plan = root.pacman("-Su", "--print", "--print-format=%r/%n-%v").split()
    listed = [f"{u.source}/{u.name}-{u.new_version}" for u in result.updates]
    assert sorted(plan) == sorted([*listed, "core/new-dependency-1-1"])
    assert list(rows(result)) == ["c++utilities", "epoch", "glibc", "lib32-glibc", "python3.11", "successor"]
    assert rows(result)["successor"] == ("1-1", "2-1", "regular", "normal", "replaces retired")
    assert result.not_checked == ["from-aur (in no repository)"]
    assert (result.notes, result.errors) == (["security unknown (install arch-audit)"], [])


def test_the_real_database_is_neither_synced_nor_locked(checker, root):
    write(root.path, "var/lib/pacman/db.lck", "")
    before = snapshot(root.path)
    assert checker.check().updates
    assert snapshot(root.path) == before


def test_ignored_packages_are_held(checker, root, servers):
    root.configure(servers, "IgnorePkg = glibc epoch\nIgnoreGroup = frozen")
    held = [update.name for update in checker.check().updates if update.phasing == "held"]
    assert held == ["c++utilities", "epoch", "glibc"]


@pytest.mark.parametrize(
    "reply", [Reply(404), Reply(body="<html>Please log in</html>")], ids=["gone", "portal"]
)
def test_a_dead_repository_is_an_error_without_its_password_and_the_rest_is_kept(
    reply, checker, root, servers
):
    with WebServer(lambda request: reply) as server:
        root.configure({"dead": server.url.replace("//", "//me:hunter2@"), **servers})
        result = checker.check()
    [error] = result.errors
    assert error.startswith("Repository dead was skipped: ") and "hunter2" not in error
    assert "glibc" in rows(result)


def test_a_repository_that_dies_is_an_error_although_it_is_cached(checker, tmp_path):
    assert not checker.check().errors
    shutil.rmtree(tmp_path / "multilib")
    result = checker.check()
    assert [error.partition(":")[0] for error in result.errors] == ["Repository multilib was skipped"]
    assert not result.not_checked


def test_a_second_mirror_that_works_is_no_error(checker, root, servers, tmp_path):
    root.configure({"core": f"{(tmp_path / 'gone').as_uri()}\nServer = {servers['core']}"})
    result = checker.check()
    assert not result.errors and "glibc" in rows(result)


def test_a_database_that_lacks_its_required_signature_is_an_error(checker, root, servers):
    root.configure({**servers, "multilib": f"{servers['multilib']}\nSigLevel = Required"})
    assert "Repository multilib was skipped" in checker.check().errors[0]


def test_a_signed_database_is_verified_with_the_images_keyring(checker, root, servers, tmp_path):
    keyring = root.path / "etc/pacman.d/gnupg"
    keyring.parent.mkdir()
    with signer(tmp_path / "gpg") as gpg:
        sh(*gpg, "--detach-sign", tmp_path / "core/core.db")
    shutil.copytree(tmp_path / "gpg", keyring, ignore=shutil.ignore_patterns("S.*"))
    root.configure({"core": f"{servers['core']}\nSigLevel = Required"})
    before = snapshot(root.path)
    result = checker.check()
    assert not result.errors and "glibc" in rows(result)
    assert snapshot(root.path) == before


def test_a_change_of_server_is_followed_even_to_an_older_database(checker, root, tmp_path):
    assert "glibc" in rows(checker.check())
    other = pacman.repository(tmp_path / "other/core", [("current", "5-1", {})])
    os.utime(other / "core.db", (1000, 1000))
    root.configure({"core": other.as_uri()})
    assert list(rows(checker.check())) == ["current"]


def test_includes_come_from_the_image_and_its_commands_do_not_run(checker, root, tmp_path):
    write(
        root.path,
        "etc/pacman.d/mirrors",
        f"# München\nServer = {tmp_path.as_uri()}/$repo\n".encode("latin-1"),
    )
    text = f"[options]\nDownloadUser = alpm\nXferCommand = /usr/bin/touch {tmp_path}/ran\n"
    text += "SigLevel = Never\n[core]\nInclude = /etc/pacman.d/mirror*\n"
    write(root.path, "etc/pacman.conf", text.replace("\n", "\r\n").encode("utf-8-sig"))
    assert "glibc" in rows(checker.check())
    assert not (tmp_path / "ran").exists()


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("[options]\n", "No repository is enabled"),
        ("[core]\nInclude = /etc/absent\n", "etc/absent: No such file"),
        ("[core]\nInclude = /etc/pacman.conf\n", "includes itself"),
    ],
)
def test_a_bad_configuration_is_named(text, message, checker, root):
    write(root.path, "etc/pacman.conf", text)
    with pytest.raises(CheckError, match=message):
        checker.check()


def test_a_broken_local_database_is_not_up_to_date(checker, root):
    write(root.path, "var/lib/pacman/local/ALPM_DB_VERSION", "1\n")
    try:
        errors = checker.check().errors
    except CheckError as error:
        errors = [str(error)]
    assert "database" in errors[0]


def test_a_wrong_root_is_an_error(tmp_path):
    need("pacman")
    with pytest.raises(CheckError, match="Set root"):
        make_checker(Pacman, tmp_path, root=tmp_path / "typo").check()


def test_advisories_come_from_arch_audit(checker, monkeypatch, tmp_path):
    lines = "glibc Medium\npython3.11 Critical\npython3.11 Low\nepoch High\ncurrent High\n"
    stand_in(monkeypatch, tmp_path, "arch-audit", stdout=lines)
    result = checker.check()
    urgent = {update.name: update.priority for update in result.updates if update.type == "security"}
    assert urgent == {"glibc": "critical", "python3.11": "critical", "epoch": "high"}
    assert not result.notes


def test_a_failing_arch_audit_is_an_error_and_the_updates_are_kept(checker, monkeypatch, tmp_path):
    stand_in(monkeypatch, tmp_path, "arch-audit", code=1, stderr="no network")
    result = checker.check()
    assert "no network" in result.errors[0] and result.updates


def test_another_language_gives_the_same_result(checker, monkeypatch, root, servers):
    root.configure(servers, "IgnorePkg = glibc")
    english = checker.check()
    speak(monkeypatch, "es_ES.UTF-8")
    assert checker.check() == english


def test_an_ordinary_user_gets_the_same_result(checker, root, servers, tmp_path):
    need("fakeroot")
    expected = checker.check()
    with open_folder() as folder, serving(tmp_path) as server:
        copy = pacman.Root(shutil.copytree(root.path, folder / "root"))
        copy.configure(dict.fromkeys(servers, f"{server.url}/$repo"), "DownloadUser = alpm")
        assert as_nobody(make_checker(Pacman, folder / "cache", root=copy.path).check, folder) == expected


@pytest.mark.parametrize("ignored", [[], ["c++utilities", "successor"]])
def test_the_hint_installs_all_but_what_is_ignored(ignored, checker, root, tmp_path):
    hint = checker.hint([update for update in checker.check().updates if update.name not in ignored])
    # pacman 6.0 enters a sysroot with chroot, where the lab's file: repositories are out of reach.
    prefix = f"sudo pacman --sysroot {root.path} "
    assert hint.startswith(prefix)
    paste(f"sudo pacman {hint.removeprefix(prefix)}", tmp_path, adding=shlex.join(root.options()))
    assert list(rows(checker.check())) == ignored


def test_on_its_own_host_in_a_sandbox(root, tmp_path):
    write(root.path, "etc/os-release", "ID=arch")
    entry = entry_as_host("pacman", root.path, tmp_path / "agent")
    assert (len(entry["updates"]), entry["update_hint"]) == (6, "sudo pacman -Syu")


def test_through_the_agent(root, tmp_path):
    entry = entry_of("pacman", tmp_path, f'[pacman]\nroot = "{root.path}"')
    assert "security unknown" in entry["summary"] and "from-aur" in entry["summary"]
    assert len(entry["updates"]) == 6
