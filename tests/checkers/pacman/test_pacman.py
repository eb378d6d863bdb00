import os
import random
import shlex
import shutil

import pytest

from checkers import CheckError
from checkers.pacman import Pacman
from tests.lab import hints, pacman
from tests.lab.checking import entry_of, make_checker
from tests.lab.systems import (
    as_nobody,
    entry_as_host,
    left_commands,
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
from tests.lab.tools import free_port, need
from tests.lab.web import Reply, WebServer


@pytest.fixture
def world(system_test, tmp_path):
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


@pytest.mark.debian13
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


@pytest.mark.debian13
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


@pytest.mark.debian13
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
    lines = "glibc Medium\npython3.11 Critical\npython3.11 Low\nepoch High\nolder-epoch High\n"
    stand_in(monkeypatch, tmp_path, "arch-audit", stdout=lines)
    result = checker.check()
    urgent = {update.name: update.priority for update in result.updates if update.type == "security"}
    assert urgent == {"glibc": "critical", "python3.11": "critical", "epoch": "high"}
    assert not result.notes


def test_source_packages_cves_and_the_inventory(checker, root, monkeypatch, tmp_path):
    bases = {("python3.11", "3.11.3-1"): "python", ("linux-lts-headers", "6.6.1-1"): "linux-lts"}
    root.pacman("--upgrade", *(pacman.package(tmp_path, *key, pkgbase=base) for key, base in bases.items()))
    lines = "python3.11 High risk CVE-2026-2,CVE-2026-1\npython3.11 Low risk CVE-2026-3\n"
    stand_in(monkeypatch, tmp_path, "arch-audit", stdout=lines)
    result = checker.check()
    [python] = [update for update in result.updates if update.advisories]
    assert (python.source_package, python.advisories) == ("python", [f"CVE-2026-{n}" for n in (1, 2, 3)])
    [inventory] = result.inventory
    lines = inventory.packages.split("\n")
    assert inventory.ecosystem == "pacman"
    assert dict(line.split("\t")[:2] for line in lines) == root.installed()
    assert [line for line in lines if line.count("\t") > 1] == [
        "from-aur\t1-1\t\t\tforeign",
        "linux-lts-headers\t6.6.1-1\tlinux-lts\t\tforeign,kernel",
        "python3.11\t3.11.3-1\tpython",
    ]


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


@pytest.fixture
def served(root, servers, tmp_path):
    """Over HTTP, as pacman looks for a file: repository inside its sysroot."""
    (root.path / "var/log").mkdir()
    (root.path / "var/cache/pacman/pkg").mkdir(parents=True)
    with serving(tmp_path) as server:
        served = {name: f"{server.url}/{name}" for name in servers}
        root.configure(served)
        yield served


def third_party(served, tmp_path, packages):
    pacman.repository(tmp_path / "third", packages)
    return {"third": served["core"].replace("core", "third")}


@pytest.mark.debian13
@pytest.mark.parametrize("ignored", [[], ["c++utilities", "successor"]])
def test_the_hint_installs_all_but_what_is_ignored(ignored, served, checker, root, tmp_path, monkeypatch):
    hints.without_sudo(monkeypatch)
    before = root.installed()
    wanted = [update for update in checker.check().updates if update.name not in ignored]
    hint = checker.hint(wanted)
    assert ("# Removes retired, which successor replaces." in hint) != bool(ignored) and "sudo" not in hint
    said = paste(hint, tmp_path)
    assert list(rows(checker.check())) == ignored, said
    expected = before | {update.name: update.new_version for update in wanted} | {"new-dependency": "1-1"}
    assert root.installed() == {k: v for k, v in expected.items() if ignored or k != "retired"}
    root.pacman("--database", "--check")


@pytest.mark.debian13
def test_a_held_package_is_installed_only_by_the_command_in_the_comment(served, checker, root, tmp_path):
    root.configure(served, "IgnorePkg = epoch")
    hint = checker.hint(checker.check().updates)
    paste(hint, tmp_path)
    assert list(rows(checker.check())) == ["epoch"]
    paste(left_commands(hint), tmp_path)
    assert not checker.check().updates


@pytest.mark.debian13
def test_a_third_partys_unresolvable_package_stops_no_other(served, checker, root, tmp_path):
    root.configure(served | third_party(served, tmp_path, [("from-aur", "2-1", {"depends": "absent"})]))
    paste(checker.hint(checker.check().updates), tmp_path)
    assert rows(checker.check()) == {"from-aur": ("1-1", "2-1", "regular", "normal", "kept back")}
    root.pacman("--database", "--check")


def test_a_pending_keyring_can_be_installed_ahead(served, checker, root, tmp_path):
    root.pacman("--upgrade", pacman.package(tmp_path / "old", "archlinux-keyring", "1-1"))
    root.configure(served | third_party(served, tmp_path, [("archlinux-keyring", "2-1", {})]))
    before = checker.check()
    paste(left_commands(checker.hint(before.updates)), tmp_path)
    assert rows(before).keys() - rows(checker.check()).keys() == {"archlinux-keyring"}


@pytest.mark.debian13
def test_a_package_that_needs_the_old_glibc_is_named_and_nothing_is_run(checker, root, tmp_path):
    root.pacman("--upgrade", pacman.package(tmp_path / "old", "pinning", "1-1", depends="glibc=2.40-1"))
    hint = checker.hint(checker.check().updates)
    assert not hints.runnable(hint) and "required by pinning" in hint


@pytest.mark.parametrize("dead", ["core", "multilib"])
def test_nothing_is_run_without_one_of_the_distributions_repositories(dead, checker, root, servers):
    root.configure(servers | {dead: f"http://127.0.0.1:{free_port()}"})
    hint = checker.hint(checker.check().updates)
    assert not hints.runnable(hint) and "partial upgrade" in hint


@pytest.mark.debian13
def test_a_third_partys_dead_repository_stops_no_other(checker, root, servers, tmp_path):
    places = {"RootDir": ".", "LogFile": "log", "CacheDir": "var", "HookDir": "etc", "GPGDir": "var"}
    options = "".join(f"{key} = {root.path / place}\n" for key, place in places.items())
    file = root.configure(servers | {"dead": f"http://127.0.0.1:{free_port()}"}, options)
    write(root.path, "etc/os-release", "ID=arch")
    entry = entry_as_host("pacman", root.path, tmp_path / "agent", code=1)
    hint = entry["update_hint"]
    as_host = f'mount -t overlay overlay -o "lowerdir={file.parent}:/etc" /etc || exit\n{hint}'
    said = paste(shlex.join(["unshare", "--mount", "bash", "-c", as_host]), tmp_path)
    assert "[dead]" in file.read_text() and "take [dead] out of" in entry["error"]
    root.configure(servers)
    result = checker.check()
    assert (result.updates, result.errors) == ([], []), said
    root.pacman("--database", "--check")


@pytest.mark.debian13
def test_a_third_party_alone_is_an_error_until_any_mirror_is_added(served, checker, root, tmp_path):
    third = third_party(served, tmp_path, [("from-aur", "2-1", {})])
    root.configure(third)
    result = checker.check()
    assert result.errors[0].startswith("No repository offers the system's own packages, such as glibc")
    assert list(rows(result)) == ["from-aur"] and not hints.runnable(checker.hint(result.updates))
    root.configure({"ours": pacman.repository(tmp_path / "ours", [("glibc", "2.40-1", {})]).as_uri()} | third)
    assert not checker.check().errors


def test_a_fix_that_an_earlier_repository_hides_counts(served, checker, root, monkeypatch, tmp_path):
    stand_in(monkeypatch, tmp_path, "arch-audit", stdout="current High\n")
    result = checker.check()
    assert rows(result)["current"] == ("1-1", "2-1", "security", "high", "kept back")
    paste(left_commands(checker.hint(result.updates)), tmp_path)
    assert root.installed()["current"] == "2-1"


def test_a_build_that_its_publisher_still_offers_is_not_swapped_for_a_fix(
    checker, root, servers, monkeypatch, tmp_path
):
    theirs, arch = {"packager": "M <build@vendor.example>"}, {"packager": "A <a@arch.example>"}
    root.pacman("--upgrade", pacman.package(tmp_path, "mariadb", "10.6-1", **theirs))
    vendor = pacman.repository(tmp_path / "vendor", [("mariadb", "10.6-1", theirs)])
    extra = pacman.repository(tmp_path / "extra", [("mariadb", "11.4-1", arch)])
    root.configure({"vendor": vendor.as_uri(), **servers, "extra": extra.as_uri()})
    stand_in(monkeypatch, tmp_path, "arch-audit", stdout="mariadb High\n")
    result = checker.check()
    assert "mariadb" not in rows(result)
    assert result.notes == ["newer only from another publisher: mariadb"]


def test_a_wrapper_around_pacman_is_passed_by(checker, monkeypatch, tmp_path):
    expected = checker.check()
    stand_in(monkeypatch, tmp_path, "pacman", code=2, stderr="error: no options here")
    assert checker.check() == expected
    assert "/usr/bin/pacman " in hints.runnable(checker.hint(expected.updates))


@pytest.mark.debian13
@pytest.mark.parametrize("seed", range(8))
def test_agrees_with_pacman_however_the_host_is_set_up(seed, served, checker, root, tmp_path):
    chance = random.Random(seed)
    served |= third_party(served, tmp_path, [("epoch", "2.0-1", {}), ("from-aur", "2-1", {})])
    root.configure(served)
    root.pacman("--sync", "--refresh")
    pacman.repository(tmp_path / "third", [("epoch", "2.0-1", {}), ("from-aur", "3-1", {})])
    os.utime(tmp_path / "third/third.db", (2**31 - 1, 2**31 - 1))
    mirrors = f"Server = http://127.0.0.1:{free_port()}\n" * chance.randrange(2)
    served["core"] += f"\n{mirrors}Server = {served['core']}"
    served["third"] += "\nUsage = " + ["All", "Sync Search", "Upgrade Install", "Sync Upgrade"][seed % 4]
    options = ["IgnorePkg = lib32-* retired", "IgnoreGroup = frozen", "ParallelDownloads = 5", "Unknown = 1"]
    options += ["Color", "VerbosePkgLists", "IgnorePkg = glibc"]
    root.configure(dict(chance.sample(list(served.items()), 3)), "\n".join(chance.sample(options, 3)))
    result, before = checker.check(), root.installed()
    root.pacman("-Syu")
    native = root.installed().items() - before.items() - {("new-dependency", "1-1")}
    assert not result.errors
    assert {(u.name, u.new_version) for u in result.updates if u.phasing != "held"} == native


def test_on_its_own_host_in_a_sandbox(root, tmp_path):
    write(root.path, "etc/os-release", "ID=arch")
    entry = entry_as_host("pacman", root.path, tmp_path / "agent")
    assert len(entry["updates"]) == 6 and entry["update_hint"].endswith("pacman -Syu")


def test_through_the_agent(root, tmp_path):
    entry = entry_of("pacman", tmp_path, f'[pacman]\nroot = "{root.path}"')
    assert "security unknown" in entry["summary"] and "from-aur" in entry["summary"]
    assert len(entry["updates"]) == 6
