import random
import re
import shutil
import subprocess
import threading

import pytest

from checkers.dnf import Dnf
from tests.lab import hints, rpms
from tests.lab.checking import make_checker
from tests.lab.systems import left_commands, paste, rows, serving, sh, snapshot, write
from tests.lab.tools import free_port, need
from tests.lab.web import Reply, WebServer


@pytest.fixture(scope="module")
def world(system_test, tmp_path_factory):
    need("dnf")
    return rpms.world(tmp_path_factory.mktemp("rpms"))


@pytest.fixture
def root(world, tmp_path):
    return world.root.copy(tmp_path / "an image")


@pytest.fixture
def checker(root, tmp_path):
    return make_checker(Dnf, tmp_path / "cache", root=root.path)


@pytest.mark.debian13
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


def add_module(repo, stream, artifact):
    module = {"name": "m", "stream": f"'{stream}'", "version": 1, "context": "c", "arch": "x86_64"}
    module |= {"summary": "s", "description": "d", "license": "{module: [MIT]}"}
    module |= {"artifacts": f"{{rpms: ['{artifact}']}}"}
    data = "".join(f"  {key}: {value}\n" for key, value in module.items())
    (repo / "modules.yaml").write_text(f"---\ndocument: modulemd\nversion: 2\ndata:\n{data}...\n")
    sh("modifyrepo_c", "--mdtype=modules", repo / "modules.yaml", repo / "repodata")


def enable_module(root, stream):
    root.write("etc/dnf/modules.d/m.module", f"[m]\nname=m\nstream={stream}\nprofiles=\nstate=enabled\n")


@pytest.mark.debian13
def test_a_module_stream_that_is_not_enabled_offers_nothing_even_with_an_advisory(checker, root, world):
    repo = root.offer([world.files["current-3-1.noarch"]], [rpms.fix("current-3-1.noarch")])
    add_module(repo, 3, "current-0:3-1.noarch")
    assert "current" not in rows(checker.check())
    enable_module(root, 3)
    assert "current" in rows(checker.check())


@pytest.mark.debian13
def test_a_fix_that_an_enabled_module_hides_counts(checker, root, world, tmp_path):
    root.offer([world.files["current-7-1.noarch"]], [rpms.fix("current-7-1.noarch")])
    add_module(root.offer([], name="modular"), 0, "current-0:0.1-1.noarch")
    enable_module(root, 0)
    result = checker.check()
    assert rows(result)["current"] == ("1-1", "7-1", "security", "high", "kept back")
    paste(left_commands(checker.hint(result.updates)), tmp_path)
    assert "current-7-1.noarch" in root.installed()


def test_a_fix_in_the_stream_of_the_installed_package_counts_after_a_module_reset(checker, root, world):
    root.rpm("--upgrade", "--justdb", world.files["current-1-2.noarch"])
    repo = root.offer([world.files["current-3-1.noarch"]], [rpms.fix("current-3-1.noarch")])
    add_module(repo, 3, "current-0:3-1.noarch")
    assert rows(checker.check())["current"] == ("1-2", "3-1", "security", "high", "kept back")


def check_update(root):
    """dnf's own list, without the packages that obsolete others."""
    command = ["dnf", "--quiet", "--installroot", root.path, "check-update"]
    done = subprocess.run(command, capture_output=True, text=True)
    assert done.returncode in (0, 100) and "Ignoring repositories" not in done.stderr, done.stderr
    listing = done.stdout.partition("Obsoleting")[0]
    return set(re.findall(r"^(\S+?)(?:\.x86_64|\.noarch)? +(\S+-\S+) +(\S+) *$", listing, re.M))


def unheld(result):
    assert not result.errors
    return {(u.name, u.new_version, u.source) for u in result.updates if not u.phasing}


@pytest.mark.only_debian13
def test_the_minor_release_chooses_the_repository(checker, root, world, tmp_path):
    root.rpm("--upgrade", "--justdb", world.files["lab-release-10-1.noarch"])
    rpms.repository(tmp_path / "epel-10", [world.files["current-7-1.noarch"]])
    rpms.repository(tmp_path / "epel-z-10", [world.files["current-4-1.noarch"]])
    root.add_repository("epel", tmp_path.as_uri() + "/epel${releasever_minor:+-z}-$releasever")
    found = unheld(checker.check())
    assert ("current", "4-1", "epel") in found and found == check_update(root)


@pytest.mark.debian13
@pytest.mark.parametrize("seed", range(6))
def test_agrees_with_dnf_however_the_host_is_set_up(seed, checker, root, world, tmp_path):
    choose = random.Random(seed).choice
    more = rpms.repository(tmp_path / "blue/9.4", [world.files["current-7-1.noarch"]])

    def respond(request):
        if request.path.startswith("/moved/"):
            return Reply(302, headers={"Location": request.path.removeprefix("/moved")})
        if request.path.startswith("/login/") and request.headers["Authorization"] != "Basic bWU6cHc=":
            return Reply(401, headers={"WWW-Authenticate": 'Basic realm="lab"'})
        file = more / request.path.partition("9.4/")[2]
        return Reply(body=file.read_bytes()) if file.is_file() else Reply(404)

    with WebServer(respond) as server:
        variables, repositories = choose(["dnf/vars", "yum/vars", "own"]), choose(["yum.repos.d", "other"])
        root.write(f"etc/{variables}/colour", "blue\n")
        root.write(f"etc/{variables}/releasever", "9.4\n")
        url, dead = f"{server.url}/$colour/$releasever", f"http://127.0.0.1:{free_port()}/"
        mirrors = write(tmp_path, "mirrors", f"{dead}\n{server.url}/blue/9.4\n")
        addresses = [
            f"baseurl={tmp_path.as_uri()}/${{colour}}/$releasever",
            f"baseurl={dead} {url}",
            f"mirrorlist={mirrors.as_uri()}",
            f"baseurl={server.url}/moved/$releasever",
            f"baseurl={server.url}/login/$releasever\nusername=me\npassword=pw",
            f"baseurl={url}\nproxy=_none_\ntimeout=300\nmetadata_expire=never",
        ]
        option = choose(["", "priority=1", "priority=120", "includepkgs=cur*", "cost=5"])
        root.write(f"etc/{repositories}/more.repo", f"[more]\n{addresses[seed]}\n{option}\n")
        root.write("etc/yum.repos.d/off.repo", f"[off]\nbaseurl={dead}\nenabled=0\n")
        main = ["[main]", "reposdir=/etc/yum.repos.d,/etc/other", "varsdir=/etc/own" * (variables == "own")]
        main += [choose(["", "exclude=epoch web*", "cachedir=/srv/dnf", "obsoletes=0", "best=1"])]
        root.write("etc/dnf/dnf.conf", "\n".join(main) + "\n")
        assert unheld(checker.check()) == check_update(root)
        assert seed == 0 or server.requests


def test_repositories_are_asked_at_once_so_that_none_waits_for_another(checker, root, world):
    both = threading.Barrier(2)
    with serving(world.updates.parent) as server:
        plain = server.respond

        def respond(request):
            if request.path.endswith("repomd.xml"):
                both.wait(25)
            return plain(request)

        server.respond = respond
        for name in ("updates", "vendor"):
            root.add_repository(name, f"{server.url}/{name}")
        assert not checker.check().errors
    assert sum(request.path.endswith("repomd.xml") for request in server.requests) == 2


def test_disabling_a_dead_repository_as_told_ends_its_error(checker, root):
    root.add_repository("dead", f"http://127.0.0.1:{free_port()}/", "skip_if_unavailable=True")
    assert "set enabled=0" in checker.check().errors[0]
    file = root.path / "etc/yum.repos.d/dead.repo"
    file.write_text(file.read_text().replace("enabled=1", "enabled=0"))
    assert not checker.check().errors


def test_a_database_in_usr_share_as_under_ostree(checker, root, monkeypatch, tmp_path):
    [database] = root.path.rglob("rpmdb.sqlite")
    shutil.copytree(database.parent, root.path / "usr/share/rpm")
    expected, before = checker.check(), snapshot(root.path)
    monkeypatch.setenv("HOME", str(write(tmp_path, "home/.rpmmacros", "%_dbpath /usr/share/rpm\n").parent))
    assert checker.check() == checker.check() == expected
    assert snapshot(root.path) == before


def test_a_host_that_runs_an_image_is_told_to_fetch_the_next(checker, root, monkeypatch, tmp_path):
    updates = checker.check().updates
    monkeypatch.setattr("checkers.dnf.hint.HOST", root.path)
    monkeypatch.setattr("checkers.dnf.hint._BOOTED_FROM_IMAGE", tmp_path)
    hints.without_sudo(monkeypatch)
    assert hints.runnable(checker.hint(updates)) == "bootc upgrade"
    write(tmp_path, "bin/rpm-ostree", "").chmod(0o755)
    monkeypatch.setenv("PATH", str(tmp_path / "bin"))
    assert hints.runnable(checker.hint(updates)) == "rpm-ostree upgrade"
    assert not hints.runnable(checker.hint(updates[1:]))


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
