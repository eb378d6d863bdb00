import re
import subprocess

import pytest

from checkers.zypper import Zypper
from tests.lab import rpms
from tests.lab.checking import make_checker
from tests.lab.systems import paste, rows, sh
from tests.lab.tools import need


@pytest.fixture(scope="module")
def world(tmp_path_factory):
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
def offer(root, world, tmp_path):
    def add(package, advisories=(), extra=""):
        repo = rpms.repository(tmp_path / "more", [world.files[package]], advisories)
        root.add_repository("more", repo.as_uri(), f"gpgcheck=0\n{extra}")

    return add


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


def test_a_dependency_problem_is_kept_back(checker, offer):
    offer("current-2-1.noarch")
    assert rows(checker.check())["current"] == ("1-1", "2-1", "regular", "normal", "kept back")


def test_another_vendors_version_is_only_named(checker, offer):
    offer("current-3-1.noarch")
    result = checker.check()
    assert "current" not in rows(result)
    assert result.notes[-1] == "newer only from another vendor or a lesser repository: current"


@pytest.mark.parametrize(("kind", "listed"), [("security", True), ("recommended", False)])
def test_a_lesser_repositorys_version_is_listed_only_for_security(kind, listed, checker, offer):
    advisory = rpms.Advisory("X-1", kind, "Low", ["current-2-1.noarch"])
    offer("current-2-1.noarch", [advisory], "priority=120")
    expected = ("1-1", "2-1", "security", "high", "kept back") if listed else None
    assert rows(checker.check()).get("current") == expected


def test_a_security_patch_whose_package_is_not_offered_is_listed_itself(checker, offer):
    offer("current-1-1.noarch", [rpms.Advisory("X-1", "security", "Critical", ["current-3-1.noarch"])])
    assert rows(checker.check())["patch:X-1"] == ("needed", "applied", "security", "critical", None)


def test_a_repository_of_a_service_is_read(checker, offer):
    offer("kernel-5.14-3.x86_64", extra="service=registration")
    assert "kernel" in rows(checker.check())


def test_tumbleweed_gets_the_view_of_dist_upgrade(checker, root, world, tmp_path):
    root.write("etc/os-release", "ID=opensuse-tumbleweed\n")
    root.rpm("--erase", "--justdb", "glibc.i686")
    snapshot = [file for name, file in world.files.items() if name in rpms.OFFERED]
    root.add_repository("updates", rpms.repository(tmp_path / "snapshot", snapshot).as_uri())
    result = checker.check()
    assert rows(result)["older-epoch"][:2] == ("2:1.0-1", "1:9.0-1")
    assert {update.source for update in result.updates} == {"updates", "vendor"}
    assert checker.hint(result.updates).endswith(" dist-upgrade")


def test_runs_while_the_admins_zypper_holds_its_lock(checker, root):
    shell = ["zypper", "--root", root.path, "shell"]
    with subprocess.Popen(shell, stdin=subprocess.PIPE, stdout=subprocess.PIPE, text=True) as admin:
        admin.stdin.write("refresh\n")
        admin.stdin.flush()
        assert any("refreshed" in line for line in admin.stdout)
        assert subprocess.run([*shell[:3], "refresh"], capture_output=True).returncode == 7
        assert "webserver" in rows(checker.check())
        admin.communicate("quit\n")


@pytest.mark.parametrize("ignored", [[], ["python3.11"]])
def test_the_hint_installs_all_but_what_is_ignored(ignored, checker, root, tmp_path):
    root.rpm("--erase", "--justdb", "glibc.i686")
    wanted = [update for update in checker.check().updates if update.name not in ignored]
    paste(checker.hint(wanted), tmp_path, adding="--non-interactive")
    assert list(rows(checker.check())) == ignored
    assert checker.hint([]) is None
