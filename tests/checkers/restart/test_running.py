"""What a receiver is told of the versions that still run."""

import pytest

from checkers.restart.changelog import Entry
from checkers.restart.packages import Package


@pytest.mark.parametrize(
    ("installed", "source", "running", "expected"),
    [
        ("3.0-2", "3.0-2", "3.0-1", "3.0-1"),
        ("1:2.38-2", "2.38-2", "1:2.38-1", "2.38-1"),
        ("5.2-2+b8", "5.2-2", "5.2-1+b2", "5.2-1"),
        ("5.2-2", "5.2-2", "5.2-1+b2", "5.2-1"),
        ("2.0+6.1.5-1", "6.1.5-1", "2.0+6.1.4-1", "6.1.4-1"),
        ("2:1.02.185-2", "2.03.16-2", "2:1.02.185-1", None),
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
