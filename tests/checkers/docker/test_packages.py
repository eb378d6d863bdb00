"""The packages inside containers, from real engines."""

import io
import itertools
import json
import os
import socket
import subprocess
import tarfile
import time
from pathlib import PurePath
from urllib.parse import unquote

import pytest

from checkers import Context, Deadline
from checkers.docker import Docker, DockerSettings
from checkers.docker.packages.contents import MAX_DATABASE
from checkers.toolkit.sysroot import read_os_release
from protocol.inventory import Package, read_lines
from tests.lab.checking import entry_of
from tests.lab.docker_engine import SocketProxy
from tests.lab.docker_images import layer_of, publish
from tests.lab.tools import need
from tests.lab.web import Reply

STATUS = "/var/lib/dpkg/status"
ONE = "Package: one\nStatus: install ok installed\nVersion: 1\n\n"
DEBIAN = {
    "/usr/lib/os-release": 'ID=debian\nVERSION_ID="12"\nVERSION_CODENAME=bookworm\n',
    "/etc/os-release": PurePath("../usr/lib/os-release"),
    STATUS: ONE,
}


@pytest.fixture(params=["engine", "podman"])
def either(request, dockerd, podman_service):
    return request.getfixturevalue(request.param)


@pytest.fixture
def start(registry, repo):
    """Starts containers, by name with their files."""

    def run(engine, **containers):
        for name, files in containers.items():
            engine.run(name, publish(registry, f"{repo}:{name}", layer_of(files)))

    return run


@pytest.fixture
def proxy(engine, monkeypatch):
    with SocketProxy(engine) as proxy:
        monkeypatch.setenv("DOCKER_HOST", proxy.url.replace("http", "tcp"))
        yield proxy


def packages(result):
    return {
        name: list(read_lines(entry.packages.splitlines()))
        for entry in result.inventory
        for name in entry.sources
    }


def archive_requests(proxy):
    asked = sorted(request.method for request in proxy.requests if "/archive" in request.path)
    proxy.requests.clear()
    return asked


def dpkg_of_this_system():
    """The part of this Debian root that dpkg-query needs. The lab's engines copy all of it for each use."""
    linked = subprocess.check_output(["ldd", need("/usr/bin/dpkg-query")], text=True).split()
    archive = io.BytesIO()
    with tarfile.open(fileobj=archive, mode="w") as tar:
        for path in "/etc/os-release", "/usr/lib/os-release", STATUS:
            tar.add(path)
        for path in "/usr/bin/dpkg-query", *(word for word in linked if word.startswith("/")):
            tar.add(os.path.realpath(path), path)
    return archive.getvalue()


@pytest.mark.debian13
def test_the_inventory_equals_dpkg_query(either, registry, repo, check):
    source = publish(registry, f"{repo}:1", dpkg_of_this_system())
    either.run("first", source)
    either.start("second", source)
    fields = "${db:Status-Status}\\t${Package}\\t${Version}\\t${source:Package}\\t${source:Version}\\n"
    api = either.api
    host_config = api.create_host_config(network_mode="none", log_config={"type": "json-file"})
    api.create_container(
        source, ["/usr/bin/dpkg-query", "-Wf", fields], name="query", host_config=host_config
    )
    api.start("query")
    assert api.wait("query")["StatusCode"] == 0
    rows = [line.split("\t") for line in api.logs("query").decode().splitlines()]
    expected = {tuple(row) for state, *row in rows if state != "config-files"}

    result = check(packages=True)

    [entry] = result.inventory
    assert result.clean and not result.not_inventoried and len(expected) > 100
    assert (entry.ecosystem, entry.sources, entry.system.id) == ("deb", ["first", "second"], "debian")
    assert entry.system.version_id == read_os_release()["VERSION_ID"]
    assert {(each.name, each.version, *each.source) for each in packages(result)["first"]} == expected


@pytest.mark.debian13
def test_each_layout_and_what_is_wrong_with_the_others(either, start, check):
    alpine = {"/etc/os-release": "ID=alpine\nVERSION_ID=3.22.1\n", STATUS: ""}
    start(
        either,
        alpine={**alpine, "/lib/apk/db/installed": "P:libssl3\nV:3.5.1-r0\no:openssl\nR:a\nR:b\n\n"},
        distroless={f"{STATUS}.d/two": "Package: two\nVersion: 2\n", f"{STATUS}.d/two.md5sums": "0  a\n"},
        rpm={"/etc/os-release": "ID=fedora\n", "/var/lib/rpm/rpmdb.sqlite": "SQLite"},
        huge={**DEBIAN, STATUS: b"\n" * (MAX_DATABASE + 1)},
        linked={**DEBIAN, STATUS: PurePath(f"/host{STATUS}"), f"/host{STATUS}": ONE},
        fifo={**DEBIAN, STATUS: [tarfile.FIFOTYPE]},
        garbage={**DEBIAN, STATUS: bytes(range(256)) * 9},
        cut={**DEBIAN, STATUS: f"{ONE}Package: two\nVersion: 2."},
    )

    result = check(packages=True)

    assert packages(result) == {
        "alpine": [Package("libssl3", "3.5.1-r0", "openssl")],
        "distroless": [Package("two", "2")],
        "cut": [Package("one", "1")],
    }
    systems = {entry.sources[0]: (entry.ecosystem, entry.system.version_id) for entry in result.inventory}
    assert systems == {"alpine": ("apk", "3.22.1"), "distroless": ("deb", None), "cut": ("deb", "12")}
    assert result.not_inventoried == [
        f"cut ({STATUS} is damaged in 1 place)",
        f"fifo ({STATUS} is no regular file)",
        f"garbage ({STATUS} is damaged)",
        f"huge ({STATUS} is larger than 16,384 KiB)",
        f"linked ({STATUS} is a link)",
        "rpm (no dpkg or apk database)",
    ]
    assert result.not_checked == [f"the packages in {line}" for line in result.not_inventoried]
    assert not result.errors


def test_it_is_off_by_default_and_without_an_inventory(engine, proxy, start, check, tmp_path):
    assert check(packages=True).inventory == []
    start(engine, web=DEBIAN)
    assert check().inventory is None
    settings = DockerSettings(packages=True)
    context = Context(Deadline(settings.timeout), tmp_path, inventory=False)
    assert Docker(settings, context).check().inventory is None
    assert check(packages=True, exclude=["web"]).inventory == [] and not archive_requests(proxy)


def test_only_a_changed_database_is_read_again(engine, proxy, start, check, tmp_path):
    start(engine, web=DEBIAN, bare={})
    first = check(packages=True)
    archive_requests(proxy)
    again = check(packages=True)
    assert (again.inventory, again.not_inventoried) == (first.inventory, first.not_inventoried)
    assert archive_requests(proxy) == ["HEAD"]

    upgrade = ["/busybox", "sed", "-i", "s/Version: 1/Version: 2/", STATUS]
    engine.api.exec_start(engine.api.exec_create("web", upgrade))
    assert packages(check(packages=True)) == {"web": [Package("one", "2")]}

    [file] = (tmp_path / "cache").glob("packages*")
    file.write_text(file.read_text()[:-9])
    assert packages(check(packages=True)) == {"web": [Package("one", "2")]}
    engine.clear()
    check(packages=True)
    assert json.loads(file.read_text()) == {"containers": {}, "contents": []}


def drip():
    while True:
        time.sleep(0.1)
        yield b"\0"


def silence():
    time.sleep(30)
    yield b""


@pytest.mark.parametrize(
    ("reply", "cause"),
    [
        (lambda: Reply(body=itertools.repeat(bytes(65536))), "is larger than"),
        (lambda: Reply(body=drip()), "did not answer in time"),
        (lambda: Reply(body=silence()), "did not answer in time"),
        (lambda: Reply(body=layer_of({"status": ONE * 99})[:1000]), "damaged archive"),
        (lambda: Reply(403, "<html>Forbidden"), "answered 403"),
    ],
    ids=["endless", "dripping", "silent", "cut off", "forbidden"],
)
def test_a_bad_answer_hides_no_other_container(engine, proxy, start, check, reply, cause):
    start(engine, bad=DEBIAN, good=DEBIAN)
    route = f"{engine.api.inspect_container('bad')['Id']}/archive?path={STATUS}"
    proxy.bend = lambda request: (
        reply() if request.method == "GET" and route in unquote(request.path) else None
    )

    result = check(packages=True, timeout="24s")

    [said] = result.errors + result.not_checked
    assert "the packages in bad" in said and cause in said
    assert list(packages(result)) == ["good"] and result.not_inventoried[0].startswith("bad (")


def test_a_proxy_that_forbids_the_route(engine, proxy, start, registry, repo, check):
    start(engine, one=DEBIAN, two=DEBIAN)
    registry.publish(f"{repo}:one", "new")
    proxy.bend = lambda request: Reply(403) if "/archive" in request.path else None

    result = check(packages=True)

    [error] = result.errors
    assert error.startswith("Cannot read the packages in one, two: ") and "socket proxy" in error
    assert result.pending == {"one": None} and result.inventory == [] and len(result.not_inventoried) == 2
    proxy.bend = lambda request: None
    assert list(packages(check(packages=True))) == ["one", "two"]


def test_an_engine_that_is_down_is_not_an_empty_inventory(check, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    with socket.socket(socket.AF_UNIX) as dead:
        dead.bind("no-engine")
    result = check(packages=True)
    assert result.inventory == [] and result.not_inventoried == [f"{tmp_path}/no-engine (no answer)"]


def test_the_report_carries_it(engine, start, tmp_path):
    start(engine, web=DEBIAN, bare={})
    entry = entry_of("docker", tmp_path, "[docker]\npackages = true\n")
    system = {"id": "debian", "version_id": "12", "version_codename": "bookworm"}
    assert entry["inventory"] == [
        {"ecosystem": "deb", "sources": ["web"], "system": system, "packages": "one\t1"}
    ]
    assert entry["not_inventoried"] == ["bare (no dpkg or apk database)"]
