"""Our matching beside osv-scanner's. docs/osv-scanner.md explains each difference that is listed here."""

import random
from collections import Counter

import pytest

from server_stub.ecosystems import ecosystems
from tests.lab import feeds
from tests.lab.fleet import Fleet
from tests.lab.osv_scanner import FAMILIES, compare, differences

pytestmark = pytest.mark.system

_RPM = (
    "0:1.9-1.el9 0:1.9-1.el9_2 0:1.9-1.el9_2.1 0:1.9-1.el9_10 0:1.9-10.el9 0:1.10~rc1-1.el9 0:1.10-1.el9 "
    "0:1.10^20240101git1-1.el9 0:1.10a-1.el9 0:1.10.1-1.el9 1:0.5-1.el9 1:0.5-1.el9.alma.1 32:0.1-1.el9"
)
RISING = {
    "Debian:12": "0.9-1 1.0~rc1-1 1.0-1~deb12u1 1.0-1 1.0-1+b1 1.0-1+deb12u2 1.0-1+deb12u10 1.0-1.1 "
    "1.0a-1 1.0+dfsg-1 1.0.1-1 20230311 1:0.1-1",
    "Alpine:v3.22": "1.1.1_alpha1-r0 1.1.1_rc2-r0 1.1.1-r0 1.1.1-r9 1.1.1-r10 1.1.1_git20230717-r4 "
    "1.1.1_p1-r0 1.1.1w-r1 1.2-r0 1.2.1-r0 1.10-r0 20230506-r0",
    "Rocky Linux:9": _RPM,
    "AlmaLinux:9": _RPM.replace("0:", ""),
    "Red Hat:enterprise_linux:9::appstream": _RPM,
    "npm": "0.9.0 1.0.0-2 1.0.0-10 1.0.0-alpha 1.0.0-alpha.1 1.0.0-beta.2 1.0.0-beta.11 1.0.0 1.0.1+build5 "
    "1.2.0 1.10.0 2.0.0",
    "Packagist": "0.9.0 1.0.0-alpha1 1.0.0-beta2 1.0.0-beta10 1.0.0-RC1 v1.0.0 1.0.0-p1 1.0.0-p10 1.0.1 "
    "1.0.1.1 v1.2.0 1.10.0",
    "PyPI": "0.9 1.0.dev1 1.0a1 1.0b2 1.0rc1 1.0 1.0.post1 1.0.1 1.2 1.10.0 2023.7.22 1!0.1",
}
SHAPES = (
    "first fixed",
    "first fixed",
    "introduced fixed",
    "introduced fixed introduced fixed",
    "introduced last_affected",
    "first last_affected",
    "introduced",
    "first",
)


@pytest.fixture
def fleet(sqlite):
    """An application's flaw may be in the system too, so a machine is clean only with the system's feed."""
    with Fleet(sqlite) as running:
        feeds.load(sqlite, "debian", feeds.osv_zip(feeds.debian("CVE-2020-1000", "curl", "2")), running.now)
        yield running


def record(ecosystem, number, events, listed=(), name=None, **more):
    """With the ids as that ecosystem's feed has them."""
    cve, name = f"CVE-2026-{1000 + number}", name or f"{'acme/' * (ecosystem == 'Packagist')}lib{number}"
    family = ecosystem.partition(":")[0]
    id, key = {
        "Debian": (f"DEBIAN-{cve}", "upstream"),
        "Alpine": (f"ALPINE-{cve}", "upstream"),
        "Rocky Linux": (f"RLSA-2026:{number}", "upstream"),
        "AlmaLinux": (f"ALSA-2026:{number}", "related"),
        "Red Hat": (f"RHSA-2026:{number}", "upstream"),
    }.get(family, (f"GHSA-2222-2222-{number:04}", "aliases"))
    affected = {**feeds.affected(ecosystem, name, events=events), "versions": list(listed)}
    if not events:
        del affected["ranges"]
    return {"id": id, "modified": "2026-02-28T00:00:00Z", key: [cve], "affected": [affected], **more}


@pytest.mark.parametrize("ecosystem", RISING)
def test_both_find_the_same_at_every_edge(fleet, tmp_path, ecosystem):
    pick, rising, records = random.Random(ecosystem), RISING[ecosystem].split(), []
    for number, shape in enumerate(map(str.split, SHAPES * 3)):
        ends = sorted(pick.sample(rising, len(shape)), key=rising.index)
        events = [
            {"introduced": "0"} if event == "first" else {event: end}
            for event, end in zip(shape, ends, strict=True)
        ]
        pick.shuffle(events)
        records.append(record(ecosystem, number, events, pick.sample(rising, number % 3)))
    records.append(record(ecosystem, 100, [], rising[3:5]))

    compared = compare(fleet, tmp_path, ecosystem.partition(":")[0], records, lambda _: rising)

    assert differences(compared) == {}
    assert min(Counter(theirs for _, theirs in compared.values())[side] for side in (False, True)) > 50


def test_every_family_of_osv_is_compared():
    taken = {name for name, one in ecosystems().items() if one.source.layout == "osv"}
    assert taken == set(FAMILIES) == {ecosystem.partition(":")[0] for ecosystem in RISING}


MODULE = "-1.module+el9.6.0+100+abcdef12"


@pytest.mark.parametrize(
    ("ecosystem", "events", "version", "more", "ours", "theirs"),
    [
        ("Alpine:v3.22", "introduced=5.28.0 fixed=5.26.3-r0", "5.26.2-r1", {}, "fix_not_offered", False),
        ("Alpine:v3.22", "introduced=5.28.0 fixed=5.26.3-r0", "5.40.0-r0", {}, "not_found", True),
        ("npm", "introduced=4.0.0-beta1 fixed=4.0.0-beta.11", "3.0.2", {}, "unknown", False),
        ("npm", "introduced=0 limit=2.0.0", "2.0.0", {}, "not_found", True),
        ("PyPI", "introduced=0 fixed=2.0-custom", "3.0", {}, "unknown", False),
        ("Packagist", "introduced=0 fixed=2.0.0", "dev-main", {}, "unknown", True),
        ("Packagist", "introduced=0 fixed=2.0.0", "2.0", {}, "not_found", True),
        ("PyPI", "introduced=0 last_affected=2.0.0", "2.0.0+cpu", {}, "no_fix", False),
        ("Rocky Linux:9", f"introduced=0 fixed=1:22.1.0{MODULE}", f"1:20.1.0{MODULE}", {}, "unknown", True),
        (
            "Rocky Linux:9",
            "introduced=0 fixed=0:2-1.el9.cloud",
            "2-1.el9",
            {"id": "RXSA-2026:1"},
            "unknown",
            True,
        ),
        ("Debian:12", "introduced=0 fixed=2-1", "1-1", {"id": "DSA-5000-1"}, "unknown", True),
    ],
)
def test_a_deliberate_difference(fleet, tmp_path, ecosystem, events, version, more, ours, theirs):
    events = [dict([event.split("=")]) for event in events.split()]
    records = [record(ecosystem, 1, events, **more), record(ecosystem, 2, [{"introduced": "0"}])]
    compared = compare(fleet, tmp_path, ecosystem.partition(":")[0], records, lambda _: [version])
    assert [found for key, found in compared.items() if key[0] == "CVE-2026-1001"] == [(ours, theirs)]


def test_osv_scanner_reads_no_range_after_one_of_commits(fleet, tmp_path):
    one = record("PyPI", 1, [{"introduced": "2.3.0"}, {"fixed": "2.31.0"}])
    commits = {"type": "GIT", "repo": "https://example.org/lib", "events": [{"introduced": "0"}]}
    one["affected"][0]["ranges"].insert(0, commits)
    compared = compare(fleet, tmp_path, "PyPI", [one], lambda _: ["2.9.3"])
    assert list(compared.values()) == [("fix_not_offered", False)]


def test_an_early_advisorys_short_id_is_no_broken_record(fleet, tmp_path):
    events = [{"introduced": "0"}, {"fixed": "2-1"}]
    records = [
        record("Debian:12", 1, events, **more) for more in ({}, {"id": "DLA-63-1"}, {"id": "DSA-1530"})
    ]
    assert differences(compare(fleet, tmp_path, "Debian", records, lambda _: ["1-1", "2-1"])) == {}
