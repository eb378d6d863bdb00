"""Hints for Compose projects, pasted into a shell: Compose 1 on Debian 12, and Compose 2 on Debian 13."""

import json
import os
import pwd
import shutil
import subprocess
import tempfile
from pathlib import Path

import pytest

from tests.lab.docker_images import publish
from tests.lab.hints import comments, paste, runnable, without_sudo
from tests.lab.tools import need

pytestmark = pytest.mark.debian13
COMPOSE_2 = bool(os.environ.get("IN_DEBIAN_13"))


class Shop:
    """A project. A service's `image` is a tag in the test's repository, and by default its own name."""

    def __init__(self, folder, engine, registry, repo):
        self.folder, self.engine, self.registry, self.repo = folder, engine, registry, repo
        folder.mkdir(parents=True)

    def write(self, services, file="compose.yml", **top):
        for name, service in services.items():
            tag = service.get("image", name)
            if "$" not in tag:
                self.registry.publish(f"{self.repo}:{tag}", f"old {tag}")
            base = {"stop_grace_period": "0s", **({} if "networks" in service else {"network_mode": "none"})}
            services[name] = {**base, **service, "image": f"{self.registry.host}/{self.repo}:{tag}"}
        (self.folder / file).write_text(json.dumps({"services": services, **top}))

    def compose(self, *words, cwd=None, **env):
        cwd = cwd or self.folder
        env = {**os.environ, "PWD": str(cwd), **env}
        done = subprocess.run([need("docker-compose"), *words], cwd=cwd, env=env, capture_output=True)
        assert done.returncode == 0, done.stderr.decode()[-1000:]

    def up(self, services, *options, **top):
        self.write(services, **top)
        self.compose("-p", self.name, "up", "-d", *options)

    @property
    def name(self):
        return "shop" if " " in self.folder.name else self.folder.name

    def rebuild(self, *tags):
        for tag in tags:
            self.registry.publish(f"{self.repo}:{tag}", f"new {tag}")

    def state(self):
        """Of every container of the engine, by its service and number."""
        found = {}
        for listed in self.engine.api.containers(all=True):
            facts = self.engine.api.inspect_container(listed["Id"])
            labels = facts["Config"]["Labels"]
            number = labels.get("com.docker.compose.container-number", "1").replace("1", "")
            found[labels.get("com.docker.compose.service", facts["Name"][1:]) + number] = facts
        return found


def kept(facts):
    config = facts["Config"]
    return {
        "mounts": sorted((m["Destination"], m["Source"], m["RW"]) for m in facts["Mounts"]),
        "environment": sorted(
            line for line in config["Env"] or () if not line.startswith(("BUILD=", "affinity:"))
        ),
        "rest": (facts["Name"], facts["State"]["Status"], config["Cmd"], facts["HostConfig"]["PortBindings"]),
        "networks": sorted(facts["NetworkSettings"]["Networks"] or ()),
    }


@pytest.fixture
def shop(engine, registry, repo, tmp_path):
    yield Shop(tmp_path / "it's (a) shop", engine, registry, repo)
    engine.clear()
    engine.api.prune_networks()


@pytest.fixture
def follow(shop, check, tmp_path):
    """Pastes the hint as root would, and asserts that just these were recreated, each as it was."""

    def run(*recreated, hint=None, **settings):
        before, hint = shop.state(), hint or check(**settings).hint
        done = paste(hint, HOME=tmp_path / "roots-home")
        after = shop.state()
        said = f"{hint}\n{done.stderr}"
        assert {k: kept(v) for k, v in after.items()} == {k: kept(v) for k, v in before.items()}, said
        assert {name for name in after if after[name]["Id"] != before[name]["Id"]} == {*recreated}, said
        return hint

    return run


def test_several_files_an_env_file_and_a_name(shop, follow, check):
    (shop.folder / "prod.env").write_text("WEB=1\nPASSWORD=hunter2\n")
    (shop.folder / "web.env").write_text("SIZE=08\nDEBUG=no\n")
    (shop.folder / "key").touch()
    shop.registry.publish(f"{shop.repo}:1", "old")
    web = {
        "image": "${WEB}",
        "env_file": "web.env",
        "command": "/busybox sh -c 'exec /busybox sleep $$((3000))'",
        "volumes": ["./data:/data:ro", "named:/named", "/anonymous"],
        "secrets": ["key"],
        "labels": {"rule": "Host(`a`)"},
        "user": "1000",
    }
    shop.write({"web": web, "db": {}}, "base.yml", volumes={"named": {}}, secrets={"key": {"file": "key"}})
    override = {"services": {"web": {"environment": ["SECRET=${PASSWORD}", "UNSET"]}}}
    (shop.folder / "prod.yml").write_text(json.dumps(override))
    shop.compose("-p", "other", "-f", "base.yml", "-f", "prod.yml", "--env-file", "prod.env", "up", "-d")
    shop.rebuild("1")

    hint = follow("web")

    assert check().clean and not comments(hint) and "hunter2" not in hint


@pytest.mark.parametrize("above", [False, True], ids=["in its folder", "from the folder above"])
def test_pwd_and_home_are_those_of_whoever_started_it(shop, follow, check, tmp_path, monkeypatch, above):
    without_sudo(monkeypatch)
    shop.write({"web": {"volumes": ["${PWD}/data:/data", "~/media:/media", "./own:/own"]}})
    file, cwd = (f"{shop.folder.name}/compose.yml", tmp_path) if above else ("compose.yml", shop.folder)
    shop.compose("-p", "shop", "-f", file, "up", "-d", cwd=cwd, HOME=str(tmp_path / "ann"))
    shop.rebuild("web")

    hint = follow("web")

    assert check().clean and "sudo" not in hint
    assert ("/media", f"{tmp_path}/ann/media", True) in kept(shop.state()["web"])["mounts"]


def test_a_project_of_another_user_is_read_as_that_user(shop, follow, check, tmp_path):
    with tempfile.TemporaryDirectory() as name:
        shop.folder = Path(name, "shop")
        shop.folder.mkdir()
        (shop.folder / "private.env").write_text("A=1\n")
        shop.up({"web": {"env_file": "private.env"}})
        shop.rebuild("web")
        os.chmod(name, 0o755)
        os.chown(shop.folder, pwd.getpwnam("nobody").pw_uid, -1)
        (shop.folder / "private.env").chmod(0o600)
        assert "compose config fails" in follow()

        shutil.chown(shop.folder / "private.env", "nobody")
        (tmp_path / "bin/docker-compose").symlink_to("/bin/false" if COMPOSE_2 else need("docker-compose"))
        follow("web")
        assert check().clean


def test_what_compose_would_change_is_said_and_not_run(shop, follow, check):
    edits = {
        "mounts": {"volumes": ["./elsewhere:/data"]},
        "command": {"command": ["/busybox", "sleep", "9"]},
        "environment": {"environment": {"NEW": "hunter2"}},
        "image": {"image": "other"},
        "labels": {"labels": {"new": "1"}},
        "privileges": {"user": "7"},
        "networks": {"network_mode": "host"},
        "ports": {"ports": ["127.0.0.1::80"]},
    }
    shell = {"shell": {"volumes": ["${DATA:-./default}:/data"]}, "untouched": {}}
    shop.write({**{name: {"image": "1"} for name in [*edits, "removed"]}, **shell})
    shop.compose("-p", "shop", "up", "-d", DATA=str(shop.folder / "real"))
    shop.write({**{name: {"image": "1", **edit} for name, edit in edits.items()}, **shell})
    shop.rebuild("1", "shell", "untouched")

    notes = comments(follow("untouched")).replace("_", "-")

    for name, aspect in [*zip(edits, edits, strict=True), ("shell", "mounts")]:
        assert f"shop-{name}-1: Compose would now change its {aspect}." in notes
    assert "shop-removed-1: compose config fails for it, or no longer lists it" in notes
    assert "hunter2" not in notes
    assert not runnable(check().hint), "the images are pulled, and nothing else would help"


def test_those_that_share_a_namespace_follow(shop, follow, check, tmp_path):
    services = {
        "vpn": {"container_name": "vpn", "ipc": "shareable", "volumes": ["/shared"]},
        "net": {"network_mode": "service:vpn"},
        "apid": {"pid": "service:net"},
        "ipc": {"ipc": "service:vpn"},
        "borrower": {"volumes_from": ["vpn"]},
        "client": {"depends_on": ["vpn"]},
    }
    shop.up(services)
    other = Shop(tmp_path / "other", shop.engine, shop.registry, shop.repo)
    other.up({"foreign": {"network_mode": "container:vpn"}})
    shop.rebuild("vpn")

    follow("vpn", "net", "apid", "ipc", "foreign")

    state = shop.state()
    for name, kind, holder in ("net", "net", "vpn"), ("foreign", "net", "vpn"), ("ipc", "ipc", "vpn"):
        spaces = {os.readlink(f"/proc/{state[each]['State']['Pid']}/ns/{kind}") for each in (name, holder)}
        assert len(spaces) == 1, name
    assert check().clean

    shop.rebuild("net", "borrower")
    follow("net", "apid", "borrower")
    assert check().clean


def test_a_dependent_that_cannot_follow_holds_it_back(shop, follow, check):
    shop.up({"vpn": {"container_name": "vpn"}, "app": {"image": "vpn", "network_mode": "service:vpn"}})
    shop.rebuild("vpn")
    assert "ignored or excluded" in follow(exclude=["shop?app*"])

    api = shop.engine.api
    joined = api.create_host_config(network_mode="container:vpn")
    api.create_container(shop.state()["vpn"]["Image"], name="by-hand", host_config=joined)
    api.start("by-hand")
    assert "by-hand needs this very container" in follow("app")


def test_stopped_containers_stay_so(shop, follow, check):
    shop.up({"vpn": {}, "off": {"network_mode": "service:vpn"}, "idle": {"image": "vpn"}})
    shop.compose("-p", "shop", "stop", "off", "idle")
    shop.rebuild("vpn")

    hint = follow("vpn")

    assert check().clean
    [later] = [line[1:] for line in hint.splitlines() if "--no-start" in line]
    assert paste(later).returncode == 0
    shop.engine.api.start(shop.state()["off"]["Id"])


def test_a_stopped_replica_is_not_started(shop, follow):
    shop.up({"web": {}}, "--scale", "web=2")
    shop.engine.api.stop(shop.state()["web2"]["Id"], timeout=0)
    shop.rebuild("web")
    assert "which is exited" in follow()


def test_profiles_replicas_and_a_policy_that_skips_pulls(shop, follow, check):
    web = {"profiles": ["front"], "depends_on": ["db"], "pull_policy": "missing" if COMPOSE_2 else "never"}
    shop.write({"web": web, "db": {"profiles": ["back"]}, "debug": {"profiles": ["debug"]}})
    shop.compose("-p", "shop", "--profile", "front", "--profile", "back", "up", "-d", "--scale", "web=2")
    shop.rebuild("web")
    follow("web", "web2")
    assert check().clean


def test_names_with_underscores_stay(shop, follow):
    shop.write({"web": {}})
    shop.compose("-p", "shop", "--compatibility", "up", "-d")
    shop.rebuild("web")
    follow("web")
    assert shop.state()["web"]["Name"] == "/shop_web_1"


def test_networks_and_ports_are_kept(shop, follow, check):
    ports = ["127.0.0.1::80", {"target": 53, "protocol": "udp"}]
    services = {
        "web": {"networks": ["inner"], "ports": ports, "links": ["db"]},
        "db": {"networks": ["inner"]},
    }
    shop.up(services, networks={"inner": {"internal": True}})
    shop.engine.api.create_network("proxy", internal=True)
    shop.engine.api.connect_container_to_network(shop.state()["db"]["Id"], "proxy")
    shop.rebuild("web", "db")
    assert "would now change its networks" in follow("web")


def test_a_volume_that_the_image_declares(shop, follow, check):
    shop.write({"db": {}})
    publish(shop.registry, f"{shop.repo}:db", Volumes={"/var/lib/db": {}})
    shop.compose("-p", "shop", "up", "-d")
    publish(shop.registry, f"{shop.repo}:db", Volumes={"/var/lib/db": {}}, Labels={"build": "2"})
    if COMPOSE_2:
        follow("db")
        return
    before = kept(shop.state()["db"])
    [warned_of] = [line[1:] for line in follow().splitlines() if line.startswith("#  ")]
    assert paste(warned_of).returncode == 0
    assert kept(shop.state()["db"])["mounts"] != before["mounts"], "Compose 1 keeps the volume after all"


def test_a_failure_stops_no_other_service_or_project(shop, follow, check, tmp_path):
    shop.up({"a": {}, "b": {}})
    broken = Shop(tmp_path / "broken", shop.engine, shop.registry, shop.repo)
    broken.up({"c": {}})
    shop.rebuild("a", "b", "c")
    hint = check().hint
    (broken.folder / "compose.yml").write_text("{")
    shop.registry.delete(shop.repo, shop.registry.publish(f"{shop.repo}:a", "new a"))
    follow("b", hint=hint)


def test_a_vpn_of_the_host_is_not_restarted(shop, follow):
    shop.up({"vpn": {"network_mode": "host", "cap_add": ["NET_ADMIN"]}})
    shop.rebuild("vpn")
    assert "your session could end" in follow()


def test_a_host_that_has_lost_its_compose(shop, follow, check, monkeypatch):
    shop.up({"web": {}})
    shop.rebuild("web")
    with monkeypatch.context() as patch:
        patch.setenv("PATH", "/nonexistent")
        hint = check().hint
    assert "no Compose that fits it is installed" in follow(hint=hint)


def test_a_paste_leaves_the_projects_checkout_as_it_is(shop, follow, check):
    (shop.folder / "db.conf").touch()
    shop.up({"web": {"volumes": ["./:/app"]}, "db": {"volumes": ["./db.conf:/db.conf"]}})
    (shop.folder / "db.conf").unlink()  # as a later commit does, which has not been deployed yet
    files = {file: file.stat().st_ctime_ns for file in shop.folder.rglob("*")}
    shop.rebuild("web", "db")

    hint = follow("web")

    assert "Not recreating" in hint and "db.conf, which is gone" in hint
    assert {file: file.stat().st_ctime_ns for file in shop.folder.rglob("*")} == files
    assert list(check().pending.values()) == ["pulled, not recreated"]
