"""A booted container as a Debian server: with a signed repository, and packages to upgrade."""

import contextlib
import json
import tempfile
from importlib.metadata import requires
from pathlib import Path

from tests.lab.apt import DEBIAN, SECURITY, AptRoot, package
from tests.lab.debian13 import Debian13, libraries
from tests.lab.systemd import Container
from tests.lab.systems import serving, sh
from tests.lab.tools import need

DEB = "/mnt/dist/update-agent_*.deb"
SERVICE, TIMER, PATH = "update-agent.service", "update-agent.timer", "update-agent.path"
_BUILD = """
cd "$(mktemp -d)" && umask 022 && mkdir -p p/DEBIAN
printf '%s: %s\\n' Package {0} Version {1} Architecture all Maintainer Lab Description test >p/DEBIAN/control
install /dev/stdin p/DEBIAN/postinst
[ -z "{2}" ] || install -D /dev/null "p{2}"
dpkg-deb --build p /root/{0}_{1}.deb
"""
_BUILD_RPM = """
cat >/root/lab.spec <<END
Name: {0}
Version: 1
Release: 1
Summary: test
License: MIT
BuildArch: noarch
AutoReqProv: no
Provides: /bin/sh ca-certificates coreutils findutils grep
%description
%install
install -D -m 644 /dev/null %buildroot{1}
%files
{1}
END
rpmbuild --quiet -bb --define '_rpmdir /root/rpms' --define '__os_install_post %nil' /root/lab.spec
"""


class WithUpdates(Container):
    """Has version 1 of lab-plain, lab-phased and lab-fix, and is offered version 2."""

    release = "bookworm"

    def __enter__(self):
        super().__enter__()
        with contextlib.ExitStack() as unless_done:
            unless_done.push(self)
            # No timer fires unless a test asks for it.
            self.write("/etc/systemd/system/timer.d/late.conf", "[Timer]\nRandomizedDelaySec=10y\n")
            self._add_repositories()
            self.sh(
                f"dpkg -i {' '.join(self.build(f'lab-{name}', 1) for name in ('plain', 'phased', 'fix'))}"
            )
            unless_done.pop_all()
        return self

    def build(self, name, version, postinst="", holding=""):
        self.sh(_BUILD.format(name, version, holding), f"#!/bin/sh\n{postinst}\n")
        return f"/root/{name}_{version}.deb"

    def build_rpm(self, name, holding):
        self.sh(_BUILD_RPM.format(name, holding))
        return f"/root/rpms/noarch/{name}-1-1.noarch.rpm"

    def resemble_rhel(self):
        """rpm knows of a base system without Python, and dnf and zypper are offered a stand-in for one."""
        self.write("/etc/rpm/macros", "%_dbpath /var/lib/rpm\n")
        self.sh(f"rpm -i {self.build_rpm('lab-base', '/etc/lab-base')}")
        self.build_rpm("lab-python", "/usr/bin/python3.12")
        with tempfile.TemporaryDirectory() as folder:
            self.fetch("/root/rpms/noarch", folder)
            sh(need("createrepo_c"), "--no-database", folder)
            self.copy(folder, "/srv/rpms")
        for folder in ("/etc/yum.repos.d", "/etc/zypp/repos.d"):
            self.write(f"{folder}/lab.repo", "[lab]\nname=lab\nbaseurl=file:///srv/rpms\ngpgcheck=0\n")
        self.write("/etc/dnf/vars/releasever", "9\n")

    def check_in_shell(self):
        return json.loads(self.run("update-agent run --no-send --format json").stdout)

    def unit_traces(self):
        """Whatever systemd or its folders still have of the agent."""
        return self.sh(
            "systemctl list-units --all --no-legend 'update-agent*'; "
            "find /etc/systemd /usr/lib/systemd /var/lib/systemd /run/systemd -name '*update-agent*'"
        )

    def _add_repositories(self):
        folder = Path(self._stack.enter_context(tempfile.TemporaryDirectory()))
        apt = AptRoot(folder)
        phased = package("lab-phased", "2", "all", Phased_Update_Percentage=0)
        main, security = {"Codename": self.release}, {"Codename": f"{self.release}-security"}
        suites = [apt.publish("main", DEBIAN | main, package("lab-plain", "2", "all"), phased)]
        suites.append(apt.publish("security", SECURITY | security, package("lab-fix", "2", "all")))
        self.write("/etc/apt/keyrings/lab.asc", _sign(suites, folder / "gpg"))
        mirror = self._stack.enter_context(serving(apt.repos))
        self.lend(mirror.server_port)
        source = f"deb [arch=amd64 signed-by=/etc/apt/keyrings/lab.asc] {mirror.url}"
        self.write("/etc/apt/sources.list", f"{source}/main main main\n{source}/security main main\n")


class Server(WithUpdates):
    """Debian 12, with the agent's package at DEB."""

    def __init__(self, deb, binds=None, **options):
        super().__init__({"/mnt/dist": deb.parent, **(binds or {})}, **options)


class Server13(WithUpdates, Debian13):
    """Debian 13, with the agent's package at DEB."""

    release = "trixie"

    def __init__(self, deb):
        super().__init__()
        self._binds += [
            f"--bind-ro={deb.parent}:/mnt/dist",
            f"--bind-ro={_receiver_libraries()}:/mnt/receiver",
        ]

    def install_receiver(self):
        self.sh("echo /mnt/receiver >$(echo /opt/venv/lib/python3*/site-packages)/receiver.pth")
        self.sh("python3 -m compileall -q /mnt/project/server_stub")
        program = "#!/opt/venv/bin/python\nfrom server_stub.__main__ import main\nmain()\n"
        self.write("/usr/local/bin/update-receiver", program, "755")


def _receiver_libraries():
    wanted = [line.partition(";")[0] for line in requires("update-agent") if "'receiver'" in line]
    return libraries(wanted)


def _sign(suites, home):
    """Gives the public key."""
    home.mkdir(mode=0o700)
    gpg = [need("gpg"), "--homedir", home, "--batch", "--armor"]
    try:
        sh(*gpg, "--passphrase", "", "--quick-generate-key", "lab@example.com", "ed25519", "sign")
        for suite in suites:
            sh(*gpg, "--output", suite / "InRelease", "--clearsign", suite / "Release")
        return sh(*gpg, "--export")
    finally:
        sh(need("gpgconf"), "--homedir", home, "--kill", "all")


def updates_of(report):
    return {
        (entry["name"], update["name"]): update for entry in report["checkers"] for update in entry["updates"]
    }
