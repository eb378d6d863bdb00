"""Blank booted hosts with real sshd, on a network of their own, and a machine to run Ansible from.

`python -m tests.lab.ansible_fleet` keeps such a fleet running, to follow the how-to pages by hand.
"""

import contextlib
import gzip
import hashlib
import re
import signal
import sys
import tempfile
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from pathlib import Path

from tests.lab import feeds
from tests.lab.apt import DEBIAN, SECURITY, AptRoot, package
from tests.lab.debian_root import built_once, debian_packages, debian_root
from tests.lab.systemd import Container
from tests.lab.systemd_software import CONSTRAINTS, copy_project, package_wheels, receiver_wheels
from tests.lab.systems import serving, sh, write
from tests.lab.tools import need

RECEIVER = "updates.example.com"
EXPLOITED, OLD, FIXED = "CVE-2023-44487", "1.52.0-1", "1.52.0-1+deb12u1"
BLANK = (
    "ca-certificates dbus distro-info-data libpam-systemd openssh-server python3 sudo systemd systemd-sysv"
)
_RELEASES = {RECEIVER: "bookworm", "web-01": "bookworm", "web-02": "trixie", "db-01": "bookworm"}
_ADDRESSES = {name: f"192.0.2.{number}" for number, name in enumerate(_RELEASES, 1)}
_LIBRARY = "/usr/lib/liblab-nghttp2.so"
_PRELOAD = f"[Service]\nEnvironment=LD_PRELOAD={_LIBRARY}\n"
_PYPIS = "export PYTHONPATH=/mnt/ansible PATH=/mnt/ansible/bin:$PATH ANSIBLE_PIPELINING=1\n"
_ENTRY = (
    "nghttp2 ({}) {}; urgency=high\n\n  * {}\n\n -- Lab <lab@example.com>  {} Oct 2023 10:00:00 +0000\n\n"
)
_CHANGES = [
    _ENTRY.format(FIXED, "bookworm-security", f"Fix {EXPLOITED}", "Tue, 10"),
    _ENTRY.format(OLD, "unstable", "New release", "Mon, 09"),
]


def pypi_ansible():
    """The ansible-core of constraints.txt, for Debian 12's Python."""

    def install(draft):
        pip = [sys.executable, "-m", "pip", "--quiet", "--python", "/usr/bin/python3", "install"]
        sh(*pip, "--constraint", CONSTRAINTS, "--target", draft, "ansible-core")

    return built_once("ansible-core", CONSTRAINTS.read_text(), install)


class Archive(AptRoot):
    """Debian's two archives for one release. Only libnghttp2-14 has a real library."""

    def __init__(self, folder, release):
        super().__init__(folder)
        self._folder, self._release = folder, release
        self.fixes = [
            self._library(FIXED),
            package("libpq5", "2", "all"),
            package("lab-other", "2", "all", Setting="new"),
        ]
        old = [package(name, "1", "all") for name in ("libpq5", "lab-plain")]
        old.append(package("lab-other", "1", "all", Setting="old"))
        self.old = {one["Package"]: one for one in [self._library(OLD), *old]}
        main = [*self.old.values(), package("lab-plain", "2", "all")]
        self.publish("main", DEBIAN | {"Codename": release}, *main)
        self.offer()

    def offer(self, *more):
        self.publish("security", SECURITY | {"Codename": f"{self._release}-security"}, *self.fixes, *more)

    def _library(self, version):
        stanza = package("libnghttp2-14", version, Source="nghttp2", Maintainer="Lab")
        root = self._folder / version
        write(root, "DEBIAN/control", "".join(f"{key}: {value}\n" for key, value in stanza.items()))
        source = write(self._folder, "library.c", f'char *lab_version() {{ return "{version}"; }}')
        changelog = root / "usr/share/doc/libnghttp2-14/changelog.Debian.gz"
        changelog.parent.mkdir(parents=True)
        changelog.write_bytes(gzip.compress("".join(_CHANGES[version == OLD :]).encode()))
        (root / "usr/lib").mkdir()
        sh(need("gcc"), "-shared", "-nostdlib", "-o", f"{root}{_LIBRARY}", source)
        sh(need("dpkg-deb"), "--build", root, self._folder / f"{version}.deb")
        return stanza

    def _pool(self, repository, stanza):
        if stanza["Package"] != "libnghttp2-14":
            return super()._pool(repository, stanza)
        data, path = (self._folder / f"{stanza['Version']}.deb").read_bytes(), "pool/libnghttp2-14.deb"
        self._write(self.repos / repository / path, data)
        return {"Filename": path, "Size": len(data), "SHA256": hashlib.sha256(data).hexdigest()}


class Host(Container):
    def __init__(self, release, binds=None):
        super().__init__(binds, partial(debian_root, release, BLANK))

    def ip(self, *words):
        sh("nsenter", "--net", f"--target={self._pid}", need("ip"), *words)

    def plug_into(self, other, cable):
        other.ip("link", "add", "name", cable, "type", "veth", "peer", "name", "lan", "netns", str(self._pid))
        other.ip("link", "set", cable, "master", "lan", "up")

    def enter_command(self):
        return f"nsenter --all --target={self._pid} env -i HOME=/root LANG=C.UTF-8 bash --login"

    def install_old(self, archive, *names):
        wanted = (f"{name}={archive.old[name]['Version']}" for name in names)
        self.sh(f"apt-get install -y --allow-downgrades {' '.join(wanted)}")

    def versions(self):
        listed = self.sh("dpkg-query --show 'lab-*' libpq5 libnghttp2-14 2>/dev/null || true")
        return dict(line.split() for line in listed.splitlines() if len(line.split()) == 2)


class Fleet:
    """Use in a `with`. All but db-01 have libnghttp2-14, loaded by the service `shop` and every login."""

    def __enter__(self):
        with contextlib.ExitStack() as stack:
            folder = Path(stack.enter_context(tempfile.TemporaryDirectory()))
            binds = {
                "/mnt/clone": copy_project(folder / "clone"),
                "/mnt/wheels": receiver_wheels(),
                "/mnt/package-wheels": package_wheels(),
                "/mnt/ansible": pypi_ansible(),
                "/mnt/debian": debian_packages(
                    "ansible-core caddy make python3-venv", root=debian_root("bookworm", BLANK)
                ),
            }
            self.hosts = {
                name: stack.enter_context(Host(release, binds if name == RECEIVER else None))
                for name, release in _RELEASES.items()
            }
            self.control = self.hosts[RECEIVER]
            self.archives = {name: Archive(folder / name, _RELEASES[name]) for name in self.hosts}
            self.feeds = stack.enter_context(_mirror())
            self._connect()
            mirrors = [stack.enter_context(serving(archive.repos)) for archive in self.archives.values()]
            with ThreadPoolExecutor() as pool:
                list(pool.map(self._fill, self.hosts, mirrors))
            self._prepare_control()
            self._stack = stack.pop_all()
        return self

    def __exit__(self, *_):
        self._stack.close()

    def _connect(self):
        self.control.ip("link", "add", "name", "lan", "type", "bridge")
        key = self.control.sh("ssh-keygen -q -t ed25519 -N '' -f ~/.ssh/id_ed25519; cat ~/.ssh/*.pub")
        for number, (name, host) in enumerate(self.hosts.items()):
            if host is not self.control:
                host.plug_into(self.control, f"cable{number}")
            host.ip("address", "add", f"{_ADDRESSES[name]}/24", "dev", "lan")
            host.ip("link", "set", "lan", "up")
            lines = (f"{address} {name}\n" for name, address in _ADDRESSES.items())
            host.write("/etc/hosts", f"127.0.0.1 localhost\n127.0.1.1 blank\n{''.join(lines)}")
            host.write("/root/.ssh/authorized_keys", key)
            host.write("/etc/sudoers.d/admin", "admin ALL=(ALL) NOPASSWD: ALL\n", "440")
            host.sh("hostname blank; useradd -m admin; cp -r ~/.ssh ~admin/; chown -R admin: ~admin")
        self.control.sh(f"ssh-keyscan {' '.join(self.hosts)} >~/.ssh/known_hosts")

    def _fill(self, name, mirror):
        host, archive = self.hosts[name], self.archives[name]
        host.write("/etc/systemd/system/timer.d/late.conf", "[Timer]\nRandomizedDelaySec=10y\n")
        host.lend(mirror.server_port)
        source = f"deb [arch=amd64 trusted=yes] {mirror.url}"
        host.write("/etc/apt/sources.list", f"{source}/main main main\n{source}/security main main\n")
        host.sh("apt-get update")
        host.install_old(archive, "lab-plain", "lab-other" if name == "db-01" else "libnghttp2-14")
        if name != "db-01":
            host.write("/etc/systemd/system/shop.service", f"{_PRELOAD}ExecStart=sleep infinity\n")
            for unit in "ssh", "user@":
                host.drop_in(f"{unit}.service", _PRELOAD)
            host.sh("systemctl restart shop ssh")

    def _prepare_control(self):
        """Its registries and feeds are stand-ins, and nothing else is in its reach."""
        control = self.control
        control.write("/etc/apt/sources.list.d/tools.list", "deb [trusted=yes] copy:/mnt/debian ./\n")
        links = "/mnt/wheels /mnt/package-wheels"
        control.write("/etc/pip.conf", f"[global]\nno-index = yes\nfind-links = {links}\n")
        control.lend(self.feeds.server_port)
        mirrors = "".join(f"{name}={url}\n" for name, url in self.feeds.variables.items())
        control.write("/etc/update-receiver.env", mirrors, "600")
        control.sh("cp -r /mnt/clone /root/")

    def run(self, script, *, pypi=False):
        """In the clone, with stderr in stdout. `pypi` takes PyPI's Ansible, with pipelining, for Debian's."""
        other = _PYPIS if pypi else ""
        return self.control.run(f"exec 2>&1; cd /root/clone; export XZ_LEVEL=0\n{other}{script}")

    def sh(self, script, **options):
        done = self.run(script, **options)
        assert done.returncode == 0, f"{script}\n{done.stdout[-20_000:]}"
        return done.stdout


def recap(output):
    """{host: {"changed": 1, ...}} of the hosts that a playbook's run has in its recap."""
    rows = re.findall(r"^(\S+) +: (ok=.*)", output, re.M)
    return {host: {key: int(n) for key, n in re.findall(r"(\w+)=(\d+)", counts)} for host, counts in rows}


def _mirror():
    records = (feeds.debian(EXPLOITED, "nghttp2", FIXED, release=f"Debian:{number}") for number in (12, 13))
    files = {"debian": feeds.osv_zip(*records), "epss": feeds.epss({EXPLOITED: 0.5})}
    # The receiver's own libraries are a project on its machine.
    other = feeds.debian("CVE-2020-1", "absent", "2", release="PyPI")
    files["pypi"] = feeds.osv_zip(other)
    return feeds.Mirror(kev=feeds.kev("CVE-2021-44228"), **files)


if __name__ == "__main__":
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    with contextlib.suppress(KeyboardInterrupt), Fleet() as fleet:
        fleet.feeds.files["kev"] = feeds.kev(EXPLOITED)
        print(
            f"The clone is /root/clone on {RECEIVER}, which reaches the others by SSH. Ctrl-C ends them all."
        )
        for name, host in fleet.hosts.items():
            print(f"{name}: {host.enter_command()}", flush=True)
        signal.pause()
