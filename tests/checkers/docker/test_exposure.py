"""Which containers face the network. Each engine has a network of its own, which nothing else can reach."""

import os

import pytest

from tests.lab.docker_engine import Dockerd, Podman, SocketProxy
from tests.lab.docker_registry import busybox_layer
from tests.lab.web import Reply

pytestmark = pytest.mark.system


def build(engine, version):
    """Containers of an earlier build then have an update, with no registry."""
    layer, label = busybox_layer()[0], [f"LABEL build={version}"]
    engine.api.import_image_from_data(layer, repository="localhost/app", changes=label)


def serve(address):
    """In a child process, as under an entrypoint script."""
    return ["/busybox", "sh", "-c", f"/busybox httpd -f -p {address}; exit"]


def start(engine, name, network, ports=(), command=("/busybox", "sleep", "3600"), exposed=()):
    """`ports` maps a port inside to the SDK's binding on the host."""
    inside = [tuple(port.split("/")) for port in (*ports, *exposed)]
    host = {"network_mode": network, "port_bindings": dict(ports) or None}
    engine.start(name, "localhost/app", command, host, ports=inside)


def exposures(result):
    return {update.name: (update.exposure, *(update.used_by or ())) for update in result.updates}


@pytest.fixture
def apart(internet, monkeypatch, request):
    engine = getattr(request, "param", Dockerd)(internet)
    engine.own_network = True
    with engine:
        monkeypatch.setenv("DOCKER_HOST", engine.url)
        build(engine, "old")
        yield engine


@pytest.mark.debian13
@pytest.mark.parametrize("apart", [Dockerd, Podman], indirect=True)
def test_published_ports_and_the_hosts_network(apart, check):
    apart.api.create_network("lan")
    start(apart, "web", "lan", {"8443/tcp": 443, "8443/udp": 443, "53/udp": 53, "81/tcp": ("127.0.0.1", 81)})
    start(apart, "local", "lan", {"80/tcp": ("127.0.0.2", 8080)}, serve(80))
    start(apart, "inner", "lan", command=serve(80), exposed=["80/tcp"])
    start(apart, "sidecar", "container:web")
    start(apart, "host", "host", command=serve(9100))
    start(apart, "host-local", "host", command=serve("127.0.0.1:9200"), exposed=["9200/tcp"])
    build(apart, "new")

    assert exposures(check()) == {
        "web": ("listening", "web (:53/udp, :443)"),
        "local": ("running", "local"),
        "inner": ("running", "inner"),
        "sidecar": ("listening", "sidecar (:53/udp, :443)"),
        "host": ("listening", "host (:9100)"),
        "host-local": ("running", "host-local"),
    }


def test_an_address_of_its_own_and_what_cannot_be_seen(apart, check, monkeypatch):
    apart.api.create_network("parent", options={"com.docker.network.bridge.name": "parent"})
    apart.api.create_network("office", "macvlan", options={"parent": "parent"})
    start(apart, "printer", "office", command=serve(631), exposed=["515/tcp"])
    build(apart, "new")
    assert exposures(check()) == {"printer": ("listening", "printer (:631)")}

    facts = apart.api.inspect_container("printer")
    with SocketProxy(apart) as proxy:
        monkeypatch.setenv("DOCKER_HOST", proxy.url.replace("http", "tcp"))
        for route, reply, expected in [
            (
                facts["Id"],
                Reply(body={**facts, "State": {"Pid": os.getpid()}}),
                ("listening", "printer (:515)"),
            ),
            ("/networks/", Reply(body={"Driver": "overlay", "Ingress": True}), ("listening", "printer")),
            ("/networks/", Reply(403), ("running", "printer")),
        ]:
            proxy.bend = lambda request, route=route, reply=reply: reply if route in request.path else None
            assert exposures(check()) == {"printer": expected}
