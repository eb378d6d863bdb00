"""`plan`, with the real apt. tests/ansible runs its commands."""

import json

import pytest

from tests.lab.apt import DEBIAN, DEBIAN_12, SECURITY, AptRoot, package
from tests.lab.checking import run_agent

pytestmark = pytest.mark.system

BASE = package("libc6", "1")


@pytest.fixture
def apt(tmp_path):
    apt = AptRoot(tmp_path)
    apt.identify(DEBIAN_12)
    apt.install(BASE, package("libssl3", "1", Source="openssl"), package("libz1", "1", Source="zlib"))
    apt.publish("main", DEBIAN, BASE)
    apt.publish("security", SECURITY, package("libssl3", "2", Source="openssl"))
    return apt


@pytest.fixture
def plan(apt, tmp_path):
    def ask(*arguments, config='checkers = ["apt"]'):
        done = run_agent(tmp_path, "plan", *arguments, config=config, APT_CONFIG=apt.config)
        answer = json.loads(done.stdout)
        assert done.returncode == bool(answer["errors"])
        return answer | {"apt": [" ".join(words[1:]) for step in answer["install"] for words in step]}

    return ask


def install(name):
    return ["update", f"install --only-upgrade --mark-auto {name} --no-remove"]


def test_it_names_the_packages_of_this_moment_even_when_no_other_is_pending(plan, apt):
    assert plan()["apt"] == install("libssl3")
    apt.publish("main", DEBIAN, BASE, package("libz1", "2", Source="zlib"))
    assert plan("--package", "zlib")["apt"] == install("libz1")
    assert plan("--package=--yes", "--package", "*")["apt"] == []


def test_a_fix_that_needs_a_removal_is_left_also_on_proxmox(plan, apt):
    apt.install(BASE, package("libssl3", "1"), package("libz1", "1"), package("pve-manager", "1"))
    apt.publish("security", SECURITY, package("libssl3", "2", Conflicts="libz1"))
    answer = plan()
    assert answer["apt"] == [] and "would REMOVE libz1" in answer["left"][0]


@pytest.mark.parametrize("name", ["a;touch", "{{x}}", "lib*"])
def test_no_command_names_a_package_that_could_read_as_something_else(plan, apt, name):
    apt.install(BASE, package(name, "1"))
    apt.publish("security", SECURITY, package(name, "2"))
    answer = plan()
    assert answer["apt"] == [] and name in " ".join(answer["errors"])


def test_a_plan_that_saw_nothing_or_a_part_says_so(plan, apt):
    assert "No checker saw this machine's packages" in plan(config='checkers = ["distro"]')["errors"][0]
    apt.add_source("gone", f"deb [trusted=yes] copy:{apt.repos}/gone main main")
    answer = plan()
    assert "gone" in answer["errors"][0] and "libssl3" in answer["apt"][1]
