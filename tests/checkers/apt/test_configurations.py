"""Where the host's apt is content, so are we, and we list the same."""

import base64
import random
import ssl
import time

import pytest
import trustme

from tests.lab.apt import DEBIAN, DEBIAN_12, SECURITY, package
from tests.lab.tools import free_port
from tests.lab.web import Reply, WebServer

pytestmark = pytest.mark.debian13

NAMES = [f"p{number}" for number in range(12)]
SETTINGS = [
    'Acquire::GzipIndexes "true";',
    'Acquire::Languages { "de"; "en"; };',
    'Acquire::PDiffs "false"; Acquire::By-Hash "no";',
    'APT::Default-Release "/^bookworm(|-security)$/";',
    'APT::Default-Release "bookworm";',
    'APT::Get::Assume-Yes "true";',
    'APT::Get::AutomaticRemove "true"; APT::Get::Purge "true";',
    'APT::Get::List-Cleanup "false";',
    'APT::Get::Remove "false";',
    'APT::Get::Show-Versions "true"; APT::Color "true";',
    'APT::Install-Recommends "false";',
    'APT::Update::Post-Invoke { "true"; };',
    'Debug::pkgProblemResolver "true";',
    'Dir::Cache::pkgcache ""; Dir::Cache::srcpkgcache "";',
    'quiet "1";',
]


class Ways:
    """Each gives the address of the repositories, and sets up what apt needs to get there."""

    def __init__(self, apt, server, folder, monkeypatch):
        self._apt, self._server, self._folder, self._monkeypatch = apt, server, folder, monkeypatch

    def file(self):
        return f"file:{self._apt.repos}"

    def auth_conf(self):
        login = "Basic " + base64.b64encode(b"me:secret").decode()
        self._server.respond = lambda request: (
            self._apt.serve(request) if request.headers["Authorization"] == login else Reply(401, "who?")
        )
        (folder := self._apt.root / "etc/apt/auth.conf.d").mkdir()
        (folder / "lab.conf").write_text(f"machine {self._server.url} login me password secret\n")
        return self._server.url

    def proxy(self):
        self._apt.configure(f'Acquire::http::Proxy::127.0.0.1 "{self._server.url}";')
        return self._dead()

    def detected_proxy(self):
        (script := self._folder / "detect").write_text(f"#!/bin/sh\necho {self._server.url}\n")
        script.chmod(0o755)
        self._apt.configure(f'Acquire::http::Proxy-Auto-Detect "{script}";')
        return self._dead()

    def proxy_variable(self):
        self._apt.configure("#clear Acquire::http::Proxy;")
        self._monkeypatch.setenv("http_proxy", self._server.url)
        self._monkeypatch.delenv("no_proxy", raising=False)
        return self._dead()

    def redirect(self):
        self._server.respond = lambda request: (
            Reply(302, "moved", {"Location": self._server.url + request.path.removeprefix("/old")})
            if request.path.startswith("/old")
            else self._apt.serve(request)
        )
        return f"{self._server.url}/old"

    def second_mirror(self):
        (mirrors := self._folder / "mirrors").mkdir()
        for name in "main", "security", "bpo":
            first, second = f"{self._server.url}/lost", f"{self._server.url}/{name}"
            (mirrors / name).write_text(f"{first}\tpriority:1\n{second}\tpriority:2\n")
        return f"mirror+file:{mirrors}"

    def _dead(self):
        return f"http://127.0.0.1:{free_port()}"


WAYS = [name for name in vars(Ways) if not name.startswith("_")]


def assert_agrees(apt, result):
    native = apt.run("apt", "update", "--error-on=any")
    assert (native.returncode, result.errors) == (0, []), native.stderr
    listed = {name: row[:2] for name, row in apt.upgradable().items()}
    ours = {u.name: (u.current_version, u.new_version) for u in result.updates}
    pinned = {u.name for u in result.updates if u.phasing == "pinned"}  # our one addition
    assert all(ours[name][1] > listed.get(name, "11")[1] for name in pinned)
    assert {n: ours[n] for n in ours.keys() - pinned} == {n: listed[n] for n in listed.keys() - pinned}
    assert listed


@pytest.mark.system
@pytest.mark.parametrize("seed", range(len(WAYS)))
def test_on_a_generated_host(apt, check, tmp_path, monkeypatch, seed):
    draw = random.Random(seed)
    apt.identify(DEBIAN_12)
    apt.install(*(package(name, "1") for name in NAMES))
    apt.mark_auto(*draw.sample(NAMES, 3))
    backports = {**DEBIAN, "Suite": "bpo", "Codename": "bookworm-backports", "NotAutomatic": "yes"}
    for setting in SETTINGS[seed :: len(WAYS)] + draw.sample(SETTINGS, 3):
        apt.configure(setting)
    apt.pin(draw.choice(NAMES), "release a=bpo", draw.choice([500, 991, 1001]))
    apt.pin(draw.choice(NAMES), "version 3", -1)
    with WebServer(apt.serve) as server:
        url = getattr(Ways(apt, server, tmp_path, monkeypatch), WAYS[seed % len(WAYS)])()
        for name, release, version in (
            ("main", DEBIAN, "2"),
            ("security", SECURITY, "3"),
            ("bpo", backports, "4"),
        ):
            extras = [{}, {}, {}, {"Depends": "nowhere"}, {"Conflicts": "p0"}]
            offered = [package(n, version, **draw.choice(extras)) for n in draw.sample(NAMES[1:], 7)]
            apt.publish(name, release, *offered, url=url)
            if draw.random() < 0.5:
                (apt.sources / f"{name}.list").rename(apt.sources / f"{name}.list.save")
                (apt.sources / f"{name}.sources").write_text(
                    f"Types: deb\nURIs: {url}/{name}\nSuites: main\nComponents: main\nTrusted: yes\n\n"
                    f"Types: deb\nURIs: {url}/gone\nSuites: main\nComponents: main\nEnabled: no\n"
                )
        if draw.random() < 0.5:
            apt.run("apt-get", "update")
        assert_agrees(apt, check())
        assert_agrees(apt, check(refresh="never"))


@pytest.fixture
def served(system_test, apt):
    apt.install(package("curl", "1"))
    return lambda server: apt.publish("main", DEBIAN, package("curl", "2"), url=server.url)


def test_a_private_certificate_authority(apt, check_once, served, tmp_path):
    authority, tls = trustme.CA(), ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
    authority.issue_cert("127.0.0.1").configure_cert(tls)
    authority.cert_pem.write_to_path(tmp_path / "ca.pem")
    apt.configure('Acquire::https::Proxy "DIRECT";')
    with WebServer(apt.serve, tls=tls) as server:
        served(server)
        assert "certificate" in check_once().error.lower()
        apt.configure(f'Acquire::https::CaInfo "{tmp_path}/ca.pem";')
        assert_agrees(apt, check_once())


def test_apts_own_retries_hold(apt, check_once, served):
    apt.configure('#clear Acquire::Retries; Acquire::Retries::Delay "false";')

    def flaky(request):
        tries = sum(earlier.path == request.path for earlier in server.requests)
        return Reply(503, "later") if tries <= 3 and "Packages" in request.path else apt.serve(request)

    with WebServer(flaky) as server:
        served(server)
        assert_agrees(apt, check_once())


def test_a_slow_source_gets_apts_own_patience(apt, check_once, served):
    def slow(request):
        time.sleep(4 if request.path.endswith("/Release") else 0)
        return apt.serve(request)

    with WebServer(slow) as server:
        served(server)
        result = check_once(timeout="20s")
    assert (list(result.by_name), result.errors) == (["curl"], [])


@pytest.mark.parametrize("setting", ['APT::Get::Download "false";', 'APT::Get::Print-URIs "true";'])
def test_no_setting_turns_the_refresh_into_nothing(apt, check_once, setting):
    apt.install(package("curl", "1"))
    apt.publish("main", DEBIAN, package("curl", "1"))
    apt.run("apt-get", "update")
    apt.publish("main", DEBIAN, package("curl", "2"))
    apt.configure(setting)
    assert list(check_once().by_name) == ["curl"]
