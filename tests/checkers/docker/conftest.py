import ipaddress
import itertools
import os
import socket

import pytest

from checkers.docker import Docker
from checkers.docker.registry import certificates
from tests.lab.checking import make_checker
from tests.lab.docker_engine import Dockerd, Internet, Podman
from tests.lab.docker_registry import Front, Registry

_numbers = itertools.count()


@pytest.fixture(scope="package")
def internet(tmp_path_factory):
    with Internet(tmp_path_factory.mktemp("internet")) as internet:
        yield internet


@pytest.fixture(scope="package")
def registry(system_test, tmp_path_factory):
    with Registry(tmp_path_factory.mktemp("registry")) as registry:
        yield registry


@pytest.fixture(scope="package")
def dockerd(system_test, internet):
    with Dockerd(internet, **{"insecure-registries": ["plain.test:5000"]}) as engine:
        yield engine


@pytest.fixture(scope="package")
def podman_service(system_test, internet, registry):
    with Podman(internet, f'[[registry]]\nlocation = "{registry.host}"\ninsecure = true\n') as service:
        yield service


@pytest.fixture(autouse=True)
def surroundings(internet, tmp_path, monkeypatch):
    """No default leads out of the test: no socket, login, certificate, name lookup or host."""
    (tmp_path / "bin").mkdir()
    (tmp_path / "bin/sudo").write_text('#!/bin/sh\nexec "$@"\n')
    (tmp_path / "bin/sudo").chmod(0o755)
    for name in ("DOCKER_CERT_PATH", "DOCKER_TLS_VERIFY", "XDG_RUNTIME_DIR", "XDG_CONFIG_HOME"):
        monkeypatch.delenv(name, raising=False)
    for name, value in {
        **internet.env,
        "DOCKER_HOST": f"unix://{tmp_path}/no-engine",
        "DOCKER_CONFIG": tmp_path,
        "REGISTRY_AUTH_FILE": tmp_path / "auth.json",
        "HOME": tmp_path,
        "PATH": f"{tmp_path}/bin:{os.environ['PATH']}",
    }.items():
        monkeypatch.setenv(name, str(value))
    monkeypatch.setattr(certificates, "ETC", tmp_path / "etc")
    monkeypatch.setattr("checkers.docker.inventory.sockets.RUN", tmp_path / "run")
    monkeypatch.setattr(socket, "getaddrinfo", _only_loopback(socket.getaddrinfo))
    internet.routes.clear()
    internet.asked.clear()


def _only_loopback(resolve):
    def guarded(host, *rest, **options):
        try:
            if host == "localhost" or ipaddress.ip_address(host).is_loopback:
                return resolve(host, *rest, **options)
        except ValueError:
            pass
        raise socket.gaierror(socket.EAI_NONAME, "Name or service not known")

    return guarded


@pytest.fixture
def engine(dockerd, surroundings, monkeypatch):
    monkeypatch.setenv("DOCKER_HOST", dockerd.url)
    yield dockerd
    dockerd.clear()


@pytest.fixture
def podman(podman_service, surroundings, monkeypatch):
    monkeypatch.setenv("DOCKER_HOST", podman_service.url)
    yield podman_service
    podman_service.clear()


@pytest.fixture
def front(registry):
    with Front(registry) as front:
        yield front


@pytest.fixture
def site(internet, registry):
    """Serves a registry over HTTPS under a public name."""
    fronts = []

    def serve(name, behind=registry, **tls):
        fronts.append(Front(behind, tls=internet.tls(name, **tls)).__enter__())
        internet.routes[f"{name}:443"] = fronts[-1].server_port
        return fronts[-1]

    yield serve
    for front in fronts:
        front.__exit__()


@pytest.fixture
def repo():
    """A repository's name that no other test uses."""
    return f"team/app{next(_numbers)}"


@pytest.fixture
def check(tmp_path):
    """Runs the checker. Its result also gets `hint`, and `pending`: each update's phasing by name."""

    def run(**settings):
        checker = make_checker(Docker, tmp_path / "cache", **settings)
        result = checker.check()
        result.hint = checker.hint(result.updates)
        result.pending = {update.name: update.phasing for update in result.updates}
        result.clean = not (result.updates or result.errors or result.not_checked)
        return result

    return run
