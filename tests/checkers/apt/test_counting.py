"""What is pending, and why some of it will not simply install."""

import re

import pytest

from checkers.apt import Apt
from tests.lab.apt import DEBIAN, SECURITY, package
from tests.lab.checking import make_checker
from tests.lab.hints import runnable

pytestmark = pytest.mark.debian13


def versions(result):
    return {update.name: (update.current_version, update.new_version) for update in result.updates}


def obstacles(result):
    assert not result.errors
    return {update.name: update.phasing for update in result.updates}


def test_the_list_is_apts_own(apt, check):
    same = {"Multi_Arch": "same"}
    apt.install(
        package("epoch", "9.9"),
        package("tilde", "1.0~rc1"),
        package("docs", "1", "all"),
        package("libz", "1", **same),
        package("libz", "1", "i386", **same),
        package("only32", "1", "i386"),
        package("current", "2"),
        package("stable", "1"),
        package("backported", "2~bpo1"),
        package("removed", "1", Status="deinstall ok config-files"),
    )
    apt.publish(
        "main",
        DEBIAN,
        package("epoch", "1:0.1"),
        package("tilde", "1.0"),
        package("docs", "2", "all"),
        package("libz", "2", **same),
        package("libz", "2", "i386", **same),
        package("only32", "2", "i386"),
        *(package(name, "2") for name in ("current", "removed", "absent")),
        *(package(name, "1") for name in ("stable", "backported")),
    )
    backports = {**DEBIAN, "Suite": "backports", "NotAutomatic": "yes", "ButAutomaticUpgrades": "yes"}
    apt.publish("backports", backports, package("stable", "2~bpo2"), package("backported", "2~bpo2"))
    result = check()
    assert versions(result) == {name: row[:2] for name, row in apt.upgradable().items()}
    assert obstacles(result) == dict.fromkeys(
        ["epoch", "tilde", "docs", "libz", "libz:i386", "only32:i386", "backported"]
    )


def test_a_new_dependency_is_no_update_and_keeps_nothing_back(apt, check):
    apt.install(package("linux-image-amd64", "1"))
    apt.publish("main", DEBIAN, package("linux-image-amd64", "2", Depends="linux-2"), package("linux-2", "2"))
    result = check()
    assert obstacles(result) == {"linux-image-amd64": None}


def test_an_update_that_removes_something_is_kept_back(apt, check):
    apt.install(package("camera", "1", Priority="required"), package("old", "1"))
    apt.publish("main", DEBIAN, package("camera", "2", Conflicts="old", Replaces="old", Priority="required"))
    result = check()
    assert obstacles(result) == {"camera": "kept back"}


def test_an_update_that_cannot_install_is_kept_back_with_nothing_to_run(apt, check):
    apt.install(package("stuck", "1"))
    apt.publish("main", DEBIAN, package("stuck", "2", Depends="nowhere"))
    result = check()
    assert (obstacles(result), runnable(result.hint)) == ({"stuck": "kept back"}, "")


def test_a_held_package_is_listed_once_and_stays_security(apt, check):
    apt.install(package("db", "1", Status="hold ok installed"), package("client", "1"), package("free", "1"))
    newer = [package("db", "2"), package("client", "2", Depends="db (>= 2)"), package("free", "2")]
    apt.publish("security", SECURITY, *newer)
    result = check()
    assert obstacles(result) == {"db": "held", "client": "kept back", "free": None}
    assert [update.type for update in result.updates] == ["security"] * 3


def test_a_pinned_downgrade_is_no_update(apt, check):
    apt.install(package("down", "2"), package("barred", "1"))
    apt.publish("main", DEBIAN, package("down", "1"), package("barred", "2"))
    apt.pin("down", "version 1", 1001)
    apt.pin("barred", "version *", -1)
    apt.configure('APT::Get::Assume-Yes "true";')
    assert obstacles(check()) == {}


def test_the_default_release_is_honoured(apt, check):
    apt.install(package("tool", "1"))
    apt.publish("main", DEBIAN, package("tool", "2"))
    apt.publish("next", {**DEBIAN, "Suite": "testing", "Codename": "trixie"}, package("tool", "3"))
    apt.configure('APT::Default-Release "bookworm";')
    assert versions(check()) == {"tool": ("1", "2")}


def test_a_package_with_no_update_source_is_not_checked(apt, check):
    apt.install(package("local", "1"), package("ahead", "5"), package("rebuilt", "1", Depends="local"))
    apt.publish("main", DEBIAN, package("ahead", "4"), package("rebuilt", "1"))
    result = check()
    assert result.not_checked == ["ahead (no update source)", "local (no update source)"]
    assert result.updates == []


def test_a_change_of_the_installed_packages_shows_at_once(apt, check):
    apt.install(package("one", "1"))
    apt.publish("main", DEBIAN, package("one", "2"), package("two", "2"))
    assert versions(check()) == {"one": ("1", "2")}
    apt.install(package("one", "2"))
    assert versions(check()) == {}
    apt.install(package("one", "2"), package("two", "1"))
    assert versions(check()) == {"two": ("1", "2")}


def test_another_language_changes_nothing(apt, check, monkeypatch):
    for name, value in {"LC_ALL": "de_DE.UTF-8", "LANG": "de_DE.UTF-8", "LANGUAGE": "de"}.items():
        monkeypatch.setenv(name, value)
    apt.install(package("stuck", "1"), package("free", "1"))
    apt.publish("main", DEBIAN, package("stuck", "2", Depends="nowhere"), package("free", "2"))
    assert obstacles(check()) == {"stuck": "kept back", "free": None}


def test_it_applies_only_where_dpkg_has_packages(apt, tmp_path):
    assert not make_checker(Apt, tmp_path).applies().value
    apt.install(package("one", "1"))
    assert make_checker(Apt, tmp_path).applies().value


@pytest.fixture
def phased(apt):
    """Twenty updates at 30%, of which apt's draw lets some through. Gives those that it defers."""
    names = [f"tool{number}" for number in range(20)]
    apt.configure('Dir::Bin::ischroot "/bin/false";')
    apt.install(*(package(name, "1") for name in names))
    apt.publish("main", DEBIAN, *(package(name, "2", Phased_Update_Percentage=30) for name in names))
    apt.run("apt-get", "update")
    installs = set(re.findall(r"^Inst (\S+)", apt.run("apt", "-s", "upgrade").stdout, re.M))
    assert 0 < len(installs) < 20
    return set(names) - installs


def test_phasing_defers_what_apt_defers(check, phased):
    result = check()
    assert len(result.updates) == 20
    for update in result.updates:
        expected = ("deferred 30%", "low") if update.name in phased else (None, "normal")
        assert (update.phasing, update.priority) == expected


def test_deferred_updates_can_be_hidden(check, phased):
    result = check(phased="hide")
    assert len(result.updates) == 20 - len(phased)
    assert phased.isdisjoint(result.by_name)
    assert f"{len(phased)} deferred by phasing and hidden" in result.said


@pytest.mark.parametrize(("option", "phasing"), [("Always", None), ("Never", "deferred 30%")])
def test_the_hosts_phasing_options_hold(apt, check, phased, option, phasing):
    apt.configure(f'APT::Get::{option}-Include-Phased-Updates "true";')
    assert set(obstacles(check()).values()) == {phasing}


def test_phasing_hides_no_security_fix_and_defers_what_waits(apt, check):
    apt.configure('APT::Get::Never-Include-Phased-Updates "true";')
    apt.install(*(package(name, "1") for name in ("fixed", "lib", "app")))
    slow = [package(name, "3", Phased_Update_Percentage=10) for name in ("fixed", "lib")]
    apt.publish("main", DEBIAN, *slow, package("app", "3", Depends="lib (>= 3)"))
    apt.publish("security", SECURITY, package("fixed", "2"))
    assert obstacles(check()) == {"fixed": None, "lib": "deferred 10%", "app": "deferred"}
    result = check(phased="hide")
    assert obstacles(result) == {"fixed": None}
    assert result.by_name["fixed"].priority == "high"


def test_what_waits_for_more_than_phasing_is_kept_back(apt, check):
    apt.configure('APT::Get::Never-Include-Phased-Updates "true";')
    apt.install(package("lib", "1"), package("app", "1"))
    slow = package("lib", "2", Phased_Update_Percentage=10)
    apt.publish("main", DEBIAN, slow, package("app", "2", Depends="lib (>= 2), nowhere"))
    assert obstacles(check(phased="hide")) == {"app": "kept back"}
