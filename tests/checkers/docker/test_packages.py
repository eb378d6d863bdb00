"""The packages inside containers, from real engines."""

import io
import json
import os
import re
import socket
import subprocess
import tarfile
import time
from pathlib import Path, PurePath

import pytest

from checkers import Context, Deadline
from checkers.docker import Docker, DockerSettings
from checkers.docker.inventory.packages.contents import MAX_DATABASE
from checkers.toolkit.sysroot import read_os_release
from protocol.inventory import Package, read_lines
from tests.lab.checking import AGENT, agent_env, entry_of
from tests.lab.docker_engine import SocketProxy
from tests.lab.docker_images import layer_of, publish
from tests.lab.tools import need, wait_for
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


def is_about_one_container(request):
    return bool(re.search(r"/containers/\w{64}/", request.path))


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
        "linked": [Package("one", "1")],
    }
    systems = {name: (it.ecosystem, it.system.version_id) for it in result.inventory for name in it.sources}
    assert systems.pop("linked") == ("deb", "12")
    assert systems == {"alpine": ("apk", "3.22.1"), "distroless": ("deb", None), "cut": ("deb", "12")}
    assert result.not_inventoried == [
        f"cut ({STATUS} is damaged in 1 place)",
        f"fifo ({STATUS} is no regular file)",
        f"garbage ({STATUS} is damaged)",
        f"huge ({STATUS} is larger than 16,384 KiB)",
        "rpm (/var/lib/rpm/rpmdb.sqlite is damaged)",
    ]
    assert result.not_checked == [f"the packages in {line}" for line in result.not_inventoried]
    assert not result.errors


def test_it_is_off_by_default_and_without_an_inventory(engine, proxy, start, check, tmp_path):
    assert check(packages=True).inventory == [] == check().inventory  # no container runs
    start(engine, web=DEBIAN)
    assert check().inventory is None and check(exclude=["web"]).inventory is None
    settings = DockerSettings(packages=True)
    context = Context(Deadline(settings.timeout), tmp_path, inventory=False)
    assert Docker(settings, context).check().inventory is None
    assert check(packages=True, exclude=["web"]).inventory == [] and not any(
        map(is_about_one_container, proxy.requests)
    )


def test_only_a_changed_database_is_read_again(engine, start, check, tmp_path):
    start(engine, web=DEBIAN, bare={})
    first, again = check(packages=True), check(packages=True)
    assert (again.inventory, again.not_inventoried) == (first.inventory, first.not_inventoried)
    file = tmp_path / "cache/packages.json"
    file.write_text(file.read_text().replace("one", "remembered"))
    assert packages(check(packages=True)) == {"web": [Package("remembered", "1")]}

    status = Path(f"/proc/{engine.api.inspect_container('web')['State']['Pid']}/root{STATUS}")
    before = status.stat()
    status.write_text(ONE.replace("1", "2"))
    os.utime(status, ns=(before.st_atime_ns, before.st_mtime_ns))
    assert packages(check(packages=True)) == {"web": [Package("one", "2")]}

    file.write_text(file.read_text()[:-9])
    assert packages(check(packages=True)) == {"web": [Package("one", "2")]}
    engine.clear()
    check(packages=True)
    assert json.loads(file.read_text()) == {}


def test_no_link_leads_to_the_host(either, start, check, tmp_path):
    (hosts := tmp_path / "status").write_text(ONE.replace("one", "the-hosts"))
    start(
        either,
        absolute={**DEBIAN, STATUS: PurePath(hosts)},
        climbing={**DEBIAN, STATUS: PurePath("../" * 12 + str(hosts)[1:]), str(hosts): ONE},
        folder={"/var/lib/dpkg": PurePath(tmp_path), str(hosts): ONE},
        loop={**DEBIAN, STATUS: PurePath("status")},
        magic={**DEBIAN, STATUS: PurePath(f"/proc/self/root{hosts}")},
    )

    result = check(packages=True)

    assert packages(result) == {"climbing": [Package("one", "1")], "folder": [Package("one", "1")]}
    assert [line.split()[0] for line in result.not_inventoried] == ["absolute", "loop", "magic"]
    assert "too many links" in result.not_inventoried[1] and not result.errors


def test_what_is_mounted_in_is_not_taken_for_the_containers(either, registry, repo, check, tmp_path):
    (tmp_path / "status").write_text(ONE.replace("one", "the-hosts"))
    (tmp_path / "os-release").write_text("ID=ubuntu\n")
    plain = publish(registry, f"{repo}:plain", layer_of(DEBIAN))
    linked = publish(registry, f"{repo}:linked", layer_of({STATUS: PurePath("/the host/status")}))
    either.run("scanner", plain, host={"binds": [f"{tmp_path}:/var/lib/dpkg:ro"]})
    either.run("linked", linked, host={"binds": [f"{tmp_path}:/the host:ro"]})
    either.run("monitor", plain, host={"binds": [f"{tmp_path}/os-release:/etc/os-release:ro"]})

    result = check(packages=True)

    assert [(entry.sources, entry.system.id) for entry in result.inventory] == [(["monitor"], "linux")]
    assert result.not_inventoried == [
        f"{name} ({STATUS} lies on the mount {place}, which need not be the container's own)"
        for name, place in [("linked", "/the host"), ("scanner", "/var/lib/dpkg")]
    ]


def test_a_container_that_is_not_running_or_has_changed_its_root(engine, registry, repo, check):
    source = publish(
        registry, f"{repo}:1", layer_of({**DEBIAN, "/jail/busybox": Path(need("busybox")).read_bytes()})
    )
    engine.run("paused", source)
    engine.api.pause("paused")
    engine.start("jailed", source, ["/busybox", "chroot", "/jail", "/busybox", "sleep", "3600"])
    engine.start("crashing", source, ["/busybox", "false"], host={"restart_policy": {"Name": "always"}})
    expected = ["crashing (it is not running)", "jailed (its process has shut itself into a folder)"]

    result = wait_for(lambda: (it := check(packages=True)).not_inventoried == expected and it, "a restart")

    assert list(packages(result)) == ["paused"] and len(result.not_checked) == 2 and not result.errors


def test_a_process_number_of_another_machine_is_not_believed(engine, proxy, start, check):
    start(engine, remote=DEBIAN, other=DEBIAN)
    remote, other = map(engine.api.inspect_container, ["remote", "other"])
    unused = int(Path("/proc/sys/kernel/pid_max").read_text())
    for pid in os.getpid(), other["State"]["Pid"], unused:
        reply = Reply(body={**remote, "State": {"Pid": pid}})
        proxy.bend = lambda request, reply=reply: reply if remote["Id"] in request.path else None

        result = check(packages=True)

        [line] = result.not_inventoried
        assert line.startswith("remote (") and line.endswith("its processes are not this machine's)")
        assert list(packages(result)) == ["other"] and result.not_checked and not result.errors


def test_who_may_use_the_engine_but_is_not_root_is_told(engine, start, tmp_path):
    start(engine, web=DEBIAN)
    # Without capabilities, root may look into another's process no more than an ordinary user.
    command = ["setpriv", "--bounding-set=-all", AGENT, "run", "--only", "docker", "--format", "json"]
    env = agent_env(tmp_path, "[docker]\npackages = true\n")
    [entry] = json.loads(subprocess.run(command, env=env, capture_output=True).stdout)["checkers"]
    assert entry["not_inventoried"] == ["web (no permission to read its files; run the agent as root)"]
    assert not entry.get("error") and "not checked" in entry["summary"]


def silence():
    time.sleep(30)
    yield b""


@pytest.mark.parametrize(
    ("reply", "cause"),
    [
        (lambda: Reply(body=silence()), "did not answer in time"),
        (lambda: Reply(body={"State": {"Pid": "../self"}}), "makes no sense"),
        (lambda: Reply(403, "<html>Forbidden"), "answered 403"),
        (lambda: Reply(404), "it is not running"),
    ],
    ids=["silent", "odd", "forbidden", "gone"],
)
def test_a_bad_answer_hides_no_other_container(engine, proxy, start, check, reply, cause):
    start(engine, bad=DEBIAN, good=DEBIAN)
    bad = engine.api.inspect_container("bad")["Id"]
    proxy.bend = lambda request: reply() if bad in request.path else None

    result = check(packages=True, timeout="12s")

    [said] = result.errors + result.not_checked
    assert "the packages in bad" in said and cause in said
    assert list(packages(result)) == ["good"] and result.not_inventoried[0].startswith("bad (")


def test_a_proxy_that_forbids_the_route(engine, proxy, start, registry, repo, check):
    start(engine, one=DEBIAN, two=DEBIAN)
    registry.publish(f"{repo}:one", "new")
    proxy.bend = lambda request: Reply(403) if is_about_one_container(request) else None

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
    assert entry["not_inventoried"] == ["bare (no dpkg, apk or rpm database)"]
