"""Exposure on a booted Debian, whose network has no way out. Each case has a package with one library."""

import json
import re

import pytest

from tests.lab.systemd_server import DEB, SERVICE, Server
from tests.lab.systems import sh
from tests.lab.tools import need

# Loads the library of its case, then listens on each `tcp|udp,address,port`, or goes into a chroot.
DAEMON = """#!/usr/bin/python3
import ctypes, os, socket, sys, time
ctypes.CDLL(f"/usr/lib/lab/{sys.argv[1]}.so")
systemd, held = socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM), []
systemd.connect("/run/systemd/notify")
for word in sys.argv[2:]:
    if word == "chroot":
        os.chroot("/srv")
    elif word.endswith(".jar"):
        held.append(open(word))
    else:
        kind, address, port = word.split(",")
        family = socket.AF_INET6 if ":" in address else socket.AF_INET
        held.append(socket.socket(family, socket.SOCK_DGRAM if kind == "udp" else socket.SOCK_STREAM))
        held[-1].bind((address, int(port)))
        kind == "udp" or held[-1].listen()
systemd.send(b"READY=1")
time.sleep(3600)
"""
# The daemon's arguments, more lines for its unit, and what is expected: `exposure` and `used_by`.
CASES = {
    "web": ("tcp,0.0.0.0,443 udp,::,443 tcp,::,80", "", "listening", "web (:80, :443)"),
    "many": (" ".join(f"tcp,::,{n}" for n in range(1, 9)), "", "listening", "many (:1, :2, :3, …)"),
    "clock": ("udp,0.0.0.0,123", "", "listening", "clock (:123/udp)"),
    "local": ("tcp,127.0.0.53,53 tcp,::1,53 udp,::ffff:127.0.0.1,53", "", "running", "local"),
    "replaced": ("tcp,0.0.0.0,25", "", "listening", "replaced (:25)"),
    "sandboxed": ("tcp,0.0.0.0,2600", "DynamicUser=yes", "listening", "sandboxed (:2600)"),
    "jailed": ("tcp,0.0.0.0,27 chroot", "PrivateTmp=yes", "listening", "jailed (:27)"),
    "shut-in": ("tcp,0.0.0.0,28", "PrivateNetwork=yes", "running", "shut-in"),
    "routed": ("tcp,0.0.0.0,29", "PrivateNetwork=yes", "listening", "routed (:29)"),
    "handed": ("", "PrivateNetwork=yes", "listening", "handed (:30)"),
    "java": ("/usr/lib/lab/archive.jar", "", "running", "java"),
    "own": ("tcp,0.0.0.0,8000", "User=nobody", "listening", "own (:8000)"),
    "contained": ("tcp,0.0.0.0,31", "RootDirectory=/srv/image\nBindPaths=/run/systemd", None, None),
}
SOCKETS = {
    "handed": "ListenStream=30",
    "idle": "ListenStream=0.0.0.0:22",
    "each": "ListenStream=79\nAccept=yes",
    "inner": "ListenStream=127.0.0.1:631\nListenStream=[::1]:631\nListenStream=/run/inner",
}
PACKAGES = {
    **{name: f"/usr/lib/lab/{name}.so" for name in CASES},
    **{name: f"/usr/lib/lab/{name}d" for name in ("idle", "each", "inner")},
    "archive": "/usr/lib/lab/archive.jar",
    "script": "/usr/lib/lab/daemon",
}
DEBIANS = ["libc6", "libacl1", "libsystemd-shared", "sudo", "apt", "python3-apt"]
_INSTALL = """
cd "$(mktemp -d)" && mkdir -p /srv/newer
while read -r name file; do
    case $file in *.so) from=/usr/lib/*/libz.so.1 ;; */daemon) from=~/daemon ;; *) from=/bin/tar ;; esac
    install -D $from "$name$file" && mkdir "$name/DEBIAN"
    printf '%s: %s\\n' Package "case-$name" Version 1 Architecture all Maintainer Lab Description test \\
        >"$name/DEBIAN/control"
    dpkg-deb -Znone --build "$name"
done
dpkg -i ./*.deb
"""
_OFFER = r"""
dpkg-query --show --showformat 'Package: ${Package}\nVersion: 99:1\nArchitecture: ${Architecture}
Multi-Arch: ${Multi-Arch}\nFilename: none.deb\nSize: 1\n\n' 'case-*' $(cat) |
    grep -v ': $' >/srv/newer/Packages
echo 'deb [trusted=yes] copy:/srv/newer ./' >/etc/apt/sources.list.d/newer.list
"""
# Like a container's image, it has the same paths with other files behind them.
_IMAGE = """
mkdir -p /srv/image/usr/{bin,lib,lib64} && cd /srv/image && cp -a /lib /lib64 .
cp -a /usr/bin/python3* usr/bin && cp -a /usr/lib/{lab,python3.11} usr/lib
for library in $(ldd /usr/bin/python3 /usr/lib/python3.11/lib-dynload/_ctypes.* | grep -o '/lib\\S* '); do
    install -D $library ".$library"
done
"""


def _start(machine):
    machine.write("/root/daemon", DAEMON)
    machine.sh(_INSTALL, "".join(f"{name} {file}\n" for name, file in PACKAGES.items()))
    machine.sh(_OFFER + _IMAGE, " ".join(DEBIANS))
    units = {f"{name}.socket": f"[Socket]\n{lines}" for name, lines in SOCKETS.items()}
    for name, (arguments, more, *_) in CASES.items():
        start = f"Type=notify\nExecStart=/usr/lib/lab/daemon {name} {arguments}"
        units[f"{name}.service"] = f"[Service]\n{start}\n{more}"
    for name in "idle", "each@", "inner":
        units[f"{name}.service"] = f"[Service]\nExecStart=/usr/lib/lab/{name.rstrip('@')}d"
    for name, text in units.items():
        machine.write(f"/etc/systemd/system/{name}", text)
    machine.sh(f"systemctl start {' '.join(f'{name}.socket' for name in SOCKETS)}")
    machine.sh(f"systemctl start {' '.join(f'{name}.service' for name in CASES)}")
    machine.sh("cd /usr/lib/lab && cp replaced.so new && mv new replaced.so")
    # This machine's `ip`, in that service's network.
    pid = machine.show("routed", "MainPID")
    network = f"/proc/{machine._pid}/root/proc/{pid}/ns/net"
    device = "link add lab type veth peer lab2\nlink set lab up\naddress add 192.0.2.1/24 dev lab\n"
    sh("nsenter", f"--net={network}", need("ip"), "-batch", "-", input=device)


@pytest.fixture(scope="module")
def machine(deb):
    with Server(deb) as machine:
        machine.sh(f"apt-get install -y {DEB}")
        _start(machine)
        yield machine


def read(printed):
    [entry] = json.loads(printed)["checkers"]
    found = {update["name"]: (update.get("exposure"), update.get("used_by")) for update in entry["updates"]}
    return entry, found


@pytest.fixture(scope="module")
def found(machine):
    entry, found = read(machine.run("update-agent run --only apt --format json").stdout)
    assert "exposure" not in entry["summary"] and "error" not in entry
    return found


@pytest.mark.parametrize("name", CASES)
def test_a_library_is_as_exposed_as_its_process(found, name):
    *_, exposure, used_by = CASES[name]
    assert found[f"case-{name}"] == (exposure, used_by and [used_by])


def test_a_service_that_waits_behind_its_socket_unit_is_listening_with_its_libraries(found):
    assert found["case-idle"] == ("listening", ["idled (:22)"])
    assert found["case-each"] == ("listening", ["eachd (:79)"])
    assert found["libacl1"][1][:2] == ["eachd (:79)", "idled (:22)"]
    assert found["case-inner"] == (None, None)


def test_systemd_does_not_listen_for_itself(found):
    assert found["libsystemd-shared"][0] == "running" and "systemd" in found["libsystemd-shared"][1]


def test_scripts_archives_and_files_listed_outside_usr_count(found, machine):
    assert re.search(r"^/lib/.*/libc\.so", machine.sh("dpkg --listfiles libc6"), re.M)
    assert (found["libc6"][0], len(found["libc6"][1])) == ("listening", 5)
    assert found["case-script"][0] == "listening"
    assert found["case-archive"] == ("running", ["java"])


def test_what_only_the_agent_runs_or_nobody_does_has_no_exposure(found):
    assert {found[name] for name in ("sudo", "apt", "python3-apt")} == {(None, None)}


def test_the_unit_sees_the_same_from_its_sandbox(found, machine):
    output = "/var/lib/update-agent/report.json"
    start = f"ExecStart=\nExecStart=/usr/bin/update-agent run --only apt --format json --output {output}"
    machine.drop_in(SERVICE, f"[Service]\n{start}")
    machine.sh(f"systemctl start {SERVICE}")
    entry, in_sandbox = read(machine.sh(f"cat {output}"))
    assert in_sandbox == found and "exposure" not in entry["summary"]


def test_an_ordinary_user_sees_their_own_processes_and_is_told_so(machine):
    run = "setpriv --reuid=nobody --regid=nogroup --clear-groups env HOME=/tmp/nobody update-agent run"
    entry, found = read(machine.run(f"{run} --only apt --format json").stdout)
    assert found["case-own"] == ("listening", ["own (:8000)"])
    assert found["case-idle"] == ("listening", ["idled (:22)"])
    assert found["case-web"] == (None, None) and "error" not in entry
    assert "your own processes" in " ".join(machine.run(f"{run} --only apt").stdout.split())
