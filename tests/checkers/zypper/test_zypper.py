import random
import re
import subprocess

import pytest

from checkers.zypper import Zypper
from tests.lab import hints, rpms
from tests.lab.checking import make_checker
from tests.lab.systems import left_commands, paste, remedy, rows, sh, write
from tests.lab.tools import free_port, need
from tests.lab.web import Reply, WebServer


@pytest.fixture(scope="module")
def world(system_test, tmp_path_factory):
    need("zypper")
    return rpms.world(tmp_path_factory.mktemp("rpms"))


@pytest.fixture
def root(world, tmp_path, monkeypatch):
    monkeypatch.setenv("ZYPP_LOGFILE", "/dev/null")
    return world.root.copy(tmp_path / "an image")


@pytest.fixture
def checker(root, tmp_path):
    return make_checker(Zypper, tmp_path / "cache", root=root.path)


@pytest.fixture
def offer(root, world):
    return lambda package, advisories=(), extra="": root.offer([world.files[package]], advisories, extra)


@pytest.mark.debian13
def test_agrees_with_the_listings_of_zypper(checker, root):
    updates = checker.check().updates

    def listing(*options):
        table = sh("zypper", "--non-interactive", "--root", root.path, "list-updates", *options)
        return set(re.findall(r"^v +\| The (\S+) [^|]+\| (\S+) +\| (\S+) +\| (\S+) ", table, re.M))

    ours = {
        (u.source, u.name, u.current_version, u.new_version): u.phasing
        for u in updates
        if u.name != "successor"
    }
    assert ours.keys() == listing("--all")
    assert {row for row, phasing in ours.items() if not phasing} == listing()
    assert len(updates) == 8


def test_a_package_offered_for_two_architectures_is_listed_once(checker, root):
    root.rpm("--erase", "--justdb", "glibc.i686")
    found = rows(checker.check())
    assert [found[name] for name in found if "glibc" in name] == [
        ("2.34-1", "2.34-2", "security", "critical", None)
    ]


def test_security_patches_are_seen_behind_a_patch_for_zypper_itself(checker, offer):
    first = rpms.Advisory("STACK-1", "recommended", "Low", ["epoch-1:1.0-1.noarch"])
    first.extra = "<restart_suggested>True</restart_suggested>"
    offer("epoch-1:1.0-1.noarch", [first])
    found = rows(checker.check())
    assert (found["webserver"][2], found["epoch"][2], len(found)) == ("security", "regular", 8)


def test_a_locked_package_is_held_and_keeps_its_advisory(checker, root):
    sh("zypper", "--root", root.path, "addlock", "web*")
    assert rows(checker.check())["webserver"] == ("1.9-1", "1.10-1", "security", "critical", "held")


@pytest.mark.debian13
@pytest.mark.parametrize("lock", ["webserver > 1.9-2", "webserver > 5", "retired"])
def test_the_admins_own_lock_outlasts_that_for_an_ignored_update(lock, checker, offer, root, tmp_path):
    offer("webserver-1.9-2.x86_64")
    zypper = "zypper", "--non-interactive", "--root", root.path
    sh(*zypper, "addlock", lock)
    before = sh(*zypper, "locks")
    paste(checker.hint([u for u in checker.check().updates if u.name == "epoch"]), tmp_path)
    left = rows(checker.check())
    assert "epoch" not in left and left["webserver"][0] == "1.9-1"
    assert sh(*zypper, "locks") == before


def test_a_dependency_problem_is_kept_back(checker, offer):
    offer("current-2-1.noarch")
    assert rows(checker.check())["current"] == ("1-1", "2-1", "regular", "normal", "kept back")


def test_another_vendors_version_is_only_named(checker, offer, root, tmp_path):
    offer("current-3-1.noarch")
    result = checker.check()
    assert "current" not in rows(result)
    assert result.notes[-1] == "newer only from another vendor or a lesser repository: current"
    paste(left_commands(checker.hint([u for u in result.updates if not u.phasing])), tmp_path)
    assert "current-3-1.noarch" in root.installed()


@pytest.mark.parametrize(("kind", "listed"), [("security", True), ("recommended", False)])
def test_a_lesser_repositorys_version_is_listed_only_for_security(kind, listed, checker, offer):
    advisory = rpms.Advisory("X-1", kind, "Low", ["current-2-1.noarch"])
    offer("current-2-1.noarch", [advisory], "priority=120")
    expected = ("1-1", "2-1", "security", "high", "kept back") if listed else None
    assert rows(checker.check()).get("current") == expected


def test_a_security_patch_whose_package_is_not_offered_is_listed_itself(checker, offer):
    offer("current-1-1.noarch", [rpms.Advisory("X-1", "security", "Critical", ["current-3-1.noarch"])])
    result = checker.check()
    assert rows(result)["patch:X-1"] == ("needed", "applied", "security", "critical", None)
    hint = checker.hint(result.updates)
    assert "patch:X-1" in left_commands(hint) and "patch:" not in hints.runnable(hint)


def test_a_repository_of_a_service_is_read(checker, offer):
    offer("kernel-5.14-3.x86_64", extra="service=registration")
    assert "kernel" in rows(checker.check())


@pytest.fixture
def tumbleweed(root, world):
    root.write("etc/os-release", "ID=opensuse-tumbleweed\n")
    root.rpm("--erase", "--justdb", "glibc.i686")
    root.offer([file for name, file in world.files.items() if name in rpms.OFFERED], name="updates")


@pytest.mark.debian13
@pytest.mark.parametrize("ignored", [[], ["python3.11", "successor"]])
def test_tumbleweed_gets_dist_upgrade_without_what_is_ignored(ignored, tumbleweed, checker, root, tmp_path):
    result = checker.check()
    assert rows(result)["older-epoch"][:2] == ("2:1.0-1", "1:9.0-1")
    assert {update.source for update in result.updates} == {"updates", "vendor"}
    paste(checker.hint([update for update in result.updates if update.name not in ignored]), tmp_path)
    assert [name for name, row in rows(checker.check()).items() if row[4] != "held"] == ignored
    assert not list(filter(str.strip, (file.read_text() for file in root.path.glob("etc/zypp/locks"))))
    sh("zypper", "--non-interactive", "--root", root.path, "verify")


@pytest.mark.debian13
def test_what_dist_upgrade_drops_is_named_and_stays_while_a_repository_is_dead(
    tumbleweed, checker, root, world, tmp_path
):
    (tmp_path / "updates/older-epoch-9.0-1.noarch.rpm").unlink()
    root.offer([world.files["current-6-1.noarch"]], name="updates")
    assert "# Removes, with nothing in their place: older-epoch" in checker.hint(checker.check().updates)
    root.add_repository("dead", f"http://127.0.0.1:{free_port()}/")
    result = checker.check()
    paste(checker.hint(result.updates), tmp_path)
    assert {"older-epoch-1.0-1.noarch", "glibc-2.34-2.x86_64"} <= root.installed()
    paste(remedy(result.errors[0]), tmp_path)
    assert not checker.check().errors


def test_a_decision_that_dist_upgrade_needs_stops_no_other_update(tumbleweed, checker, root, tmp_path):
    sh("zypper", "--root", root.path, "addlock", "successor")
    result = checker.check()
    [error] = result.errors
    paste(checker.hint(result.updates), tmp_path)
    assert "needs a decision" in error and "glibc-2.34-2.x86_64" in root.installed()
    paste(f"{remedy(error)} --force-resolution", tmp_path)
    assert not checker.check().errors


@pytest.mark.parametrize(
    ("release", "options", "expected"),
    [
        (
            'ID=sl-micro\nID_LIKE="suse sle-micro opensuse-microos"',
            "ro",
            "transactional-update --continue up",
        ),
        ("ID=opensuse-microos", "ro=vfs,noatime", "transactional-update --continue dup"),
        ("ID=opensuse-tumbleweed", "errors=remount-ro-no,defaults", "dist-upgrade"),
    ],
)
def test_a_read_only_root_is_updated_in_a_snapshot(release, options, expected, checker, root, monkeypatch):
    root.rpm("--erase", "--justdb", "glibc.i686")
    root.write("etc/os-release", release)
    root.write("etc/fstab", f"UUID=1 /var btrfs rw 0 0\nUUID=1 / btrfs {options} 0 0\n")
    root.write("usr/sbin/transactional-update", "")
    monkeypatch.setattr("checkers.zypper.hint.HOST", root.path)
    updates = checker.check().updates
    assert hints.runnable(checker.hint(updates)).endswith(expected)
    assert "transactional-update" not in hints.runnable(checker.hint(updates[1:]))


def test_the_installation_medium_is_not_checked_and_is_no_source_of_updates(checker, root):
    root.add_repository("SLES15", "dvd:/")
    result = checker.check()
    assert (result.errors, result.not_checked) == ([], ["SLES15 (installation medium)"])
    root.remove_repository("updates")
    root.remove_repository("vendor")
    assert "Register the system" in checker.check().errors[0]


@pytest.mark.debian13
def test_allowing_an_unsigned_repository_as_told_ends_its_error(checker, root, world, tmp_path):
    root.add_repository("updates", world.updates.as_uri(), "gpgcheck=1")
    [error] = checker.check().errors
    paste(remedy(error), tmp_path)
    assert not checker.check().errors


@pytest.mark.debian13
@pytest.mark.parametrize("seed", range(5))
def test_agrees_with_zypper_however_the_host_is_set_up(seed, checker, root, world, tmp_path):
    choose = random.Random(seed).choice
    more = rpms.repository(
        tmp_path / "blue", [world.files[choose(["current-7-1.noarch", "current-3-1.noarch"])]]
    )

    def respond(request):
        path = request.path.partition("?")[0]
        if path.startswith("/moved/"):
            return Reply(302, headers={"Location": path.removeprefix("/moved")})
        if path.startswith("/login/") and request.headers["Authorization"] != "Basic bWU6cHc=":
            return Reply(401, headers={"WWW-Authenticate": 'Basic realm="lab"'})
        file = more / path.partition("blue/")[2]
        return Reply(body=file.read_bytes()) if file.is_file() else Reply(404)

    with WebServer(respond) as server:
        addresses = [
            f"{tmp_path.as_uri()}/${{colour}}",
            f"{server.url}/moved/blue",
            f"{server.url}/login/blue?credentials=lab",
            f"{server.url}/gone\nbaseurl={server.url}/blue",
            f"{server.url}/${{shade:-$colour}}?proxy=_none_",
        ]
        root.add_repository("more", addresses[seed], f"gpgcheck=0\npriority={choose([10, 99, 120])}")
        root.write("etc/zypp/vars.d/colour", "blue\n")
        root.write("etc/zypp/credentials.d/lab", "username=me\npassword=pw\n")
        root.write("etc/zypp/locks", f"type: package\nsolvable_name: {choose(['epoch', 'webserver'])}\n")
        main = [
            "[main]\nmultiversion = provides:multiversion(kernel)",
            choose(["", "solver.allowVendorChange = true"]),
            "cachedir = /srv/zypp" * (seed % 2),
        ]
        for name, setting in {"repos.d": "reposdir", "locks": "locksfile.path"}.items():
            if choose([True, False]):
                (root.path / "etc/zypp" / name).rename(root.path / "etc" / name)
                main.append(f"{setting} = /etc/{name}")
        conf = write(root.path, "etc/zypp/zypp.conf", "\n".join(main) + "\n")
        result = checker.check()
        table = sh("env", f"ZYPP_CONF={conf}", "zypper", "-n", "--root", root.path, "list-updates")
    native = set(re.findall(r"^v +\| The (\S+) [^|]+\| (\S+) +\| \S+ +\| (\S+) ", table, re.M))
    assert native and not result.errors
    assert {(u.source, u.name, u.new_version) for u in result.updates if not u.phasing} == native
    assert not any("updates" in note.partition(" from ")[2] for note in result.notes)


def test_runs_while_the_admins_zypper_holds_its_lock(checker, root):
    shell = ["zypper", "--root", root.path, "shell"]
    with subprocess.Popen(shell, stdin=subprocess.PIPE, stdout=subprocess.PIPE, text=True) as admin:
        admin.stdin.write("refresh\n")
        admin.stdin.flush()
        assert any("refreshed" in line for line in admin.stdout)
        assert subprocess.run([*shell[:3], "refresh"], capture_output=True).returncode == 7
        assert "webserver" in rows(checker.check())
        admin.communicate("quit\n")
