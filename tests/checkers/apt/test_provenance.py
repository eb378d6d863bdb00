"""Source packages, the inventory and its marks, from the real apt."""

import os

import pytest

from protocol.inventory import read_lines
from tests.lab.apt import DEBIAN, DEBIAN_12, SECURITY, package

BASE = package("libc6", "2.36-9")
DEBIAN_TEAM = {"Maintainer": "Debian Kernel Team <debian-kernel@lists.debian.org>"}
UBUNTU_TEAM = {"Maintainer": "Ubuntu Kernel Team <kernel-team@lists.ubuntu.com>"}
JAMMY = {"Origin": "Ubuntu", "Label": "Ubuntu", "Suite": "jammy", "Codename": "jammy"}
VENDOR = {"Origin": "Vendor", "Label": "Vendor", "Suite": "bookworm", "Codename": "bookworm"}
BACKPORTS = {"Origin": "Debian Backports", "Suite": "stable-backports", "Codename": "bookworm-backports"}


@pytest.fixture(autouse=True)
def bookworm(apt, request):
    apt.identify(DEBIAN_12)
    if "boot" not in request.fixturenames:  # or this machine's own kernel would get a line
        (apt.root / ".dockerenv").touch()


@pytest.fixture
def boot(monkeypatch):
    def boot(release, version):
        monkeypatch.setattr(os, "uname", lambda: os.uname_result(("Linux", "h", release, version, "x86_64")))

    return boot


def lines(result):
    [inventory] = result.inventory
    assert (inventory.ecosystem, inventory.sources) == ("deb", [])
    return list(read_lines(inventory.packages.split("\n")))


def marked(result, mark):
    return {line.name: line.source for line in lines(result) if mark in line.mark.split(",")}


def sources(result):
    return {
        u.name: (u.source_package, u.current_source_version, u.new_source_version) for u in result.updates
    }


def test_updates_and_lines_name_their_sources(apt, check):
    def release(n):
        return [
            package("bsdutils", f"1:2.38-{n}", Source=f"util-linux (2.38-{n})"),
            package("libz", f"1.{n}", Source="zlib"),
            package("libz", f"1.{n}+b1", "i386", Source=f"zlib (1.{n})"),
            package("plain", f"{n}"),
            package("plain", f"{n}", "i386"),
        ]

    apt.install(BASE, *release(1), package("gone", "1", Status="deinstall ok config-files"))
    apt.publish("debian", DEBIAN, BASE, *release(2))
    result = check()
    assert sources(result) == {
        "bsdutils": ("util-linux", "2.38-1", "2.38-2"),
        "libz": ("zlib", None, None),
        "libz:i386": ("zlib", "1.1", "1.2"),
        "plain": (None, None, None),
        "plain:i386": ("plain", None, None),
    }
    assert result.inventory[0].packages.split("\n") == [
        "bsdutils\t1:2.38-1\tutil-linux\t2.38-1",
        "libc6\t2.36-9",
        "libz\t1.1\tzlib",
        "libz:i386\t1.1+b1\tzlib\t1.1",
        "plain\t1",
        "plain:i386\t1\tplain",
    ]
    assert check().inventory == result.inventory


def test_a_pinned_fix_has_its_own_source_version(apt, check):
    apt.install(BASE, package("a", "1:1", Source="s (1)"))
    apt.publish("debian", DEBIAN, BASE, package("a", "1:2", Source="s (2)"))
    apt.publish("security", SECURITY, package("a", "1:3", Source="s (3)"))
    apt.pin("a", "version 1:2", 990)
    assert sources(check()) == {"a": ("s", "1", "3")}


def test_a_build_whose_lists_are_gone_is_judged_as_in_a_container(apt, check):
    apt.install(BASE, package("openssl", "3.0-1+Fips1"), package("a", "1-1~acme1"), package("b", "1-1+odd1"))
    apt.publish(
        "debian", DEBIAN, BASE, package("openssl", "3.0-2"), package("a", "2"), package("b", "1-2+odd1")
    )
    assert marked(check(), "foreign").keys() == {"openssl", "a"}


def test_what_is_not_the_distributions_build_is_foreign(apt, check):
    own = {"current": "1", "superseded": "1", "fixed": "1", "both": "1", "dropped": "1+deb12u1"}
    own |= {"becomes-vendors": "1"}
    foreign = {"vendors": "2", "backport": "2~bpo12+1", "old-backport": "1~bpo12+1"}
    foreign |= {"rebuilt": "1.1", "by-hand": "1", "next-release": "3", "last-release": "1+deb11u1"}
    apt.install(BASE, *(package(*pair) for pair in (own | foreign).items()))
    same = (package(name, "1") for name in ("current", "both", "vendors", "becomes-vendors", "rebuilt"))
    apt.publish("debian", DEBIAN, BASE, *same, package("superseded", "2"), package("old-backport", "2"))
    apt.publish("security", SECURITY, package("fixed", "2"))
    apt.publish("v", VENDOR, package("vendors", "2"), package("becomes-vendors", "2"), package("both", "1"))
    apt.publish("backports", BACKPORTS, package("backport", "2~bpo12+1"))
    apt.publish("trixie", DEBIAN | {"Suite": "testing", "Codename": "trixie"}, package("next-release", "3"))
    assert marked(check(), "foreign").keys() == foreign.keys()


@pytest.mark.parametrize(
    ("installed", "foreign"),
    [("1.22.1-9+deb12u2", False), ("1.22.1-9", False), ("1.22.1-1~bookworm", True), ("1.26.0-1", True)],
)
def test_a_vendors_newer_version_does_not_make_debians_build_foreign(apt, check, installed, foreign):
    apt.install(BASE, package("nginx", installed))
    apt.publish("debian", DEBIAN, BASE)
    apt.publish("security", SECURITY, package("nginx", "1.22.1-9+deb12u2"))
    apt.publish("vendor", VENDOR, package("nginx", "1.28.0-1~bookworm"))
    result = check()
    assert list(marked(result, "foreign")) == ["nginx"] * foreign
    assert [(u.new_version, u.ecosystem) for u in result.updates] == [("1.28.0-1~bookworm", None)]


@pytest.mark.parametrize(
    ("installed", "pending"), [("20", []), ("19", [("1:10.6.20+maria~deb12", "regular")])]
)
def test_a_build_that_its_publisher_still_offers_is_not_swapped_for_debians_fix(
    apt, check, installed, pending
):
    apt.install(BASE, package("mariadb-server", f"1:10.6.{installed}+maria~deb12"))
    apt.publish("debian", DEBIAN, BASE)
    apt.publish("security", SECURITY, package("mariadb-server", "1:10.11.9-0+deb12u1"))
    apt.publish("mariadb", VENDOR, package("mariadb-server", "1:10.6.20+maria~deb12"))
    apt.pin("*", "release o=Vendor", 1000)
    result = check()
    assert [(update.new_version, update.type) for update in result.updates] == pending
    assert "10.11" not in (result.hint or "") and not result.errors
    assert "newer only from another publisher: mariadb-server" in result.notes
    apt.publish("mariadb", VENDOR)
    assert [update.type for update in check(refresh="always").updates] == ["security"]


def test_a_mirror_under_its_own_name_is_the_distribution(apt, check_once):
    apt.install(BASE, package("a", "1"), package("b", "1"), package("c", "1"))
    apt.publish("mirror", {"Origin": "Ours", "Suite": "prod"}, BASE, package("a", "2"))
    apt.publish("fixes", {"Origin": "Our fixes", "Suite": "prod-security"}, package("b", "2"))
    apt.publish("vendor", VENDOR, package("c", "2"))
    assert list(marked(check_once(), "foreign")) == ["c"]


def debian_kernel(abi, version, flavour="amd64"):
    signed = {"Source": f"linux-signed-amd64 ({version.replace('-', '+')})", **DEBIAN_TEAM}
    image = f"linux-image-6.1.0-{abi}-{flavour}"
    return [
        package(image, version, **signed),
        package(f"linux-image-{flavour}", version, Depends=f"{image} (= {version})", **signed),
    ]


@pytest.fixture
def debian_host(apt):
    def tools(version):
        return [
            package("linux-libc-dev", version, Source="linux", **DEBIAN_TEAM),
            package("usbip", f"2.0+{version}", Source=f"linux ({version})", **DEBIAN_TEAM),
        ]

    others = [BASE, package("linux-base", "4.12.1", **DEBIAN_TEAM), package("linux-atm", "1:2.5.1-4")]
    old, new = (
        [*debian_kernel(abi, version), *debian_kernel(abi, version, "rt-amd64"), *tools(version), *others]
        for abi, version in ((50, "6.1.176-2"), (59, "6.1.195-1"))
    )
    apt.install(*old)
    apt.publish("debian", DEBIAN, *others)
    apt.publish("security", SECURITY, *new)


@pytest.mark.parametrize("abi", [50, 49], ids=["rebuilt since the boot", "removed since the boot"])
def test_only_the_next_kernel_of_the_running_flavour_claims_the_source(debian_host, boot, check, abi):
    boot(f"6.1.0-{abi}-amd64", "#1 SMP PREEMPT_DYNAMIC Debian 6.1.176-1 (2026-07-01)")
    result = check()
    assert marked(result, "running") == {f"linux-image-6.1.0-{abi}-amd64": ("linux", "6.1.176-1")}
    installed = [line for line in lines(result) if line.mark == "kernel"]
    assert len(installed) == 6 and {line.source for line in installed} == {("linux", "6.1.176-2")}
    assert sources(result) == {
        "linux-image-amd64": ("linux", None, None),
        **dict.fromkeys(["linux-image-rt-amd64", "linux-libc-dev", "usbip"], ("linux", None, None)),
    }
    assert [update.name for update in result.updates if update.ecosystem] == ["linux-image-amd64"]


@pytest.mark.parametrize("why", ["container", "own build", "backport"])
def test_a_kernel_that_is_not_the_systems_is_matched_with_no_feed(apt, debian_host, boot, check_once, why):
    boot("6.1.0-50-amd64", "#1 SMP Debian 6.1.176-2 (2026-07-01)")
    if why == "container":
        (apt.root / ".dockerenv").touch()
    elif why == "own build":
        boot("6.1.177-amd64", "#1 SMP Tue Jan 1")
    else:
        image = package("linux-image-6.12.9+bpo-amd64", "6.12.9-1~bpo12+1", Source="linux", **DEBIAN_TEAM)
        apt.install(BASE, image, *debian_kernel(50, "6.1.176-2"))
        boot("6.12.9+bpo-amd64", "#1 SMP Debian 6.12.9-1~bpo12+1 (2025-01-19)")
    result = check_once()
    running = [line.mark for line in lines(result) if "running" in line.mark]
    assert running == ([] if why == "container" else ["foreign,kernel,running"])
    assert result.by_name["linux-image-amd64"].ecosystem is None


def test_ubuntus_kernels_go_by_the_source_of_their_modules(apt, boot, check):
    def kernel(abi, upload):
        release, version = f"5.15.0-{abi}-aws", f"5.15.0-{abi}.{upload}"
        meta = {"version": f"5.15.0.{abi}.7", "Source": "linux-meta-aws", **UBUNTU_TEAM}
        return [
            package(f"linux-modules-{release}", version, Source="linux-aws", **UBUNTU_TEAM),
            package(f"linux-image-{release}", f"{version}+1", Source="linux-signed-aws", **UBUNTU_TEAM),
            package("linux-image-aws", Depends=f"libc6, linux-image-{release}", **meta),
            package("linux-aws", Depends="linux-image-aws", **meta),
        ]

    apt.identify({"ID": "ubuntu", "VERSION_ID": "22.04", "VERSION_CODENAME": "jammy"})
    apt.install(BASE, *kernel(1050, 55), package("ported", "1"), package("pro", "1+esm1"))
    apt.publish("ubuntu", JAMMY, BASE)
    apt.publish("security", JAMMY | {"Suite": "jammy-security"}, *kernel(1051, 56))
    apt.publish("backports", JAMMY | {"Suite": "jammy-backports"}, package("ported", "1"))
    esm = {"Origin": "UbuntuESMApps", "Suite": "jammy-apps-security", "Codename": "jammy"}
    apt.publish("esm", esm, package("pro", "1+esm1"))
    boot("5.15.0-1050-aws", "#55-Ubuntu SMP Mon Nov 6 12:00:00 UTC 2023")
    result = check()
    assert set(marked(result, "kernel").values()) == {("linux-aws", "5.15.0-1050.55")}
    assert list(marked(result, "running")) == ["linux-image-5.15.0-1050-aws"]
    assert list(marked(result, "foreign")) == ["ported"]
    assert sources(result) == {
        "linux-image-aws": ("linux-aws", "5.15.0-1050.55", "5.15.0-1051.56"),
        "linux-aws": (None, None, None),
    }
