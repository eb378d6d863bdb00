"""In its sandbox the agent finds what it finds in root's shell, and can change nothing."""

import contextlib
import json

import pytest

from protocol.inventory import read_lines
from tests.lab import npm, pacman, rpms
from tests.lab.docker_engine import Dockerd, Internet
from tests.lab.docker_registry import Registry
from tests.lab.receiver import ReceiverProcess
from tests.lab.systemd_server import DEB, SERVICE, Server, updates_of
from tests.lab.wordpress import FakeDirectory, add_plugin
from tests.lab.wordpress_real import RealSite, mariadb

CONFIG = """
[npm]
projects = ["/home/*/app"]
[wordpress]
api_url = "{directory}"
run_site_code = true
[dnf]
root = "/mnt/systems/rpm/root"
[zypper]
root = "/mnt/systems/rpm/root"
[pacman]
root = "/mnt/systems/pacman/root"
"""
# The version that it offers tells as whom it ran.
PREMIUM = """
add_filter('pre_set_site_transient_update_plugins', function ($updates) {
    $updates->response['premium/premium.php'] = (object) ['new_version' => '2.' . posix_geteuid()];
    return $updates;
});
"""
LOOKS_AROUND = """#!/bin/sh
for folder in / /etc /usr /run /root /home/dev /var/www /var/lib/dpkg /var/lib/apt /var/*/update-agent; do
    touch "$folder/mark" 2>/dev/null && rm "$folder/mark" && writable="$writable $folder"
done
setpriv --reuid nobody sleep 30 >/dev/null 2>&1 &
sleep 1
kill $! && kills=yes
stat -L /proc/1/map_files/* >/dev/null && sees=yes
printf '{"summary": "writable:%s; modules: %s; kills: %s; sees loaded files: %s; %s"}' \\
    "$writable" "$(ls /usr/lib/modules)" "$kills" "$sees" "$(env | grep -c 'NOTIFY_SOCKET\\|TOKEN') secrets"
"""


@pytest.fixture(scope="module")
def server(deb, tmp_path_factory):
    """With something for each checker to find, and set up to report."""
    folder = tmp_path_factory.mktemp("sandbox")
    with contextlib.ExitStack() as stack:
        use = stack.enter_context
        database, directory, packages = use(mariadb()), use(FakeDirectory()), use(npm.Registry())
        images, engine = use(Registry(folder)), use(Dockerd(use(Internet(folder))))
        systems = other_systems(folder / "systems")
        binds = {"/run/docker.sock": engine.socket, "/run/mysqld": database.socket.parent}
        server = use(Server(deb, {**binds, "/mnt/systems": systems}))
        server.receiver = use(ReceiverProcess(folder))
        for port in (directory.server_port, packages.server_port, images.port, server.receiver.port):
            server.lend(port)
        add_site(server, RealSite(folder / "blog", database, directory.url), directory)
        add_project(server, folder / "app", packages)
        add_container(engine, images)
        add_outdated_service(server)
        server.write("/etc/update-agent/config.toml", CONFIG.format(directory=directory.url))
        server.sh(f"apt-get install -y {DEB}; systemctl mask update-agent.path")
        server.sh(f"update-agent setup --url {server.receiver.url}", server.receiver.token())
        yield server


def other_systems(folder):
    (folder / "rpm").mkdir(parents=True)
    world = rpms.world(folder / "rpm")
    key = rpms.sign(world.updates, folder / "gpg")
    world.root.rpm("--import", key)
    world.root.add_repository("updates", "file:///mnt/systems/rpm/updates", "gpgcheck=1")
    world.root.add_repository("vendor", "file:///mnt/systems/rpm/vendor")
    root, servers = pacman.world(folder / "pacman")
    root.configure({name: f"file:///mnt/systems/pacman/{name}" for name in servers})
    return folder


def add_site(server, site, directory):
    directory.plugins["akismet"] = "99.0"
    add_plugin(site.content, "premium", code=PREMIUM)
    site.run("update_option('active_plugins', ['premium/premium.php']);")
    server.sh("mkdir -p /var/www")
    server.copy(site.path, "/var/www/blog")
    server.sh(f"sed -i 's|{site.database.socket}|/run/mysqld/socket|' /var/www/blog/wp-config.php")
    server.sh("chown -R www-data: /var/www/blog; chmod 700 /var/www/blog")


def add_project(server, project, registry):
    registry.publish("left-pad", "1.0.0", "1.1.0")
    registry.advise("left-pad", "<1.1.0")
    npm.put(npm.write_package(project, name="app", dependencies={"left-pad": "^1.0.0"}), "left-pad", "1.0.0")
    server.sh("useradd --create-home dev; chmod 700 /home/dev")
    server.copy(project, "/home/dev/app")
    server.sh("chown -R dev: /home/dev")
    server.write("/root/.npmrc", f"registry={registry.address}\n")


def add_container(engine, registry):
    registry.publish("web:1", "first")
    engine.run("web", f"{registry.host}/web:1")
    registry.publish("web:1", "second")


def add_outdated_service(server):
    server.sh("cp /bin/sleep /usr/bin/lab; systemd-run -u lab -p User=nobody -p Type=exec /usr/bin/lab 1d")
    server.sh("rm /usr/bin/lab; cp /bin/sleep /usr/bin/lab")


def service_report(server):
    server.run(f"systemctl start {SERVICE}")
    [machine] = server.receiver.machines()
    return server.receiver.get(f"/api/v1/machines/{machine['id']}")["report"]


def comparable(report):
    """Without what the receiver does not give back with a report."""
    entries = json.loads(
        json.dumps(report["checkers"]), object_hook=lambda o: {k: v for k, v in o.items() if v}
    )
    left_out = dict.fromkeys(["duration_ms", "update_command", "inventory", "not_inventoried"])
    return {entry["name"]: entry | left_out for entry in entries}


def test_the_service_finds_what_a_shell_finds(server):
    report = service_report(server)
    assert {entry["name"]: entry["error"] for entry in report["checkers"] if entry.get("error")} == {}
    found = updates_of(report)
    assert found["apt", "lab-phased"]["phasing"] == "deferred 0%"
    assert found["apt", "lab-fix"]["type"] == found["npm", "left-pad"]["type"] == "security"
    assert found["wordpress", "premium"]["new_version"] == "2.33"
    assert found["restart", "lab.service"]["phasing"] == "needs restart"
    assert {name for name, _ in found} == {
        "apt",
        "dnf",
        "docker",
        "npm",
        "pacman",
        "restart",
        "wordpress",
        "zypper",
    }

    assert comparable(server.check_in_shell()) == comparable(report)  # on the cache that the service left
    server.sh("rm -r /var/cache/update-agent")
    assert comparable(server.check_in_shell()) == comparable(report)
    assert comparable(service_report(server)) == comparable(report)  # on the cache that the shell left


def test_the_service_takes_the_inventory_that_a_shell_takes(server):
    service_report(server)
    rows = server.receiver.get("/api/v1/queries/installed/run?name=*&size=1000")["items"]
    in_shell = {
        (entry["name"], found.name, found.version)
        for entry in server.check_in_shell()["checkers"]
        for inventory in entry.get("inventory") or []
        for found in read_lines(inventory["packages"].splitlines())
    }
    assert {checker for checker, _, _ in in_shell} == {"apt", "dnf", "npm", "pacman", "wordpress", "zypper"}
    assert {(row["checker"], row["name"], row["version"]) for row in rows} == in_shell


def test_apt_downloads_as_its_own_user_in_the_sandbox(server):
    server.sh(f"rm -rf /var/cache/update-agent; systemctl start {SERVICE}")
    assert server.sh("stat -c %U /var/cache/update-agent/apt/lists/partial") == "_apt\n"
    server.sh("setpriv --reuid _apt test -w /var/cache/update-agent/apt/lists/partial")


def test_it_can_write_only_to_its_own_folders(server):
    assert_confined(server, service_report)


def assert_confined(server, report_of):
    server.sh("mkdir -p /usr/lib/modules/6.1.0-lab")
    server.write("/etc/update-agent/checkers.d/probe", LOOKS_AROUND, "755")
    try:
        summary = comparable(report_of(server))["probe"]["summary"]
    finally:
        server.sh("rm /etc/update-agent/checkers.d/probe /var/lib/update-agent/applied-*")
    assert summary.split("; ") == [
        "writable: /var/cache/update-agent /var/lib/update-agent",
        "modules: 6.1.0-lab",
        "kills: yes",
        "sees loaded files: yes",
        "0 secrets",
    ]
