"""Where a real Podman pulls from, and with which login."""

import json
import random
import subprocess

import pytest

from tests.lab.docker_engine import Podman
from tests.lab.docker_logins import PASSWORD, USER, TokenService, follow, stored, wants_login
from tests.lab.docker_registry import Registry
from tests.lab.tools import need
from tests.lab.web import Reply

EXPIRED = stored(password="expired")


@pytest.fixture(scope="module")
def service(internet):
    with Podman(internet) as service:
        yield service


@pytest.fixture
def podman(service, monkeypatch, tmp_path):
    monkeypatch.setenv("DOCKER_HOST", service.url)
    monkeypatch.delenv("CONTAINERS_REGISTRIES_CONF", raising=False)
    (tmp_path / "auth.json").write_text("{}")
    yield service
    service.clear()


def write(file, text, encoding="utf-8"):
    file.parent.mkdir(parents=True, exist_ok=True)
    file.write_text(text, encoding)


def logins(folder, auths):
    write(folder / "auth.json", json.dumps({"auths": auths}))


@pytest.mark.parametrize("refuser", ["token service", "registry"])
def test_an_expired_token_that_gets_403(podman, registry, internet, site, check, tmp_path, refuser):
    with (
        TokenService(tmp_path, tls=internet.tls("auth.test")) as tokens,
        Registry(tmp_path, storage=registry.storage, auth=tokens.auth("https://auth.test/token")) as guarded,
    ):
        internet.routes["auth.test:443"] = tokens.server_port
        front = site("ghcr.test", guarded)
        for name in ("public", "private"):
            registry.publish(f"{name}/ghcr:1", "old")
            podman.run(name, f"ghcr.test/{name}/ghcr:1", {"username": USER, "password": PASSWORD})
            registry.publish(f"{name}/ghcr:1", "new")
        tokens.refusal = 403
        if refuser == "registry":
            issue, expired = tokens.respond, f"Basic {EXPIRED['auth']}"
            tokens.respond = lambda request: (
                Reply(body={"token": "dead"})
                if request.headers["Authorization"] == expired
                else issue(request)
            )
            front.bend = lambda request, forward: (
                Reply(403) if request.headers["Authorization"] == "Bearer dead" else forward(request)
            )
        logins(tmp_path, {"ghcr.test": EXPIRED})

        result = check()

        [error] = result.errors
        assert error.startswith("private: ") and "stored login" in error
        assert result.pending == {"public": None} and not result.not_checked
        follow(error)
        result = check()
        assert result.pending == {"private": None, "public": None} and not result.errors


def test_a_namespaces_login_is_renewed_there_and_goes_to_no_other(
    podman, registry, site, repo, check, tmp_path
):
    front = site("corp.test")
    registry.publish(f"{repo}:1", "old")
    podman.run("web", f"corp.test/{repo}:1")
    front.reset()
    front.bend = wants_login
    logins(tmp_path, {"corp.test/others": stored(), "corp.test/tea": stored()})
    assert check().not_checked and not any(request.headers["Authorization"] for request in front.requests)

    logins(tmp_path, {"corp.test": stored(), "corp.test/team": EXPIRED})
    follow(*check().errors)
    assert check().clean


def test_a_firewalls_403_for_hub_is_no_local_image(podman, registry, site, check):
    hub = site("registry-1.docker.io")
    registry.publish("library/walled:1", "old")
    podman.run("web", "docker.io/library/walled:1")
    hub.bend = lambda request, forward: Reply(403)
    assert "answered 403" in check().errors[0]


def test_the_files_of_registries_conf(podman, registry, site, repo, check, tmp_path):
    site("corp.test")
    site("moved.test").bend = wants_login
    registry.publish(f"{repo}:1", "old")
    podman.run("web", f"corp.test/{repo}:1")
    system, own = tmp_path / "etc/containers", tmp_path / ".config/containers"
    write(system / "registries.conf.d/1.conf", '[[registry]]\nlocation = "corp.test"\nblocked = true\n')
    assert check().not_checked == ["web (blocked in registries.conf)"]

    write(
        helper := tmp_path / "bin/docker-credential-lab",
        f"#!/bin/sh\necho '{json.dumps({'Username': USER, 'Secret': PASSWORD})}'",
    )
    helper.chmod(0o755)
    text = 'credential-helpers = ["lab"]\r\n[[registry]]\r\nPrefix = "*.test"\r\nlocation = "moved.test"\r\n'
    for encoding in ("utf-8", "utf-8-sig", "utf-16"):
        write(own / "registries.conf", text, encoding)
        assert check().clean

    for broken in (
        "[[registry]\n",
        "registry = 1",
        "[[registry]]\ninsecure = true",
        '[[registry]]\nprefix = "corp.test"\nlocation = "https://x"',
    ):
        write(own / "registries.conf", broken)
        [error] = check().errors
        assert "registries.conf" in error and "Correct it" in error


def random_rules(chance, repo):
    prefixes = [
        "*.test",
        "corp.test",
        "corp.test/team",
        "corp.test/tea",
        f"corp.test/{repo}",
        f"corp.test/{repo}:1",
    ]
    text = ""
    for prefix in chance.sample(prefixes, chance.randint(1, 3)):

        def place(hosts, prefix=prefix):
            host, path = chance.choice(hosts), "".join(prefix.partition("/")[1:])
            plain = host == "plain.test:5000" and chance.random() < 0.8
            under = chance.choice(["/a", "/b", "/none"])
            return f'location = "{host}{under}{path}"\ninsecure = {str(plain).lower()}\n'

        hosts = ["open.example", "locked.example", "plain.test:5000", "dead.example"]
        text += f'[[registry]]\nprefix = "{prefix}"\n'
        if prefix == "*.test":
            hosts.remove("plain.test:5000")
        else:
            text += chance.choice([place(hosts), f'location = "{prefix}"\n'])
        text += chance.choice(["", "", "", "blocked = true\n"])
        by_digest = chance.random() < 0.15
        text += "mirror-by-digest-only = true\n" * by_digest
        for _ in range(chance.randint(0, 2)):
            text += f"[[registry.mirror]]\n{place(hosts)}"
            text += (
                ""
                if by_digest
                else f'pull-from-mirror = "{chance.choice(["all", "tag-only", "digest-only"])}"\n'
            )
    return text


def pulled_by_podman(podman, name):
    """The digest that a pull brings into an empty store, or None."""
    script = (
        "mount -t tmpfs none /run && mount -t tmpfs none /var/lib && "
        f"export CONTAINERS_CONF={podman.env['CONTAINERS_CONF']} STORAGE_DRIVER=vfs && "
        '"$0" pull -q "$1" && "$0" images --format {{.Digest}}'
    )
    done = subprocess.run(
        ["unshare", "--mount", "sh", "-c", script, need("podman"), name], capture_output=True, text=True
    )
    return None if done.returncode else done.stdout.split()[-1]


def test_we_look_where_podman_pull_does(
    podman, registry, internet, site, front, repo, check, tmp_path, monkeypatch
):
    site("corp.test"), site("open.example")
    site("locked.example").bend = wants_login
    internet.routes["plain.test:5000"] = front.server_port
    registry.publish(f"{repo}:1", "old")
    podman.run("web", name := f"corp.test/{repo}:1")
    for under in ("", "a/", "b/"):
        registry.publish(f"{under}{repo}:1", "new")
    monkeypatch.setenv("CONTAINERS_REGISTRIES_CONF", str(tmp_path / "registries.conf"))
    chance, seen = random.Random(13), set()
    for _ in range(20):
        write(tmp_path / "registries.conf", rules := random_rules(chance, repo))
        keys = chance.sample(["locked.example", "locked.example/a", "locked.example/b", "corp.test"], 2)
        logins(tmp_path, auths := {key: chance.choice([stored(), stored(), EXPIRED]) for key in keys})

        digest, result = pulled_by_podman(podman, name), check()

        case = f"{rules}{auths}\n{result.errors}"
        assert [update.new_version[2:] for update in result.updates] == ([digest[7:19]] if digest else []), (
            case
        )
        assert not result.errors if digest else result.errors or result.not_checked, case
        seen.add(digest)
    assert len(seen) == 4, "the seed must reach each of the three images, and a failure"
