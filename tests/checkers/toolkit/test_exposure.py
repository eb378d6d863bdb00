"""Real processes that load the files of a system in a folder. Ports need a booted system."""

import os
import subprocess
import sys
from contextlib import contextmanager
from datetime import timedelta

import pytest

from checkers import CheckError, Deadline, Result
from checkers.toolkit.exposure import add_exposure, loaded
from checkers.toolkit.exposure.packages import dpkg_files
from checkers.toolkit.sysroot import HOST
from tests.lab import pacman, rpms
from tests.lab.apt import DEBIAN, AptRoot, package
from tests.lab.checking import entry_of
from tests.lab.systems import sh, write
from tests.lab.tools import need

LOADER = """
import mmap, os, socket, sys
server = socket.create_server(("127.0.0.1", 0))
maps = [mmap.mmap(os.open(file, os.O_RDONLY), 0, prot=mmap.PROT_READ) for file in sys.argv[1:]]
print(flush=True)
sys.stdin.read()
"""
HOSTS_LIBC = next(line.split()[-1] for line in sh("cat", "/proc/self/maps").splitlines() if "/libc." in line)


@contextmanager
def loading(root, *names):
    files = [write(root, name, "code") for name in names]
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
    with subprocess.Popen([sys.executable, "-c", LOADER, *files], **pipes) as process:
        assert process.stdout.readline()
        yield files


def exposed(entry):
    assert not entry.get("error") and "exposure" not in entry["summary"]
    return {update["name"]: update.get("exposure") for update in entry["updates"]}


def test_apt_knows_a_file_by_each_of_its_names_and_only_in_its_own_root(tmp_path):
    apt = AptRoot(tmp_path)
    lists = {
        "plain": "/usr/sbin/with space",
        "merged:amd64": "/lib/libmerged.so.1",
        "merged:i386": "/lib32/libmerged.so.1",
        "renamed": "/usr/lib/librenamed.so.3\n/usr/lib/librenamed.so.3.1.0",
        "idle": "/usr/bin/idle",
        "hosts-own": HOSTS_LIBC,
    }
    for name, files in lists.items():
        write(apt.root, f"var/lib/dpkg/info/{name}.list", f"/.\n/usr\n{files}\n")

    def packages(version):
        parts = (name.partition(":") for name in lists)
        return [package(name, version, arch or "amd64", Multi_Arch="same") for name, _, arch in parts]

    apt.install(*packages("1"))
    apt.publish("main", DEBIAN, *packages("2"))
    names = "usr/sbin/with space", "usr/lib/libmerged.so.1", "usr/lib/librenamed.so.3.0.9"
    with loading(apt.root, *names) as files:
        files[-1].unlink()
        entry = entry_of("apt", tmp_path, APT_CONFIG=apt.config)
    running = dict.fromkeys(["plain", "merged", "renamed"], "running")
    assert exposed(entry) == running | dict.fromkeys(["merged:i386", "idle", "hosts-own"])
    assert {update["priority"] for update in entry["updates"]} == {"normal"}
    assert set(exposed(entry_of("apt", tmp_path, APT_CONFIG=apt.config)).values()) == {None}


def rpm_holding(folder, name, arch, file):
    text = f"Name: {name}\nVersion: 1\nRelease: 1\nSummary: s\nLicense: MIT\nVendor: Lab\n%description\n"
    spec = write(folder, "old.spec", f"{text}%install\ninstall -D /dev/null %buildroot{file}\n%files\n{file}")
    options = f"--define=_topdir {folder}", "--define=__os_install_post %nil", f"--target={arch}"
    sh(need("rpmbuild"), "-bb", "--nodeps", *options, spec)
    return folder / f"RPMS/{arch}/{name}-1-1.{arch}.rpm"


@pytest.mark.system
def test_dnf_and_zypper_ask_rpm_for_the_files_of_each_architecture(tmp_path):
    held = [
        ("lib", "x86_64", "/usr/lib64/lib.so"),
        ("lib", "i686", "/usr/lib/lib.so"),
        ("retired", "noarch", "/usr/bin/retired"),
        ("idle", "noarch", "/usr/bin/idle"),
    ]
    new = dict.fromkeys(["lib-2-1.x86_64", "lib-2-1.i686", "idle-2-1.noarch"], "")
    new["successor-2-1.noarch"] = "Obsoletes: retired < 2\nProvides: retired = 2"
    root = rpms.Root(tmp_path / "root")
    root.write("etc/os-release", "ID=lab\nVERSION_ID=9\n")
    root.offer(rpms.build(tmp_path, new).values())
    root.install(rpm_holding(tmp_path, *one) for one in held)
    with loading(root.path, "usr/lib64/lib.so", "usr/bin/retired"):
        dnf, zypper = (entry_of(n, tmp_path, f'[{n}]\nroot = "{root.path}"') for n in ("dnf", "zypper"))
    assert exposed(dnf) == {"lib": "running", "lib.i686": None, "successor": "running", "idle": None}
    assert exposed(zypper).items() >= {"lib": "running", "idle": None}.items()


@pytest.mark.system
def test_pacman_lists_the_files_of_what_an_update_replaces(tmp_path):
    root, _ = pacman.world(tmp_path)
    files = {"glibc-2.40-1": "usr/lib/libc.so.6", "retired-1-1": "usr/bin/retired", "epoch-2.0-1": "usr/idle"}
    for installed, file in files.items():
        write(root.path, f"var/lib/pacman/local/{installed}/files", f"%FILES%\nusr/\n{file}\n\n")
    assert f"{root.path}/usr/idle" in root.pacman("--query", "--list", "epoch")
    with loading(root.path, "usr/lib/libc.so.6", "usr/bin/retired"):
        found = exposed(entry_of("pacman", tmp_path, f'[pacman]\nroot = "{root.path}"'))
    assert {name for name in found if found[name]} == {"glibc", "successor"} and "epoch" in found


def updates_named(names):
    result = Result()
    for name in names:
        result.add(name, "1", "2")
    return result


@pytest.mark.parametrize("contained", [False, True])
def test_the_running_kernel_and_the_package_that_follows_it_are_running(tmp_path, monkeypatch, contained):
    """No test can boot a kernel, so uname stands in."""
    release = "6.1.0-13-cloud-amd64"
    monkeypatch.setattr(os, "uname", lambda: os.uname_result(("Linux", "", release, "", "")))
    monkeypatch.setattr(loaded, "in_container", lambda _: contained)
    packages = {
        f"linux-image-{release}": ("kmod", f"/boot/vmlinuz-{release}"),
        f"linux-modules-{release}": ("kmod", f"/lib/modules/{release}/kernel"),
        "linux-image-cloud-amd64": ("linux-image-6.1.0-14-cloud-amd64 (= 6.1.64-1)", "/usr/share/doc"),
        "linux-image-rt-amd64": ("linux-image-6.1.0-14-rt-amd64 (= 6.1.64-1)", "/usr/share/doc"),
        "linux-image-6.1.0-12-cloud-amd64": ("kmod", "/boot/vmlinuz-6.1.0-12-cloud-amd64"),
        f"linux-headers-{release}": (f"linux-image-{release}", f"/lib/modules/{release}/build"),
    }
    status = "".join(f"Package: {name}\nVersion: 1\nDepends: {on}\n\n" for name, (on, _) in packages.items())
    for name, (_, file) in packages.items():
        write(tmp_path, f"info/{name}.list", file)
    result = updates_named(packages)
    files = dpkg_files(result.updates, write(tmp_path, "status", status), "amd64")
    add_exposure(result, lambda: files, HOST, Deadline(timedelta(seconds=30)))
    running = [update.name for update in result.updates if update.exposure == "running"]
    assert running == ([] if contained else list(packages)[:3])


@pytest.mark.parametrize("failure", [CheckError("rpm is slow"), PermissionError(13, "Closed", "/a.list")])
def test_unreadable_records_are_a_note_and_no_error(failure):
    def files():
        raise failure

    add_exposure(result := updates_named("a"), files, HOST, Deadline(timedelta(seconds=30)))
    assert not result.errors and result.notes[0].startswith("exposure unknown (")
