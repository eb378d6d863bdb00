"""Inventory lines and updates from listings in the shape of real systems', for what the lab cannot boot."""

import os

import pytest

from checkers.toolkit.rpm import findings
from checkers.toolkit.rpm.findings import Findings, Pending, report
from checkers.toolkit.rpm.inventory import Inventory, read_builds
from checkers.toolkit.sysroot import RootSettings

ROCKY = "Rocky Enterprise Software Foundation"


def builds(*rows, vendor=ROCKY):
    """Each row is a name, a version, its source's name and version, and perhaps a vendor."""
    rows = [("glibc", "2.34-1.el9", "glibc-2.34-1.el9"), *rows]
    lines = (
        f"{n}\tx86_64\t{v}\t{source}.src.rpm\t{(*more, vendor)[0]}\t(none)\n" for n, v, source, *more in rows
    )
    return read_builds("".join(lines))


def kernels(names, *versions, source="kernel"):
    return [(name, version, f"{source}-{version}") for name in names.split() for version in versions]


RED_HAT = kernels("kernel kernel-core kernel-debug-core kernel-headers", "5.14.0-70.el9", "5.14.0-162.el9")


@pytest.mark.parametrize(
    ("rows", "booted", "running"),
    [
        (RED_HAT, "5.14.0-70.el9.x86_64", ("kernel", "5.14.0-70.el9", "kernel,running")),
        (RED_HAT, "5.14.0-162.el9.x86_64+debug", ("kernel-debug-core", "5.14.0-162.el9", "kernel,running")),
        (RED_HAT, "6.1.0-hoster", ("kernel", "6.1.0-hoster", "foreign,kernel,running")),
        (
            [("kernel-ml", "6.9.1-1.el9.elrepo", "kernel-ml-6.9.1-1.el9.elrepo", "The ELRepo Project")],
            "6.9.1-1.el9.elrepo.x86_64",
            ("kernel-ml", "6.9.1-1.el9.elrepo", "foreign,kernel,running"),
        ),
        (
            kernels("kernel-default", "5.14.21-150500.55.39.1", source="kernel-default"),
            "5.14.21-150500.55.39-default",
            ("kernel-default", "5.14.21-150500.55.39.1", "kernel,running"),
        ),
    ],
)
def test_the_kernel_that_runs_is_marked(rows, booted, running):
    lines = Inventory(builds(*rows), "rocky", booted).packages()
    assert [(p.name, p.version, p.mark) for p in lines if p.has_mark("running")] == [running]
    assert not any(p.has_mark("running") for p in Inventory(builds(*rows), "rocky").packages())


@pytest.mark.parametrize(("in_container", "expected"), [(False, ["kernel"]), (True, [])])
def test_of_a_kernels_packages_only_the_running_image_is_matched(in_container, expected, monkeypatch):
    monkeypatch.setattr(findings, "in_container", lambda root: in_container)
    monkeypatch.setattr(
        os, "uname", lambda: os.uname_result(("Linux", "h", "5.14.0-70.el9.x86_64", "", "x86_64"))
    )
    pending = [
        Pending(name, "x86_64", "5.14.0-162.el9", "5.14.0-284.el9", "baseos", vendor=ROCKY)
        for name in ("kernel", "kernel-core", "kernel-headers")
    ]
    result, _ = report(Findings(pending, installed=builds(*RED_HAT)), RootSettings())
    assert [update.name for update in result.updates if update.ecosystem == "rpm"] == expected


@pytest.mark.parametrize(
    ("system", "vendor", "foreign"),
    [
        (ROCKY, "Rocky", False),
        (ROCKY, "Fedora Project", True),
        (ROCKY, "(none)", True),
        ("AlmaLinux", "CentOS", True),
        ("Red Hat, Inc.", "Red Hat, Inc.", False),
        ("SUSE LLC <https://www.suse.com/>", "openSUSE", False),
        ("SUSE LLC <https://www.suse.com/>", "obs://build.opensuse.org/home:me", True),
    ],
)
def test_a_build_is_foreign_unless_the_base_packages_vendor_made_it(system, vendor, foreign):
    lines = Inventory(builds(("htop", "3-1", "htop-3-1", vendor), vendor=system), "any").packages()
    assert [line.name for line in lines if line.has_mark("foreign")] == ["htop"] * foreign


def test_a_source_version_has_the_epoch_of_the_sources_own_packages():
    installed = builds(
        ("perl-Errno", "0:1.30-481.el9", "perl-5.32.1-481.el9"),
        ("perl-libs", "4:5.32.1-481.el9", "perl-5.32.1-481.el9"),
        ("openssl-libs", "1:3.0.7-27.el9", "openssl-3.0.7-27.el9"),
    )
    inventory = Inventory(installed, "rocky")
    sources = {line.name: line.source for line in inventory.packages()}
    assert sources["perl-Errno"] == sources["perl-libs"] == ("perl", "4:5.32.1-481.el9")
    assert sources["openssl-libs"] == ("openssl", "1:3.0.7-27.el9")
    [errno] = installed["perl-Errno"]
    assert (
        inventory.new_source_version(errno, "1.30-482.el9", "perl-5.32.1-482.el9.src.rpm")
        == "4:5.32.1-482.el9"
    )
    assert inventory.new_source_version(errno, "1.30-482.el9", "") is None
