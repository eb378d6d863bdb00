"""What a receiver is told of the versions that still run."""

from datetime import timedelta

import pytest

from checkers import Deadline
from checkers.restart.changelog import Entry
from checkers.restart.packages import Package, owners
from tests.lab import rpms
from tests.lab.systems import sh, write
from tests.lab.tools import need


@pytest.mark.parametrize(
    ("installed", "source", "running", "expected"),
    [
        ("3.0-2", "3.0-2", "3.0-1", "3.0-1"),
        ("1:2.38-2", "2.38-2", "1:2.38-1", "2.38-1"),
        ("5.2-2+b8", "5.2-2", "5.2-1+b2", "5.2-1"),
        ("5.2-2", "5.2-2", "5.2-1+b2", "5.2-1"),
        ("2.0+6.1.5-1", "6.1.5-1", "2.0+6.1.4-1", "6.1.4-1"),
        ("2:1.02.185-2", "2.03.16-2", "2:1.02.185-1", None),
        ("11.0-2", "1.0-2", "11.0-1", None),
    ],
)
def test_the_source_version_of_an_older_build(installed, source, running, expected):
    line = Package("binary", installed, [], "deb", "source", source).running(running)
    assert (line and line.source) == (expected and ("source", expected))


@pytest.mark.parametrize(
    ("text", "fixed"),
    [
        ("- Check the length\n  Resolves: CVE-2026-1", ["CVE-2026-1"]),
        ("  * Fix CVE-2026-1, CVE-2026-2 and CVE-2026-3.", ["CVE-2026-1", "CVE-2026-2", "CVE-2026-3"]),
        ("  * CVE-2026-1: an overflow, much like CVE-2020-9", ["CVE-2026-1"]),
        ("  * SECURITY UPDATE: overflow\n    - CVE-2026-1\n", ["CVE-2026-1"]),
        ("  * Skip a test that needs the patch for\n    CVE-2026-1.", []),
        ("  * CVE-2026-1 needs a newer expat", []),
        ("  * SECURITY REGRESSION: crash\n    - CVE-2026-1\n", []),
    ],
)
def test_a_cve_that_is_only_mentioned_is_no_advisory(text, fixed):
    assert Entry("1", 0, text).fixed_cves == fixed


def test_a_subpackages_own_version_is_not_taken_for_its_sources(tmp_path):
    spec = "Name: lvm2\nVersion: 2.03\nRelease: 2\nEpoch: 9\nSummary: s\nLicense: MIT\n%description\n"
    spec += "%package -n device-mapper\nVersion: 1.02\nSummary: s\n%description -n device-mapper\n"
    spec += "%files\n%ghost /lvm\n%files -n device-mapper\n%ghost /dm\n"
    sh(need("rpmbuild"), "-bb", "--define", f"_topdir {tmp_path}", write(tmp_path, "lvm2.spec", spec))
    root = tmp_path / "root"
    for name in "etc/os-release", "lvm", "dm":
        write(root, name, "ID=rocky")
    rpms.Root(root).install(tmp_path.glob("RPMS/*/*.rpm"))
    found = owners(["/lvm", "/dm"], root, Deadline(timedelta(seconds=60)))
    assert found["/lvm"].running("9:2.03-1").source == ("lvm2", "9:2.03-1")
    assert found["/dm"].running("9:1.02-1") is None
