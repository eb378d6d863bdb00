"""Registries that limit, redirect, lie or cannot be reached."""

import dataclasses
import os
import pwd
import ssl
import subprocess
import threading
import time
from datetime import timedelta
from pathlib import Path

import pytest
import trustme

from checkers import CheckError, Context, Deadline
from checkers.docker.inventory.api import Inventory
from checkers.docker.inventory.sockets import Socket
from checkers.docker.registry.certificates import Tls, tls_for
from tests.lab.checking import entry_of
from tests.lab.docker_engine import Dockerd
from tests.lab.docker_registry import Front
from tests.lab.tools import need
from tests.lab.web import Reply


@pytest.fixture
def web(engine, registry, front, repo):
    """A container that is up to date."""
    registry.publish(f"{repo}:1", "old", others={})
    engine.run("web", f"{front.host}/{repo}:1")
    front.reset()


def with_headers(**changes):
    def bend(request, forward):
        reply = forward(request)
        headers = {**reply.headers, **{name.replace("_", "-"): value for name, value in changes.items()}}
        return Reply(reply.status, reply.body, {name: value for name, value in headers.items() if value})

    return bend


def test_after_429_a_registry_is_left_alone(engine, registry, front, repo, check):
    for tag in "123":
        registry.publish(f"{repo}:{tag}", tag)
        engine.run(f"web{tag}", f"{front.host}/{repo}:{tag}")
    registry.publish(f"{repo}:other", "old")
    engine.run("other", f"{registry.host}/{repo}:other")
    registry.publish(f"{repo}:other", "new")
    front.reset()
    front.bend = lambda request, forward: Reply(429, headers={"Retry-After": 1800})

    result = check()

    assert len(front.requests) == 1 and result.pending == {"other": None}
    [error] = result.errors
    assert error.startswith("web1, web2, web3: ") and "(429)" in error and "in 30 min" in error


def test_a_short_retry_after_is_waited_out(web, front, check):
    refusals = [Reply(429, headers={"Retry-After": 1})]
    front.bend = lambda request, forward: refusals.pop() if refusals else forward(request)
    assert check().clean and len(front.requests) == 2


def test_half_of_the_pull_quota_is_left_alone(web, registry, front, repo, check):
    registry.publish(f"{repo}:1", "old", others={"linux/s390x": "new"})
    front.bend = with_headers(ratelimit_limit="100;w=21600", ratelimit_remaining="50;w=21600")
    result = check()
    assert result.pending == {"web": "may differ only for another platform"} and not result.errors
    assert [request.method for request in front.requests] == ["HEAD"]

    front.bend = with_headers(ratelimit_limit="100;w=21600", ratelimit_remaining="52;w=21600")
    assert check().clean


def test_without_a_digest_header_the_manifest_is_hashed(web, registry, front, repo, check):
    front.bend = with_headers(Docker_Content_Digest=None)
    assert check().clean and [request.method for request in front.requests] == ["HEAD", "GET"]
    new = registry.publish(f"{repo}:1", "new", others={})
    assert [update.new_version for update in check().updates] == [f"1@{new[7:19]}"]


def test_a_wrong_answer_never_reads_as_up_to_date(web, front, check):
    for reply, cause in [
        (Reply(200, "<html>Sign in to the Wi-Fi</html>"), "something other than the manifest"),
        (Reply(200, "{}", {"Docker-Content-Digest": "sha256:../../x"}), "something other than the manifest"),
        (Reply(200, {"manifests": []}, {"Docker-Content-Digest": f"sha256:{'0' * 64}"}), "something other"),
        (Reply(200, b"x" * 5_000_000), "sent more than"),
        (Reply(401), "docker login"),
        (Reply(401, headers={"WWW-Authenticate": 'Bearer realm="file:///etc/passwd"'}), "docker login"),
        (Reply(401, headers={"WWW-Authenticate": 'Bearer realm="http://[x"'}), "not a valid address"),
        (Reply(401, headers={"WWW-Authenticate": f'Bearer realm="{front.url}/token"'}), "docker login"),
        (Reply(403), "docker login"),
        (Reply(501), "answered 501"),
    ]:
        front.bend = lambda request, forward, reply=reply: reply
        [error] = check().errors
        assert error.startswith("web: ") and cause in error


def test_with_the_network_down_the_agent_reports_an_error(engine, registry, site, internet, repo, tmp_path):
    site("registry-1.docker.io")
    registry.publish(f"{repo}:1", "old")
    engine.run("web", f"{repo}:1")
    internet.routes.clear()

    entry = entry_of("docker", tmp_path)

    assert entry["error"].startswith("web: Cannot reach registry-1.docker.io")
    assert "up to date" not in entry["summary"].lower()


def test_a_silent_registry_is_an_error_by_the_deadline(web, engine, registry, front, repo, check):
    registry.publish(f"{repo}:other", "old")
    engine.run("other", f"{registry.host}/{repo}:other")
    registry.publish(f"{repo}:other", "new")
    released = threading.Event()
    front.bend = lambda request, forward: released.wait(60) and None
    start = time.monotonic()

    result = check(timeout="3s")

    released.set()
    assert time.monotonic() - start < 20
    assert result.pending == {"other": None} and "web: Cannot reach" in result.errors[0]


def test_plain_http_only_where_the_engine_allows_it(engine, registry, front, site, internet, repo, check):
    registry.publish(f"{repo}:1", "old")
    site("secure.test")
    internet.routes["plain.test:5000"] = front.server_port
    engine.run("plain", f"plain.test:5000/{repo}:1")
    engine.run("secure", f"secure.test/{repo}:1")
    assert check().clean

    internet.routes["secure.test:443"] = internet.routes["secure.test:80"] = front.server_port
    internet.asked.clear()
    [error] = check().errors
    assert error.startswith("secure: No secure connection to secure.test")
    assert {line for line in internet.asked if "secure.test" in line} == {"CONNECT secure.test:443"}


@pytest.mark.filterwarnings("ignore:Unverified HTTPS")
def test_an_insecure_registry_may_have_any_certificate(engine, registry, internet, repo, check):
    registry.publish(f"{repo}:1", "old")
    with Front(registry, tls=internet.tls("other.test", authority=trustme.CA())) as front:
        engine.run("web", f"localhost:{front.server_port}/{repo}:1")
        internet.routes[f"localhost:{front.server_port}"] = front.server_port
        assert check().clean


def test_certificates_come_from_certs_d(engine, registry, site, internet, repo, check, tmp_path):
    registry.publish(f"{repo}:1", "old")
    site("corp.test")
    engine.run("web", f"corp.test/{repo}:1")
    authority = trustme.CA()
    tls = internet.tls("corp.test", authority=authority)
    authority.configure_trust(tls)
    tls.verify_mode = ssl.CERT_REQUIRED
    folder = tmp_path / "etc/docker/certs.d/corp.test"
    folder.mkdir(parents=True)
    with Front(registry, tls=tls) as front:
        internet.routes["corp.test:443"] = front.server_port
        assert "No secure connection" in check().errors[0]

        authority.cert_pem.write_to_path(folder / "ca.crt")
        client = authority.issue_cert("agent.test")
        client.cert_chain_pems[0].write_to_path(folder / "client.cert")
        assert "client.cert" in check().errors[0]

        client.private_key_pem.write_to_path(folder / "client.key")
        assert check().clean


def test_a_hub_mirror_is_asked_before_hub(internet, registry, front, site, repo, check, monkeypatch):
    registry.publish(f"{repo}:1", "old")
    with Dockerd(internet, **{"registry-mirrors": [front.url]}) as engine:
        monkeypatch.setenv("DOCKER_HOST", engine.url)
        engine.run("web", f"{repo}:1")
        registry.publish(f"{repo}:1", "new")
        internet.asked.clear()
        result = check()
        assert result.pending == {"web": None} and not result.errors and not internet.asked

        hub = site("registry-1.docker.io")
        front.bend = lambda request, forward: Reply(404)
        assert check().updates == result.updates and hub.requests


def test_a_429_that_names_no_time_is_waited_out(web, registry, front, repo, check):
    registry.publish(f"{repo}:1", "new")
    times = []

    def busy(request, forward):
        times.append(time.monotonic())
        return Reply(429) if times[-1] - times[0] < 3 else forward(request)

    front.bend = busy
    result = check()
    assert result.pending == {"web": None} and not result.errors


def test_a_proxy_that_refuses_head_is_asked_with_get(web, front, check):
    for status in (403, 404, 405):
        front.bend = lambda request, forward, no=status: (
            Reply(no) if request.method == "HEAD" else forward(request)
        )
        assert check().clean


@pytest.mark.debian13
@pytest.mark.parametrize("folder", [None, "var/snap/docker/current/etc/docker/certs.d/corp.test"])
def test_a_home_made_ca_is_trusted(engine, registry, site, internet, repo, check, tmp_path, folder):
    registry.publish(f"{repo}:1", "old")
    site("corp.test")
    engine.run("web", f"corp.test/{repo}:1")
    new = "req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes"
    for line in (
        f"{new} -subj /CN=ca -keyout ca.key -out ca.pem",
        f"{new} -subj /CN=corp -keyout key -out pem -CA ca.pem -CAkey ca.key "
        "-addext subjectAltName=DNS:corp.test",
    ):
        subprocess.run([need("openssl"), *line.split()], cwd=tmp_path, check=True, capture_output=True)
    tls = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
    tls.load_cert_chain(tmp_path / "pem", tmp_path / "key")
    with Front(registry, tls=tls) as front:
        internet.routes["corp.test:443"] = front.server_port
        [error] = check().errors
        file = tmp_path / (f"{folder}/ca.crt" if folder else error.rpartition(" belongs in ")[2])
        file.parent.mkdir(parents=True)
        file.write_bytes(b"\xef\xbb\xbf" + (tmp_path / "ca.pem").read_bytes().replace(b"\n", b"\r\n"))
        file.with_name("a-damaged.crt").write_text(
            "-----BEGIN CERTIFICATE-----\nAAAA\n-----END CERTIFICATE-----\n"
        )
        assert check().clean


def test_a_proxy_that_only_the_engine_was_given(engine, registry, site, internet, repo, check, monkeypatch):
    site("corp.test")
    registry.publish(f"{repo}:1", "old")
    engine.run("web", f"corp.test/{repo}:1")
    for name in internet.env:
        if name.lower().endswith("_proxy"):
            monkeypatch.delenv(name)
    assert check().clean

    proxy = internet.env["https_proxy"].replace("//", "//user:secret@")
    with_login = Dockerd(internet)
    with_login.env |= {"https_proxy": proxy, "HTTPS_PROXY": proxy}
    with with_login:
        monkeypatch.setenv("DOCKER_HOST", with_login.url)
        with_login.run("web", f"corp.test/{repo}:1")
        assert check().errors[0].endswith("give the agent HTTPS_PROXY too.")
        monkeypatch.setenv("HTTPS_PROXY", proxy)
        assert check().clean


def test_another_users_ca_counts_for_that_users_engine_alone(engine, tmp_path, monkeypatch):
    context = Context(Deadline(timedelta(seconds=60)), tmp_path / "cache")
    roots = Inventory(Socket(engine.url), context.deadline).engine
    users = dataclasses.replace(roots, socket=Socket(engine.url, stranger=54321))
    account = pwd.struct_passwd(["user", "x", 54321, 54321, "", str(tmp_path / "user"), "/bin/sh"])
    monkeypatch.setattr(pwd, "getpwuid", lambda uid: account)
    (file := tmp_path / "user/.config/docker/certs.d/corp.test/ca.crt").parent.mkdir(parents=True)
    file.write_bytes(pem := trustme.CA().cert_pem.bytes())
    file.chmod(0o600)
    with pytest.raises(CheckError, match="does not belong to uid 54321"):
        tls_for(users, "corp.test", context)

    os.chown(file, 54321, -1)
    assert pem.strip() in Path(tls_for(users, "corp.test", context).verify).read_bytes()
    assert tls_for(roots, "corp.test", context) == Tls()
