import re
import subprocess

import pytest

from checkers.dnf import Dnf
from tests.lab import rpms
from tests.lab.checking import make_checker
from tests.lab.systems import paste, rows, sh
from tests.lab.tools import need


@pytest.fixture(scope="module")
def world(tmp_path_factory):
    need("dnf")
    return rpms.world(tmp_path_factory.mktemp("rpms"))


@pytest.fixture
def root(world, tmp_path):
    return world.root.copy(tmp_path / "an image")


@pytest.fixture
def checker(root, tmp_path):
    return make_checker(Dnf, tmp_path / "cache", root=root.path)


def test_agrees_with_the_listings_of_dnf(checker, root):
    result = checker.check()
    dnf = ["dnf", "--quiet", "--installroot", root.path]
    listing = subprocess.run([*dnf, "check-update"], capture_output=True, text=True).stdout
    listing += sh(*dnf, "list", "--obsoletes")
    native = set(re.findall(r"^(\S+?)(?:\.x86_64|\.noarch)? +(\S+-\S+) +(\S+) *$", listing, re.M))
    assert {(update.name, update.new_version, update.source) for update in result.updates} == native
    assert len(result.updates) == len(native) == 9
    listing = subprocess.run([*dnf, "check-update", "--security"], capture_output=True, text=True).stdout
    secure = set(re.findall(r"^(\S+?)(?:\.x86_64)? +\d\S+ +updates", listing, re.M))
    assert {update.name for update in result.updates if update.type == "security"} == secure


def test_an_excluded_package_is_held_and_keeps_its_advisory(checker, root):
    root.write("etc/dnf/dnf.conf", "[main]\nexcludepkgs=web*\n")
    assert rows(checker.check())["webserver"] == ("1.9-1", "1.10-1", "security", "critical", "held")


@pytest.mark.parametrize("choice", ["excludepkgs=kernel", "includepkgs=other", "priority=100"])
def test_a_repository_that_the_admin_ruled_out_offers_nothing(choice, checker, root, world, tmp_path):
    repo = rpms.repository(tmp_path / "kernels", [world.files["kernel-5.14-3.x86_64"]])
    root.add_repository("kernels", repo.as_uri(), choice)
    assert "kernel" not in rows(checker.check())


def test_a_module_stream_that_is_not_enabled_offers_nothing(checker, root, world, tmp_path):
    repo = rpms.repository(tmp_path / "modular", [world.files["current-3-1.noarch"]])
    module = {"name": "m", "stream": "'3'", "version": 1, "context": "c", "arch": "x86_64", "summary": "s"}
    module |= {
        "description": "d",
        "license": "{module: [MIT]}",
        "artifacts": "{rpms: ['current-0:3-1.noarch']}",
    }
    data = "".join(f"  {key}: {value}\n" for key, value in module.items())
    (repo / "modules.yaml").write_text(f"---\ndocument: modulemd\nversion: 2\ndata:\n{data}...\n")
    sh("modifyrepo_c", "--mdtype=modules", repo / "modules.yaml", repo / "repodata")
    root.add_repository("modular", repo.as_uri())
    assert "current" not in rows(checker.check())
    root.write("etc/dnf/modules.d/m.module", "[m]\nname=m\nstream=3\nprofiles=\nstate=enabled\n")
    assert "current" in rows(checker.check())


def test_variables_come_from_the_image(checker, root, world, tmp_path):
    rpms.repository(tmp_path / "blue-9", [world.files["kernel-5.14-3.x86_64"]])
    root.write("etc/dnf/vars/colour", "blue\n")
    root.add_repository("kernels", f"{tmp_path.as_uri()}/$colour-$releasever")
    assert "kernel" in rows(checker.check())


def test_an_image_cannot_have_its_plugin_run(checker, root, tmp_path):
    root.write("plugins/mark.py", f"open({str(tmp_path / 'ran')!r}, 'w')")
    root.write("etc/dnf/dnf.conf", f"[main]\nplugins=1\npluginpath={root.path}/plugins\n")
    assert checker.check().updates
    assert not (tmp_path / "ran").exists()


def test_amazon_linux_says_that_later_snapshots_are_not_checked(checker, root):
    root.write("etc/os-release", "ID=amzn\nVERSION_ID=2023\n")
    assert "check-release-update" in checker.check().not_checked[0]


@pytest.mark.parametrize("ignored", [[], ["python3.11", "successor"]])
def test_the_hint_installs_all_but_what_is_ignored(ignored, checker, tmp_path):
    wanted = [update for update in checker.check().updates if update.name not in ignored]
    paste(checker.hint(wanted), tmp_path, adding="--assumeyes")
    assert list(rows(checker.check())) == ignored
    assert checker.hint([]) is None
