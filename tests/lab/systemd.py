"""A real systemd, booted in a container that has only a loopback of its own and forgets every write."""

import contextlib
import ctypes
import json
import os
import select
import signal
import socket
import socketserver
import subprocess
import tempfile
import threading
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

from tests.lab.debian_root import debian_root
from tests.lab.tools import need, need_root, wait_for

_CLONE_NEWNET = 0x40000000
_ENV = ["PATH=/usr/local/sbin:/usr/local/bin:/usr/sbin:/usr/bin:/sbin:/bin", "HOME=/root", "LANG=C.UTF-8"]
# The mounts are in a namespace of their own, so they end with the container, however it ends.
_BOOT = """
set -e
for group in $CGROUPS; do echo $$ >"$group/cgroup.procs"; done
mount -t tmpfs none "$PWD" && cd "$PWD" && mkdir changes work root
mount -t overlay none -o "lowerdir=$LOWER,upperdir=changes,workdir=work" root
echo web-01 >root/etc/hostname
printf '127.0.0.1 localhost\\n127.0.1.1 web-01\\n' >root/etc/hosts
rm -f root/etc/systemd/system/timers.target.wants/*
exec "$@"
"""


class _Relay(socketserver.BaseRequestHandler):
    def handle(self):
        with contextlib.suppress(OSError), socket.create_connection(self.server.server_address) as far:
            peers = {self.request: far, far: self.request}
            while data := (ready := select.select(list(peers), [], [])[0][0]).recv(65536):
                peers[ready].sendall(data)


class Container:
    """Use in a `with`. `binds` maps a path inside to one of this machine, which is shown read-only."""

    def __init__(self, binds=None, root=debian_root):
        need_root()
        self._root = root
        self._nspawn = need("systemd-nspawn")
        self._binds = [f"--bind-ro={outside}:{inside}" for inside, outside in (binds or {}).items()]

    def __enter__(self):
        lower = self._root()
        with contextlib.ExitStack() as stack:
            folder = Path(stack.enter_context(tempfile.TemporaryDirectory(prefix="container-")))
            cgroups = stack.enter_context(_own_cgroups(folder.name))
            log = stack.enter_context(tempfile.TemporaryFile("w+"))
            options = ["--boot", "--register=no", "--keep-unit", "--private-network", "--console=passive"]
            options += ["--link-journal=no", "--resolv-conf=off", f"--machine={folder.name.replace('_', '')}"]
            options.append("--capability=CAP_CHECKPOINT_RESTORE")  # which a real host's root has
            self._process = subprocess.Popen(
                [
                    "unshare",
                    "--mount",
                    "sh",
                    "-c",
                    _BOOT,
                    "sh",
                    self._nspawn,
                    *options,
                    *self._binds,
                    "-Droot",
                ],
                cwd=folder,
                env={**os.environ, "PWD": str(folder), "LOWER": str(lower), "CGROUPS": " ".join(cgroups)},
                stdin=subprocess.DEVNULL,
                stdout=log,
                stderr=log,
            )
            stack.callback(self._stop)
            self._pid = wait_for(lambda: self._init(log), "the container's init")
            booted = ("running\n", "degraded\n")
            wait_for(lambda: self.run("systemctl is-system-running").stdout in booted, "the boot")
            self._stack = stack.pop_all()
        return self

    def __exit__(self, *_):
        self._stack.close()

    def _children(self):
        if self._process.poll() is not None:
            return []
        return Path(f"/proc/{self._process.pid}/task/{self._process.pid}/children").read_text().split()

    def _init(self, log):
        if self._process.poll() is not None:
            log.seek(0)
            raise AssertionError(f"the container did not boot:\n{log.read()}")
        for pid in map(int, self._children()):
            with contextlib.suppress(OSError):
                if Path(f"/proc/{pid}/comm").read_text() == "systemd\n":
                    return pid
        return None

    def _stop(self):
        for pid in map(int, self._children()):
            with contextlib.suppress(ProcessLookupError):
                os.kill(pid, signal.SIGKILL)
        self._process.terminate()
        self._process.wait(60)

    def run(self, script, stdin=""):
        """A script in root's shell, which stops at the first command that fails."""
        enter = ["nsenter", "--all", f"--target={self._pid}", "env", "-i", *_ENV]
        return subprocess.run([*enter, "bash", "-ec", script], input=stdin, capture_output=True, text=True)

    def sh(self, script, stdin=""):
        """The output of a script that must succeed."""
        done = self.run(script, stdin)
        assert done.returncode == 0, f"{script}\n{done.stdout}{done.stderr}"
        return done.stdout

    def write(self, path, text, mode="644"):
        self.sh(f"install -D -m {mode} /dev/stdin '{path}'", text)

    def copy(self, outside, inside):
        """A file or a folder of this machine, to a path that has no symbolic link in it."""
        subprocess.run(["cp", "-rT", outside, f"/proc/{self._pid}/root{inside}"], check=True)

    def fetch(self, inside, outside):
        """The reverse of `copy`."""
        subprocess.run(["cp", "-rT", f"/proc/{self._pid}/root{inside}", outside], check=True)

    def show(self, unit, name):
        return self.sh(f"systemctl show --value -p {name} {unit}").strip()

    def drop_in(self, unit, text):
        self.write(f"/etc/systemd/system/{unit}.d/test.conf", text)
        self.sh("systemctl daemon-reload")

    def get(self, url, token):
        """The JSON of a read route of a receiver inside."""
        fetch = "import sys, urllib.request as u; print(u.urlopen(u.Request(sys.argv[1], headers="
        fetch += '{"Authorization": "Bearer " + input()})).read().decode())'
        return json.loads(self.sh(f"python3 -c '{fetch}' '{url}'", token))

    def lend(self, port):
        """Make a server on this machine's loopback answer on the same port inside."""

        def listen():  # in a thread of its own, which alone enters the container's network
            with open(f"/proc/{self._pid}/ns/net") as network:
                assert ctypes.CDLL(None).setns(network.fileno(), _CLONE_NEWNET) == 0
            return socketserver.ThreadingTCPServer(("127.0.0.1", port), _Relay)

        with ThreadPoolExecutor(1) as pool:
            server = self._stack.enter_context(pool.submit(listen).result())
        server.daemon_threads = True
        threading.Thread(target=server.serve_forever, args=(0.05,), daemon=True).start()
        self._stack.callback(server.shutdown)


@contextlib.contextmanager
def _own_cgroups(name):
    """Below the present ones. Two containers in one cgroup would take each other's services for their own."""
    top = Path("/sys/fs/cgroup")
    mounts = (
        {"": top}
        if (top / "cgroup.procs").exists()
        else {"": top / "unified", "name=systemd": top / "systemd"}
    )
    present = dict(line.split(":", 2)[1:] for line in Path("/proc/self/cgroup").read_text().splitlines())
    groups = [f"{mount}{present[key]}/{name}" for key, mount in mounts.items() if mount.is_dir()]
    for group in groups:
        os.mkdir(group)
    try:
        yield groups
    finally:
        for group in groups:
            for folder, _, _ in os.walk(group, topdown=False):
                os.rmdir(folder)
