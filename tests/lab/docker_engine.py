"""A private Docker Engine or Podman service, behind a proxy that leads only to servers of the test."""

import contextlib
import http.client
import json
import os
import select
import shutil
import socket
import socketserver
import ssl
import subprocess
import tempfile
import threading
from pathlib import Path

import docker
import trustme

from tests.lab.tools import missing, need, need_root, wait_for
from tests.lab.web import Reply, WebServer

# With its own /run and /var/lib, an engine finds no containerd of the machine's and leaves nothing behind.
# Its mounts are shared, as systemd makes them on a server, but only with its own containers.
_PRIVATE_FOLDERS = (
    'mount -t tmpfs none /run && mount -t tmpfs none /var/lib && mount --make-rshared / && exec "$@"'
)
# Of the cgroups, the Debian 13 lab owns only its part of the unified tree, and may not filter devices.
_NESTED = bool(os.environ.get("IN_DEBIAN_13"))
if _NESTED and os.path.isdir("/sys/fs/cgroup/unified"):
    _PRIVATE_FOLDERS = f"mount --bind /sys/fs/cgroup/unified /sys/fs/cgroup && {_PRIVATE_FOLDERS}"
_APART = ("unshare", "--mount", "sh", "-c", _PRIVATE_FOLDERS, "sh")
_OWN_NETWORK = ("unshare", "--net", "sh", "-c", 'busybox ip link set lo up && exec "$@"', "sh")


class _Tunnel(socketserver.StreamRequestHandler):
    rbufsize = 0

    def handle(self):
        opening = self.rfile.readline()
        method, target = opening.decode().split()[:2]
        place = target if method == "CONNECT" else target.split("/")[2]
        self.server.asked.append(f"{method} {place}")
        while method == "CONNECT" and self.rfile.readline().strip():
            pass
        if place not in self.server.routes:
            self.wfile.write(b"HTTP/1.1 403 No Route\r\nContent-Length: 0\r\nConnection: close\r\n\r\n")
            return
        with socket.create_connection(("127.0.0.1", self.server.routes[place])) as far:
            if method == "CONNECT":
                self.wfile.write(b"HTTP/1.1 200 OK\r\n\r\n")
            else:
                far.sendall(opening)
            self._relay({self.connection: far, far: self.connection})

    def _relay(self, peers):
        with contextlib.suppress(OSError):
            while data := (ready := select.select(list(peers), [], [])[0][0]).recv(65536):
                peers[ready].sendall(data)


class Internet(socketserver.ThreadingTCPServer):
    """Use in a `with`. A proxy whose `routes` map `host:port` to a loopback port; it refuses all else."""

    daemon_threads = True
    request_queue_size = 128  # a connection beyond the backlog waits a whole second

    def __init__(self, folder):
        super().__init__(("127.0.0.1", 0), _Tunnel)
        self.routes, self.asked = {}, []
        self._authority = trustme.CA()
        self._authority.cert_pem.write_to_path(folder / "internet-ca.pem")
        proxy = f"http://127.0.0.1:{self.server_address[1]}"
        settings = {"http_proxy": proxy, "https_proxy": proxy, "all_proxy": proxy, "no_proxy": "127.0.0.1"}
        self.env = {
            **settings,
            **{name.upper(): value for name, value in settings.items()},
            **dict.fromkeys(("SSL_CERT_FILE", "REQUESTS_CA_BUNDLE"), str(folder / "internet-ca.pem")),
        }

    def __enter__(self):
        threading.Thread(target=self.serve_forever, args=(0.02,), daemon=True).start()
        return self

    def __exit__(self, *_):
        self.shutdown()
        self.server_close()

    def tls(self, *names, authority=None):
        """A server's TLS context, trusted under `env` unless another authority signs it."""
        context = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
        (authority or self._authority).issue_cert(*names).configure_cert(context)
        return context


class _Engine:
    """Use in a `with`. `api` is the SDK's client, `url` the value for DOCKER_HOST."""

    own_network = False
    """Set it first for an engine whose ports and networks nothing else can reach. It reaches no registry."""

    def __init__(self, internet):
        need_root()
        self.env = {**os.environ, **internet.env}

    def __enter__(self):
        self.folder = Path(tempfile.mkdtemp(prefix="engine-"))  # short, for the sake of its sockets' paths
        self.socket = self.folder / "sock"
        self.url = f"unix://{self.socket}"
        apart = (*_OWN_NETWORK, *_APART) if self.own_network else _APART
        with open(self.folder / "log", "w") as log:
            self._process = subprocess.Popen([*apart, *self._command()], env=self.env, stdout=log, stderr=log)
        wait_for(lambda: self._process.poll() is not None or self._connect(), "the engine")
        if self._process.poll() is not None:
            last_words = (self.folder / "log").read_text()[-500:]
            shutil.rmtree(self.folder)
            missing(f"an engine that can start here ({last_words})")
        return self

    def __exit__(self, *_):
        try:
            self.clear()
        finally:
            self._process.terminate()
            self._process.wait()
            # Podman's clean-up processes may still write there.
            wait_for(lambda: shutil.rmtree(self.folder, True) or not self.folder.exists(), "its folder to go")

    def mounts(self):
        """The engine's own mount table, and that of each of its containers."""
        pids = [self.api.inspect_container(each)["State"]["Pid"] for each in self.api.containers()]
        return [Path(f"/proc/{pid}/mountinfo").read_text() for pid in (self._process.pid, *pids)]

    def _connect(self):
        self.api = _client(self.url)
        return self.api

    def pull(self, reference, login=None):
        for line in self.api.pull(reference, stream=True, decode=True, auth_config=login or {}):
            assert "error" not in line, line

    def start(self, name, reference, command=("/busybox", "sleep", "3600"), host=(), **labels_and_such):
        """`host` has arguments of the SDK's `create_host_config`."""
        host_config = self.api.create_host_config(**{"network_mode": "none", **dict(host)})
        self.api.create_container(reference, command, name=name, host_config=host_config, **labels_and_such)
        self.api.start(name)

    def run(self, name, reference, login=None, **labels_and_such):
        self.pull(reference, login)
        self.start(name, reference, **labels_and_such)

    def clear(self):
        containers = self.api.containers(all=True)
        for container in containers:
            if container["State"] in ("running", "paused"):
                with contextlib.suppress(docker.errors.APIError):  # it has ended by itself
                    self.api.kill(container["Id"])
        for container in sorted(containers, key=self._is_on_anothers_network, reverse=True):
            self.api.remove_container(container["Id"], force=True)

    def _is_on_anothers_network(self, container):
        return self.api.inspect_container(container)["HostConfig"]["NetworkMode"].startswith("container:")


class Dockerd(_Engine):
    def __init__(self, internet, **daemon_json):
        super().__init__(internet)
        self._daemon_json = daemon_json

    def _command(self):
        here = self.folder
        config = dict(self._daemon_json)
        if b"version 20." in subprocess.check_output([need("dockerd"), "--version"]):
            config["deprecated-key-path"] = str(here / "key.json")  # which it would write to /etc
        if _NESTED:
            config["runtimes"] = {"nested": {"path": need("runc"), "runtimeArgs": ["--rootless=true"]}}
            config["default-runtime"] = "nested"
        if not config.get("features", {}).get("containerd-snapshotter"):
            config.setdefault("storage-driver", "vfs")
        (here / "daemon.json").write_text(json.dumps(config))
        return [
            need("dockerd"),
            *("-H", self.url, "--config-file", here / "daemon.json", "--pidfile", here / "pid"),
            *("--data-root", here / "data", "--exec-root", here / "run"),
            *("--bridge=none", "--iptables=false", "--ip-forward=false"),
        ]


class Podman(_Engine):
    def __init__(self, internet, registries_conf=""):
        super().__init__(internet)
        self._registries_conf = registries_conf

    def _command(self):
        here = self.folder
        (here / "registries.conf").write_text(self._registries_conf)
        (here / "containers.conf").write_text(
            "[containers]\ndefault_ulimits = []\npids_limit = 0\nkeyring = false\n"
            '[engine]\ncgroup_manager = "cgroupfs"\nevents_logger = "none"\n'
            f'[network]\nfirewall_driver = "none"\nnetwork_config_dir = "{here}/networks"\n'
        )
        self.env["CONTAINERS_REGISTRIES_CONF"] = str(here / "registries.conf")
        self.env["CONTAINERS_CONF"] = str(here / "containers.conf")
        places = ("--root", here / "data", "--runroot", here / "run", "--tmpdir", here / "tmp")
        places += ("--runtime-flag", "rootless=true") if _NESTED else ()
        return [need("podman"), *places, "--storage-driver", "vfs", "system", "service", "-t", "0", self.url]


class SocketProxy(WebServer):
    """An engine's socket on a loopback port. `bend(request)` may be set to answer in the engine's place."""

    def __init__(self, engine):
        super().__init__(lambda request: self.bend(request) or self._forward(engine, request))
        self.bend = lambda request: None

    @staticmethod
    def _forward(engine, request):
        with contextlib.closing(http.client.HTTPConnection("engine")) as connection:
            connection.sock = socket.socket(socket.AF_UNIX)
            connection.sock.connect(str(engine.socket))
            connection.request(request.method, request.path)
            answer = connection.getresponse()
            return Reply(answer.status, answer.read())


def engine_inside(system, socket_path):
    """This machine's dockerd in a booted system, with which it ends. Gives the SDK's client."""
    for program in "dockerd", "containerd", "containerd-shim-runc-v2", "runc":
        system.copy(os.path.realpath(need(program)), f"/usr/local/bin/{program}")
    # A booted lab system owns only its part of the unified cgroup tree, and may not filter devices.
    runtimes = {"nested": {"path": "/usr/local/bin/runc", "runtimeArgs": ["--rootless=true"]}}
    config = {"runtimes": runtimes, "default-runtime": "nested", "storage-driver": "overlay2"}
    config |= {"hosts": [f"unix://{socket_path}"], "bridge": "none", "iptables": False, "ip-forward": False}
    config["exec-opts"] = ["native.cgroupdriver=cgroupfs"]
    system.write("/etc/docker/daemon.json", json.dumps(config))
    system.sh(f"""
        mkdir -p /var/lib/docker {os.path.dirname(socket_path)}; mount -t tmpfs none /var/lib/docker
        setsid --fork unshare --mount --propagation=slave sh -c '
            mount --bind /sys/fs/cgroup/unified /sys/fs/cgroup; mount --make-rshared /; exec dockerd
        ' </dev/null >/dev/null 2>&1
    """)
    url = f"unix:///proc/{system._pid}/root{socket_path}"
    return wait_for(lambda: _client(url), "the engine")


def _client(url):
    with contextlib.suppress(docker.errors.DockerException):
        return docker.APIClient(url)
