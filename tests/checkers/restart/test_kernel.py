"""Reboots. No test can boot another kernel, so /boot and uname are stand-ins."""

import gzip
import os
import shutil
from datetime import datetime

import pytest

from checkers.restart import Restart
from checkers.toolkit.hints import command
from tests.checkers.restart.daemons import debian_changelog
from tests.lab import rpms
from tests.lab.checking import make_checker
from tests.lab.hints import runnable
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

    def runs(self, release, *, installed=True, build=BUILD):
        self.monkeypatch.setattr(
            os, "uname", lambda: os.uname_result(("Linux", "h", release, build, "x86_64"))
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
        self.package_with(name, "2-1", [("2-1", suite, change), ("1-1", "old-security", "CVE-2020-1")], file)

    def package_with(self, name, version, entries, file="/none"):
        with open(self.root / "var/lib/dpkg/status", "a") as status:
            status.write(
                f"Package: {name}\nStatus: install ok installed\nVersion: {version}\nArchitecture: all\n\n"
            )
        write(self.root, f"var/lib/dpkg/info/{name}.list", f"{file}\n")
        write(self.root, f"usr/share/doc/{name}/changelog.Debian.gz", debian_changelog(entries))

    def rpm_kernel(self, release, changelog, folder):
        image = f"/boot/vmlinuz-{release}"
        self.install(release)
        write(self.root, "etc/os-release", "ID=rocky")
        version, _, number = release.removesuffix(".x86_64").partition("-")
        spec = f"Name: kernel-core\nVersion: {version}\nRelease: {number.replace('-', '.')}\nSummary: s\n"
        spec += f"License: MIT\n%description\n%files\n%ghost {image}\n%changelog\n{changelog}"
        sh(need("rpmbuild"), "-bb", "--define", f"_topdir {folder}", write(folder, "k.spec", spec))
        rpms.Root(self.root).install(folder.glob("RPMS/*/*.rpm"))

    def check(self):
        return make_checker(Restart, self.root).check()

    def hint(self):
        checker = make_checker(Restart, self.root)
        return checker.hint(checker.check().updates)

    def booted(self, time):
        write(self.root, "proc/stat", f"cpu 1\nbtime {time}\n")
        write(self.root, "proc/1/stat", "1 (a) b) S" + " 0" * 30)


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
    assert rows(host.check()) == {"kernel": (older, newer, "regular", "normal", "needs reboot")}
    assert host.hint().endswith(f"#   {command('reboot')}") and not runnable(host.hint())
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


@pytest.mark.system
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
    changelog = "* Thu Jan 01 2026 A <a@example.com>\n- a\n- b {CVE-2026-1}\n"
    host.rpm_kernel("5.14.0-2.el9.x86_64", changelog, tmp_path_factory.mktemp("rpm"))
    [update] = host.check().updates
    assert (update.type, update.source) == ("security", "kernel-core")


@pytest.mark.parametrize(
    ("running", "expected"), [("427.13.1", "security"), ("427.16.1", "regular"), ("427.18.1", "regular")]
)
def test_a_rebuilders_entry_hides_no_fix_since_the_running_kernel(running, expected, host, tmp_path_factory):
    entry = "* Thu Jan 01 2026 A <a@example.com> {}\n- {}\n\n".format
    changelog = entry("- 5.14.0-427", "Apply Rocky branding") + entry("[5.14.0-427.20.1.el9_4]", "Tidy up")
    changelog += entry("[5.14.0-427.16.1.el9_4]", "{CVE-2026-1}") + entry("[5.14.0-427.13.1.el9_4]", "Start")
    host.runs(f"5.14.0-{running}.el9_4.x86_64", build="#1 SMP Wed May 1 19:11:28 UTC 2024")
    host.rpm_kernel("5.14.0-427.20.1.el9_4.x86_64", changelog, tmp_path_factory.mktemp("rpm"))
    result = host.check()
    assert (rows(result)["kernel"][2], result.not_checked) == (expected, [])


@pytest.mark.parametrize(("built", "expected"), [("2026-01-01", "security"), ("2026-02-02", "regular")])
def test_a_changelog_without_versions_is_read_from_the_running_kernels_date(
    built, expected, host, tmp_path_factory
):
    changelog = "* Mon Mar 02 2026 a@suse.example\n- Tidy up\n\n* Mon Feb 02 2026 a@163.com\n- CVE-2026-1\n"
    host.runs("5.14.21-150500.55.9-default")
    sh("touch", "-d", f"{built} 08:00 UTC", host.root / "boot/vmlinuz-5.14.21-150500.55.9-default")
    host.rpm_kernel("5.14.21-150500.55.39-default", changelog, tmp_path_factory.mktemp("rpm"))
    result = host.check()
    assert (rows(result)["kernel"][2], result.not_checked) == (expected, [])


@pytest.mark.parametrize(("runs_the_fix", "expected"), [(False, "security"), (True, "regular")])
@pytest.mark.parametrize(
    ("release", "build", "new", "versions"),
    [
        (OLD, "#1 SMP Debian 6.1.{}-1 (2024-02-01)", NEW, ["6.1.101+1", "6.1.100-1", "6.1.99-1"]),
        (
            "5.15.0-9-generic",
            "#{}-Ubuntu SMP Mon Jan 1",
            "5.15.0-10-generic",
            ["5.15.0-10.101", "5.15.0-9.100", "5.15.0-9.99"],
        ),
    ],
)
def test_every_entry_since_the_running_kernel_counts(
    release, build, new, versions, runs_the_fix, expected, host
):
    host.runs(release, build=build.format(99 + runs_the_fix))
    host.install(new)
    entries = zip(versions, ["stable"] * 3, ["Tidy up.", "CVE-2026-2", "CVE-2026-1"], strict=True)
    host.package_with(f"linux-image-{new}", versions[0].replace("+", "-"), entries, f"/boot/vmlinuz-{new}")
    result = host.check()
    assert (rows(result)["kernel"][2], result.not_checked) == (expected, [])


@pytest.mark.parametrize(("boot", "expected"), [(5, "security"), (15, "regular")])
def test_the_flag_counts_every_entry_since_the_boot(boot, expected, host):
    host.runs(OLD)
    host.booted(int(datetime(2026, 1, boot).timestamp()))  # noqa: DTZ001 - dpkg logs in local time
    entries = [("3-1", "stable", "Tidy up."), ("2-1", "stable-security", "Fix."), ("1-1", "stable", "Start.")]
    host.package_with("dbus", "1:3-1+b1", entries)
    line = "2026-01-{} 10:00:00 upgrade dbus:amd64 1:{} 1:{}\n".format
    write(host.root, "var/log/dpkg.log.2.gz", gzip.compress(line(10, "1-1", "2-1").encode()))
    write(host.root, "var/log/dpkg.log", line(20, "2-1", "3-1") + line(21, "3-1", "3-1+b1"))
    write(host.root, "run/reboot-required", "")
    write(host.root, "run/reboot-required.pkgs", "dbus\n")
    result = host.check()
    assert (rows(result)["dbus"][2], result.not_checked) == (expected, [])


def test_what_cannot_be_known_of_security_is_said(host):
    host.runs(OLD)
    host.install(NEW)
    host.package(f"linux-image-{NEW}", "bookworm", file=f"/boot/vmlinuz-{NEW}")
    assert "the running version is unknown" in host.check().not_checked[0]
    shutil.rmtree(host.root / "usr/share/doc")
    assert "no changelog" in host.check().not_checked[0]
    write(host.root, "etc/os-release", "ID=manjaro\nID_LIKE=arch")
    assert host.check().not_checked == ["kernel (for security fixes: pacman keeps no record of them)"]


def test_a_changelog_that_was_cut_short_is_said(host):
    host.runs(OLD)
    host.install(NEW)
    entries = [("6.1.99-1", "stable", "Tidy up.")]
    host.package_with(f"linux-image-{NEW}", "6.1.99-1", entries, f"/boot/vmlinuz-{NEW}")
    assert "ends before the running version" in host.check().not_checked[0]


def test_a_reboot_that_did_not_start_the_kernel_is_not_just_asked_for_again(host):
    host.runs(OLD)
    installed = int(host.install(NEW).stat().st_ctime)
    host.booted(installed - 60)
    assert "boot loader" not in host.hint()
    host.booted(installed + 60)
    assert "boot loader" in host.hint()


@pytest.mark.system
def test_a_longer_timeout_ends_the_error_of_a_slow_package_query(host, monkeypatch):
    host.runs(OLD)
    host.install(NEW)
    host.package(f"linux-image-{NEW}", "bookworm-security", file=f"/boot/vmlinuz-{NEW}")
    write(host.root, "bin/dpkg-query", f'#!/bin/sh\nsleep 0.5; exec {need("dpkg-query")} "$@"').chmod(0o755)
    monkeypatch.setenv("PATH", f"{host.root}/bin:{os.environ['PATH']}")
    hurried = make_checker(Restart, host.root, timeout="1s").check()
    assert "raise this checker's timeout" in hurried.errors[0] and "kernel" in rows(hurried)
    assert (host.check().errors, rows(host.check())["kernel"][2]) == ([], "security")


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
