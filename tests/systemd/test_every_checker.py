"""A host with something for every checker: a run changes nothing, and each way to install finds it all."""

import contextlib
import json
from importlib.metadata import entry_points

import pytest
from docker.errors import APIError

from tests.lab.composer import Repository, write_project
from tests.lab.debian_root import debian_packages, debian_root
from tests.lab.docker_engine import engine_inside
from tests.lab.docker_images import layer_of
from tests.lab.pypi import Index, write_venv
from tests.lab.snapd import Store, point_snapd_at, stage_snaps
from tests.lab.systemd_server import DEB, updates_of
from tests.lab.systemd_software import build_wheel, commit_project, receiver_wheels
from tests.lab.systems import serving
from tests.lab.tools import need
from tests.systemd.test_sandbox import server, service_report  # noqa: F401
from tests.systemd.test_snap_and_flatpak import OWN, add_flatpak, add_old_node

STATUS = "/var/lib/dpkg/status"
# The kernel's views, the agent's own folders, and systemd's records of the unit.
LEFT_OUT = "/proc /sys /dev /var/lib/update-agent /var/cache/update-agent /run/systemd /var/log/journal"
SNAPSHOT = rf"""
find / \( -path {" -o -path ".join(LEFT_OUT.split())} \) -prune \
    -o -type d -printf '%p %m %U:%G\n' -o -printf '%p %y %m %U:%G %s %C@\n'
for process in /proc/[0-9]*; do
    sed "s|^|$(readlink $process/ns/mnt) |" $process/mountinfo 2>/dev/null || true
done
"""


@pytest.fixture(scope="module")
def engine(server):  # noqa: F811
    """A second engine, on the server itself. The first runs outside it, as on another machine."""
    api = engine_inside(server, "/run/user/0/docker.sock")
    with open(need("busybox"), "rb") as busybox:
        image = layer_of({"/busybox": busybox.read(), STATUS: "Package: one\nVersion: 1\n"})
    api.import_image_from_data(image, repository="app")
    server.sh("touch /srv/db.sock")
    for name, bind in {"app": "/srv/db.sock:/db.sock", "node-exporter": "/:/host:ro,rslave"}.items():
        host_config = api.create_host_config(network_mode="none", binds=[bind])
        api.create_container("app", "/busybox sleep 1d", name=name, user="65534", host_config=host_config)
        api.start(name)
    server.sh("rm /srv/db.sock; printf '[docker]\\npackages = true\\n' >>/etc/update-agent/config.toml")
    return api


@pytest.fixture(scope="module")
def applications(server, tmp_path_factory):  # noqa: F811
    """Something for each checker that the sandbox's own tests leave out."""
    folder = tmp_path_factory.mktemp("applications")
    with Store() as store, serving(folder) as web, Repository() as packagist, Index() as index:
        point_snapd_at(server, store)
        server.copy(debian_packages("flatpak snapd", root=debian_root()), "/root/tools")
        server.sh("apt-get install -y /root/tools/*.deb; rm -r /root/tools")
        stage_snaps(server, OWN)
        add_flatpak(server, folder, web)
        add_old_node(server)
        add_shop(server, folder / "shop", packagist, index)
        yield


def add_shop(system, folder, packagist, index):
    packagist.publish("lab/a", "1.0.0", "1.1.0")
    index.publish("kit", "1.0", "1.1")
    listed = {"packagist.org": {"type": "composer", "url": packagist.url}}
    write_project(folder, {"lab/a": "1.0.0"}, repositories=listed, config={"secure-http": False})
    write_venv(folder / "venv", {"kit": "1.0"})
    system.copy(folder, "/srv/shop")
    system.write("/etc/pip.conf", f"[global]\nindex-url = {index.simple}\n")
    config = '[composer]\nprojects = ["/srv/shop"]\n[python]\nenvironments = ["/srv/shop"]\n'
    system.sh("chown -R dev: /srv/shop; cat >>/etc/update-agent/config.toml", config)
    for registry in packagist, index:
        system.lend(registry.server_port)


def snapshot(system):
    return set(system.sh(SNAPSHOT).splitlines())


def test_nothing_changes_in_the_service_or_in_a_shell(server, applications, engine):  # noqa: F811
    before = snapshot(server)

    server.sh("rm -rf /var/cache/update-agent")
    service_report(server)
    rows = server.receiver.get("/api/v1/queries/installed/run?name=one")["items"]
    assert snapshot(server) ^ before == set()
    assert sorted(row["source"] for row in rows) == ["app", "node-exporter"]

    server.sh("rm -rf /var/cache/update-agent")
    entries = {entry["name"]: entry for entry in server.check_in_shell()["checkers"]}
    assert snapshot(server) ^ before == set()
    assert {name: entry["error"] for name, entry in entries.items() if entry.get("error")} == {}
    assert {*entries} == {checker.name for checker in entry_points(group="update_agent.checkers")}
    assert all(entries[name]["updates"] for name in ("composer", "flatpak", "python", "runtimes"))
    assert [entry["sources"] for entry in entries["docker"]["inventory"]] == [["app", "node-exporter"]]
    [outside] = entries["docker"]["not_inventoried"]
    assert outside.startswith("web (") and outside.endswith("its processes are not this machine's)")

    for name in "app", "node-exporter":  # what `docker cp` asks, to show that the comparison can fail
        with contextlib.suppress(APIError):
            list(engine.get_archive(name, STATUS)[0])
    changes = snapshot(server) - before
    assert "/srv/db.sock 755 0:0" in changes and any(line.startswith("mnt:") for line in changes)


@contextlib.contextmanager
def from_the_deb(system, folder, packages):
    yield "update-agent"


@contextlib.contextmanager
def from_the_rpm(system, folder, packages):
    system.copy(packages["x86_64"], "/root/agent.rpm")
    system.sh("dpkg --remove update-agent; rpm -i --nodeps /root/agent.rpm")  # rpm knows no package of dpkg's
    try:
        yield "update-agent"
    finally:
        system.sh(f"rpm -e update-agent; dpkg -i {DEB}")


def from_the_wheel(system, folder, packages):
    wheel = build_wheel(commit_project(folder / "clone"), folder)
    system.copy(wheel, f"/mnt/{wheel.name}")
    return with_pip(system, f"/mnt/{wheel.name}")


def from_git(system, folder, packages):
    system.copy(debian_packages("git", root=debian_root()), "/root/tools")
    system.sh("apt-get install -y /root/tools/*.deb; rm -r /root/tools")
    system.copy(commit_project(folder), "/mnt/clone")
    return with_pip(system, "git+file:///mnt/clone")


@contextlib.contextmanager
def with_pip(system, source):
    """Without any extra, so that a dependency that is not declared is missing."""
    system.copy(receiver_wheels(), "/mnt/wheels")
    pip = (
        "PYTHONPATH=$(echo /usr/share/python-wheels/pip-*.whl) python3 -m pip --python /opt/agent/bin/python"
    )
    system.sh(
        "python3 -m venv --without-pip /opt/agent\n"
        f"{pip} install --no-compile --no-index --find-links /mnt/wheels {source}\n"
        f"rm -r /mnt/wheels {source.removeprefix('git+file://')}"
    )
    try:
        yield "/opt/agent/bin/update-agent"
    finally:
        system.sh("rm -r /opt/agent")


@pytest.mark.parametrize("installed", [from_the_deb, from_the_rpm, from_the_wheel, from_git])
def test_each_installation_runs_every_checker(server, applications, engine, installed, packages, tmp_path):  # noqa: F811
    with installed(server, tmp_path, packages) as agent:
        server.sh("rm -rf /var/cache/update-agent")
        report = json.loads(server.sh(f"{agent} run --format json"))
        table = server.sh(f"{agent} run --no-send --all")
    entries = {entry["name"]: entry for entry in report["checkers"]}
    assert {*entries} == {checker.name for checker in entry_points(group="update_agent.checkers")}
    assert {name for name, entry in entries.items() if not entry["updates"]} == {"distro", "snap"}
    assert "Debian 12" in entries["distro"]["summary"] and "own (not from" in entries["snap"]["summary"]
    assert all(entries[name]["update_hint"] for name, _ in updates_of(report))
    assert ["app", "node-exporter"] in [entry["sources"] for entry in entries["docker"]["inventory"]]
    assert ("wordpress", "premium") in updates_of(report)  # which only the site's own code knows of
    assert "left-pad" in table
