"""Reboots. No test can boot another kernel, so /boot and uname are stand-ins."""

import gzip
import os
import shutil

import pytest

from checkers.restart import Restart
from tests.lab import rpms
from tests.lab.checking import make_checker
from tests.lab.systems import as_nobody, open_folder, rows, sh, write
from tests.lab.tools import need

BUILD = "#1 SMP PREEMPT_DYNAMIC Debian 6.1.76-1 (2024-02-01)"
OLD, NEW = "6.1.0-9-amd64", "6.1.0-18-amd64"


class Host:
    def __init__(self, root, monkeypatch):
        self.root, self.monkeypatch = root, monkeypatch
        monkeypatch.setattr(Restart, "root", root)
        write(root, "proc/1/maps", "")
        write(root, "etc/os-release", "ID=debian")
        write(root, "var/lib/dpkg/status", "")

    def runs(self, release, *, installed=True):
        self.monkeypatch.setattr(
            os, "uname", lambda: os.uname_result(("Linux", "h", release, BUILD, "x86_64"))
        )
        if installed:
            self.install(release)

    def install(self, release, build=BUILD):
        """An image with the header of the x86 boot protocol."""
        header = bytes(0x202) + b"HdrS" + bytes(8) + (0x100).to_bytes(2, "little")
        write(self.root, f"lib/modules/{release}/modules.dep", "")
        text = f"{release} (builder@example.com) {build}\0"
        return write(self.root, f"boot/vmlinuz-{release}", header.ljust(0x300, b"\0") + text.encode())

    def package(self, name, suite, change="Tidy up.", file="/none"):
        with open(self.root / "var/lib/dpkg/status", "a") as status:
            status.write(
                f"Package: {name}\nStatus: install ok installed\nVersion: 2-1\nArchitecture: all\n\n"
            )
        write(self.root, f"var/lib/dpkg/info/{name}.list", f"{file}\n")
        entry = (
            "x ({}) {}; urgency=low\n\n  * {}\n\n -- A <a@example.com>  Thu, 01 Jan 2026 00:00:00 +0000\n\n"
        )
        changelog = entry.format("2-1", suite, change) + entry.format("1-1", "old-security", "CVE-2020-1")
        write(self.root, f"usr/share/doc/{name}/changelog.Debian.gz", gzip.compress(changelog.encode()))

    def check(self):
        return make_checker(Restart, self.root).check()


@pytest.fixture
def host(tmp_path, monkeypatch):
    need("dpkg-query")
    return Host(tmp_path, monkeypatch)


@pytest.mark.parametrize(
    ("older", "newer"),
    [
        (OLD, NEW),
        ("6.1.0-9-cloud-amd64", "6.1.0-18-cloud-amd64"),
        ("6.1.0-9-686-pae", "6.1.0-18-686-pae"),
        ("6.12.96+deb13-amd64", "6.12.100+deb13-amd64"),
        ("6.12.100+deb13-amd64", "6.12.100+deb13.1-amd64"),
        ("6.12.43+deb12-amd64", "6.12.43+deb13-amd64"),
        ("5.10.0-28-amd64", "6.1.0-0.deb11.13-amd64"),
        ("6.13.0-rc7-amd64", "6.13.0-1-amd64"),
        ("5.15.0-99-generic", "5.15.0-101-generic"),
        ("6.1.0-rpi7-rpi-v8", "6.6.31+rpt-rpi-v8"),
        ("6.8.12-4-pve", "6.8.12-10-pve"),
        ("5.14.0-362.el9.x86_64", "5.14.0-362.8.1.el9_3.x86_64"),
        ("6.9.9-200.fc39.x86_64", "6.10.3-100.fc40.x86_64"),
        ("5.14.21-150500.55.9-default", "5.14.21-150500.55.39-default"),
        ("6.7.4-arch1-1", "6.7.4-arch2-1"),
        ("6.7.4-zen1-1-zen", "6.7.10-zen2-1-zen"),
    ],
)
def test_a_newer_kernel_needs_a_reboot_and_an_older_one_does_not(older, newer, host):
    host.runs(older)
    host.install(newer)
    result = host.check()
    assert rows(result) == {"kernel": (older, newer, "regular", "normal", "needs reboot")}
    assert make_checker(Restart, host.root).hint(result.updates) == "sudo reboot"
    host.runs(newer)
    result = host.check()
    assert (result.updates, result.not_checked, result.errors) == ([], [], [])


@pytest.mark.parametrize(
    ("running", "other"),
    [
        (OLD, "6.1.0-18-cloud-amd64"),
        ("6.1.0-9-cloud-amd64", "6.1.0-18-rt-amd64"),
        ("6.1.0-9-686", "6.1.0-18-686-pae"),
        ("6.6.31+rpt-rpi-v8", "6.6.51+rpt-rpi-2712"),
        ("6.6.31+rpt-rpi-v7", "6.6.31+rpt-rpi-v8"),
        ("6.1.21-v7+", "6.1.21-v7l+"),
        ("6.6.16-1-lts", "6.7.4-arch1-1"),
        ("6.7.4-arch1-1", "6.7.5-zen1-1-zen"),
        ("5.14.0-362.el9.x86_64", "5.14.0-427.el9.x86_64+debug"),
        ("5.14.0-362.el9.x86_64", "5.15.0-200.el9uek.x86_64"),
    ],
)
def test_another_flavour_is_no_reason_to_reboot(running, other, host):
    host.runs(running)
    host.install(other)
    assert not host.check().updates


def test_only_real_images_count(host):
    host.runs(OLD)
    write(host.root, f"lib/modules/{NEW}/modules.dep", "")
    for name in ("linux", "virtual", "6.6-amd64", "0-rescue-0123abcd", f"{NEW}.dpkg-tmp"):
        write(host.root, f"boot/vmlinuz-{name}", "")
    assert not host.check().updates


@pytest.mark.parametrize("installed", ["6.7.5-arch1-1", "6.7.3-arch1-1"])
def test_on_arch_the_running_kernel_is_gone_from_the_disk(installed, host):
    host.runs("6.7.4-arch1-1", installed=False)
    write(host.root, "boot/vmlinuz-linux", "")
    write(host.root, f"usr/lib/modules/{installed}/vmlinuz", "")
    assert rows(host.check())["kernel"][1] == installed


def test_a_unit_that_hides_the_modules_still_sees_the_images(host):
    host.runs(OLD)
    host.install(NEW)
    shutil.rmtree(host.root / "lib/modules")
    assert rows(host.check())["kernel"][:2] == (OLD, NEW)


def test_a_rebuild_under_the_same_name(host):
    host.runs(OLD)
    host.install(OLD, BUILD.replace("76-1", "76-2"))
    old, new, *_ = rows(host.check())["kernel"]
    assert "6.1.76-1" in old and "6.1.76-2" in new


def test_an_image_that_only_root_can_read_is_named(monkeypatch):
    with open_folder() as folder:
        host = Host(folder, monkeypatch)
        host.runs(OLD)
        host.install(OLD).chmod(0o600)
        [unseen] = as_nobody(make_checker(Restart, folder).check, folder).not_checked
    assert "rebuild" in unseen and "needs root" in unseen


def test_a_kernel_from_outside_the_machine_is_not_checked(host):
    host.runs("6.2.9-x86_64-linode160", installed=False)
    host.install(NEW)
    result = host.check()
    assert not result.updates and "linode160" in result.not_checked[0]


def test_a_kernel_pinned_in_proxmox_is_the_one_to_run(host):
    host.runs("6.5.13-5-pve")
    host.install("6.8.12-4-pve")
    write(host.root, "etc/kernel/proxmox-boot-pin", "6.5.13-5-pve\n")
    assert not host.check().updates
    host.runs("6.8.12-4-pve")
    assert rows(host.check())["kernel"][1] == "6.5.13-5-pve"


@pytest.mark.parametrize("mark", ["run/systemd/container", ".dockerenv", "proc/vz", "proc/1/environ"])
def test_a_container_never_needs_a_reboot_for_its_kernel(mark, host):
    host.runs(OLD)
    host.install(NEW)
    write(host.root, "run/reboot-required", "")
    write(host.root, "run/reboot-required.pkgs", f"linux-image-{NEW}\nlinux-base\n")
    write(host.root, mark, "container=lxc\0")
    result = host.check()
    assert not result.updates and "container" in result.notes[0]


@pytest.mark.parametrize(
    ("suite", "change", "expected"),
    [
        ("bookworm-security", "Tidy up.", ("security", "high")),
        ("bookworm", "Fix an overflow (CVE-2026-1234).", ("security", "high")),
        ("bookworm", "Tidy up.", ("regular", "normal")),
    ],
)
def test_the_newest_changelog_entry_tells_a_security_fix(suite, change, expected, host):
    host.runs(OLD)
    host.install(NEW)
    host.package(f"linux-image-{NEW}", suite, change, f"/boot/vmlinuz-{NEW}")
    assert rows(host.check())["kernel"][2:4] == expected


def test_an_rpm_changelog_tells_a_security_fix(host, tmp_path_factory):
    host.runs("5.14.0-1.el9.x86_64")
    image = "/boot/vmlinuz-5.14.0-2.el9.x86_64"
    host.install(image.removeprefix("/boot/vmlinuz-"))
    write(host.root, "etc/os-release", "ID=rocky")
    folder = tmp_path_factory.mktemp("rpm")
    spec = "Name: kernel-core\nVersion: 5.14.0\nRelease: 2\nSummary: s\nLicense: MIT\n%description\n"
    spec += (
        f"%files\n%ghost {image}\n%changelog\n* Thu Jan 01 2026 A <a@example.com>\n- a\n- b {{CVE-2026-1}}\n"
    )
    sh(need("rpmbuild"), "-bb", "--define", f"_topdir {folder}", write(folder, "k.spec", spec))
    rpms.Root(host.root).install(folder.glob("RPMS/*/*.rpm"))
    [update] = host.check().updates
    assert (update.type, update.source) == ("security", "kernel-core")


def test_the_flag_lists_each_package_behind_it_once(host):
    host.runs(OLD)
    host.install(NEW)
    host.package("libc6", "bookworm-security")
    host.package("dbus", "bookworm")
    write(host.root, "run/reboot-required", "*** Neustart des Systems erforderlich ***\n")
    write(host.root, "run/reboot-required.pkgs", f"libc6\ndbus\nlibc6\nlinux-image-{NEW}\nremoved\n")
    assert rows(host.check()) == {
        "kernel": (OLD, NEW, "regular", "normal", "needs reboot"),
        "dbus": ("running", "2-1", "regular", "normal", "needs reboot"),
        "libc6": ("running", "2-1", "security", "high", "needs reboot"),
        "removed": ("running", "installed", "regular", "normal", "needs reboot"),
    }


@pytest.mark.parametrize("flag", ["run/reboot-required", "run/reboot-needed"])
def test_a_flag_without_packages(flag, host):
    host.runs(OLD)
    write(host.root, flag, "")
    assert rows(host.check()) == {"system": ("running", "installed", "regular", "normal", "needs reboot")}
