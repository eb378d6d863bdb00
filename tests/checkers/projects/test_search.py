"""What the search enters, passes over, and admits to not having seen."""

import errno
import os
import subprocess
import threading
from datetime import timedelta

import pytest

from checkers import Deadline
from checkers.npm import Npm
from checkers.python import Python
from checkers.toolkit.projects import search
from checkers.toolkit.projects.packaged import packaged
from checkers.toolkit.projects.search import Search
from checkers.toolkit.projects.walk import is_system
from checkers.wordpress import WordPress
from tests.lab.npm import put, write_package
from tests.lab.pypi import write_venv
from tests.lab.tools import missing, need, need_root


def project(folder):
    put(write_package(folder), "left", "1.0.0")
    return folder


class Host:
    """Folders and a /proc of its own."""

    def __init__(self, root):
        self.root, self.proc = root, root / "proc"
        (self.proc / "self").mkdir(parents=True)

    def mount(self, name, kind):
        with open(self.proc / "self/mounts", "a") as mounts:
            print("device", str(self.root / name).replace(" ", "\\040"), kind, "rw 0 0", file=mounts)

    def process(self, *words, cwd="/", terminal=0, root="/"):
        folder = self.proc / str(len(os.listdir(self.proc)))
        folder.mkdir()
        (folder / "cmdline").write_text("\0".join(map(str, words)))
        (folder / "stat").write_text(f"1 (a b) S 1 1 1 {terminal} 0")
        for name, target in {"cwd": cwd, "root": root, "exe": "/usr/bin/node"}.items():
            (folder / name).symlink_to(target)

    def find(self, *places, seconds=60):
        places = [f"{self.root}/{place}" for place in places] or None
        one = Search(places, {"npm": Npm.marker}, self.proc)
        found = one.found("npm", Deadline(timedelta(seconds=seconds)))
        one.close()
        return [[str(each).removeprefix(f"{self.root}/") for each in part] for part in found]


@pytest.fixture
def host(tmp_path, monkeypatch):
    monkeypatch.setattr(search, "USUAL_PLACES", [str(tmp_path / "srv")])
    monkeypatch.setattr(search, "homes", lambda: [tmp_path / "home"])
    # The test's folder is below /tmp, which no link or service leads a search to.
    for module in "search", "walk":
        monkeypatch.setattr(
            f"checkers.toolkit.projects.{module}.is_system",
            lambda path: not path.startswith(f"{tmp_path}/") or is_system(path.removeprefix(str(tmp_path))),
        )
    return Host(tmp_path)


def test_projects_are_found_in_the_usual_places_and_inside_each_other(host):
    names = ["home/.node-red", "home/app", "srv/a/b/c/d/e/f/g", "srv/shop", "srv/shop/admin"]
    for name in [*names, "elsewhere/app"]:
        project(host.root / name)
    write_package(host.root / "srv/never-installed")
    assert host.find() == [names, []]
    assert host.find("else*") == [["elsewhere/app"], []]


def test_hidden_environments_and_the_tools_of_pipx_and_uv_are_found(tmp_path):
    names = [".local/pipx/venvs/a", ".local/share/uv/tools/b", ".virtualenvs/c", "app/.venv", "app/env"]
    for name in [*names, "app/.tox/py311", ".cache/uv/d"]:
        write_venv(tmp_path / name, {})
    (tmp_path / "app/.venv/CACHEDIR.TAG").touch()  # as uv and virtualenv write it
    found = Search([str(tmp_path)], {"py": Python.marker}).found("py", Deadline(timedelta(seconds=60)))
    assert found == ([tmp_path / name for name in names], [])


def test_a_named_folder_is_searched_the_same_among_the_systems_folders(tmp_path, monkeypatch):
    monkeypatch.setattr("checkers.toolkit.projects.walk.is_system", lambda path: True)
    for name in "named/a/.venv", "named/.store/b", "named/.store/7/.venv", "outside":
        write_venv(tmp_path / name, {})
    for name, target in {
        "b/.venv": "../.store/b",
        "c/current": "../.store/7",
        "d/.venv": "../../outside",
    }.items():
        (tmp_path / "named" / name).parent.mkdir()
        (tmp_path / "named" / name).symlink_to(target)
    found = Search([f"{tmp_path}/named"], {"py": Python.marker}).found("py", Deadline(timedelta(seconds=60)))
    assert found == ([tmp_path / "named" / name / ".venv" for name in ("a", "b", "c/current")], [])


def test_an_empty_list_searches_nothing(host):
    project(host.root / "srv/shop")
    assert not any(Search([], {"npm": Npm.marker}).found("npm", Deadline(timedelta(seconds=9))))


@pytest.mark.parametrize(
    ("inside", "beside"),
    [
        ("node_modules", ""),
        (".npm/_npx", ""),
        ("cache", ""),
        ("wp-content/themes", ""),
        ("build", "CACHEDIR.TAG"),
        ("acme", "autoload.php composer"),
        ("overlay2", "containers image volumes"),
        ("overlay", "overlay-containers"),
        ("opt", "etc usr proc sys"),
    ],
)
def test_what_is_no_application_is_passed_over(host, inside, beside):
    project(host.root / "srv/data" / inside / "app")
    for name in beside.split():
        (host.root / "srv/data" / name).touch()
    assert host.find() == [[], []]


@pytest.mark.parametrize(("old", "new"), [("releases/a1f", "releases/9bc"), ("v1.9", "v1.10")])
def test_a_deployment_goes_by_its_link_and_old_releases_count_only_while_they_run(host, old, new):
    app = host.root / "srv/app"
    for name in old, new, "tools":
        project(app / name)
    (app / "current").symlink_to(new)
    host.process("node", cwd=app / new)
    assert host.find() == [["srv/app/current", "srv/app/tools"], []]
    host.process("node", cwd=app / old)
    assert f"srv/app/{old}" in host.find()[0]


def test_links_are_followed_once_and_never_into_the_system(host):
    srv = project(host.root / "srv/shop").parent
    project(host.root / "data/blog"), project(host.root / "usr/lib/tool")
    links = {"alias": "shop", "blog": "../data/blog", "loop": "loop", "up": ".", "lib": "../usr/lib"}
    for name, target in {**links, "current": ".", "gone": "nowhere"}.items():
        (srv / name).symlink_to(target)
    os.mkfifo(srv / "pipe")
    assert host.find() == [["srv/blog", "srv/shop"], []]


def test_services_lead_to_their_projects(host):
    a, b, c, d, e, f = (project(host.root / "data" / name / "app") for name in "abcdef")
    host.process("node", "server.js", cwd=a.parent)
    host.process("node", "--inspect", b / "node_modules/.bin/next")
    host.process(f"node {c}/dist/main.js (worker)")
    host.process("node", cwd=d, terminal=34816)
    host.process("node", cwd=e, root=f)  # in a container
    assert host.find() == [["data/a/app", "data/b/app", "data/c/app"], []]
    assert host.find("srv") == [[], []]


def test_a_network_mount_is_unseen_until_it_is_named(host):
    (
        project(host.root / "srv/our files/app"),
        project(host.root / "srv/merged/app"),
        project(host.root / "nas/a"),
    )
    (host.root / "srv/link").symlink_to("../nas/a")
    host.mount("srv/our files", "nfs4"), host.mount("srv/merged", "overlay"), host.mount("nas", "cifs")
    assert host.find() == [[], ["nas (a network mount)", "srv/our files (a network mount)"]]
    assert host.find("srv/our files") == [["srv/our files/app"], []]


def test_what_is_too_deep_is_unseen_and_the_remedy_works(host):
    deep = project(host.root / "srv/deep" / "/".join("a" * 16))
    assert host.find() == [[], ["srv/deep (in part: over 16 folders deep)"]]
    assert host.find("srv/deep/a") == [[str(deep.relative_to(host.root))], []]


def test_a_project_is_found_among_more_files_than_are_held(host):
    app = project(host.root / "srv/app")
    for number in range(6000):
        os.link(app / "package.json", app / f"{number}.jpg")
    project(app / "inner")
    assert host.find() == [["srv/app", "srv/app/inner"], []]


def test_a_closed_folder_and_one_that_hangs_are_unseen_and_the_rest_is_kept(host, monkeypatch):
    for name in "a", "closed", "hangs":
        project(host.root / "srv" / name)
    released = threading.Event()

    def scandir(path, real=os.scandir):
        if str(path).endswith("/closed"):
            raise PermissionError(errno.EACCES, "Permission denied")
        if str(path).endswith("/hangs"):
            released.wait()
        return real(path)

    monkeypatch.setattr(os, "scandir", scandir)
    found = host.find("srv", seconds=2)
    released.set()
    assert found == [["srv/a"], ["srv (the search ran out of time)", "srv/closed (Permission denied)"]]


def test_processes_share_one_walk(host):
    project(host.root / "srv/first")
    one, deadline = Search([str(host.root / "srv")], {"npm": Npm.marker}), Deadline(timedelta(seconds=60))
    if not (child := os.fork()):
        one.found("other", deadline)
        os._exit(0)
    os.waitpid(child, 0)
    project(host.root / "srv/second")
    assert one.found("npm", deadline).projects == [host.root / "srv/first"]


@pytest.mark.parametrize(
    ("listing", "line"),
    [("dpkg/info/a.list", "/opt/a/node_modules"), ("pacman/local/a-1/files", "opt/a/node_modules/")],
)
def test_a_package_owns_what_it_lists(tmp_path, listing, line):
    (file := tmp_path / "var/lib" / listing).parent.mkdir(parents=True)
    file.write_text(f"/opt/b\n{line}\n")
    paths = ["/opt/a/node_modules", "/opt/b/node_modules"]
    assert packaged(paths, Deadline(timedelta(seconds=9)), tmp_path) == {paths[0]}


@pytest.mark.system
def test_rpm_is_asked_what_it_owns(tmp_path):
    spec = "Name: a\nVersion: 1\nRelease: 1\nSummary: a\nLicense: MIT\nBuildArch: noarch\n%description\n"
    spec += "%install\nmkdir -p %{buildroot}/opt/a/node_modules\n%files\n/opt/a\n"
    (tmp_path / "a.spec").write_text(spec)
    subprocess.run([need("rpmbuild"), "-bb", "-D", f"_topdir {tmp_path}", tmp_path / "a.spec"], check=True)
    root = tmp_path / "root"
    need_root()
    subprocess.run(["rpm", "--root", root, "-i", "--nodeps", *tmp_path.glob("RPMS/*/*.rpm")], check=True)
    paths = ["/opt/a/node_modules", "/opt/b/node_modules"]
    assert packaged(paths, Deadline(timedelta(seconds=60)), root) == {paths[0]}


def test_the_distributions_own_wordpress_is_no_found_project():
    core = "/usr/share/wordpress"
    if not os.path.isdir(core):
        missing("wordpress")
    assert WordPress.marker(core, os.listdir(core))
    assert not Search([core], {"wp": WordPress.marker}).found("wp", Deadline(timedelta(seconds=60))).projects
