"""Which fix comes first, and why."""

from tests.lab import feeds
from tests.lab.feeds import debian, epss, kev
from tests.lab.flaws import ALPINE, DEBIAN, JAMMY, ROCKY, apt, deb, inventory, load, rows, run
from tests.lab.fleet import checker, update

A, B, C, D, E = (f"CVE-2026-100{n}" for n in range(5))
GHSA = "GHSA-jf85-cpcp-j695"


def test_exploited_then_the_highest_epss_then_severity_then_unscored(fleet):
    names = ["marked", "unscored", "severe", "mild", "likely", "unlikely", "exploited", "harmless"]
    updates = [deb(name, "1", "2", type="security" if name == "marked" else "regular") for name in names]
    fleet.send(apt(*updates), system=DEBIAN)
    many = [debian(f"CVE-2025-{n}", "unlikely", "2") for n in range(1000, 1030)]
    load(
        fleet,
        debian=[
            debian(A, "exploited", "2", severity="low"),
            debian(B, "likely", "2", severity="low"),
            debian(C, "severe", "2", severity="critical"),
            debian(D, "mild", "2", severity="medium"),
            debian(E, "unscored", "2", severity=None),
            *many,
        ],
        kev=kev(A),
        epss=epss({A: 0.001, B: 0.3} | {one["upstream"][0]: 0.1 for one in many}),
    )
    assert rows(fleet, "patch_first", "package exploited epss severity") == [
        ("exploited", True, 0.001, "low"),
        ("likely", False, 0.3, "low"),
        ("unlikely", False, 0.1, "high"),
        ("severe", False, None, "critical"),
        ("mild", False, None, "medium"),
        ("marked", False, None, None),
        ("unscored", False, None, None),
    ]
    assert rows(fleet, "patch_first", "reason") == [
        f"Fixes {A}, which is being exploited (CISA KEV).",
        f"Fixes {B} (30.0% chance of an exploit within 30 days, low severity).",
        "Fixes 30 flaws, among them CVE-2025-1000 "
        "(10.0% chance of an exploit within 30 days, high severity).",
        f"Fixes {C} (critical severity).",
        f"Fixes {D} (medium severity).",
        "A security update; no feed says which flaws it fixes.",
        f"Fixes {E} (no score yet).",
    ]
    assert len(rows(fleet, "patch_first", "cves", package="unlikely")[0]) == 30
    assert "warnings" not in run(fleet, "patch_first")


def test_a_source_package_is_one_row_and_counts_each_machine_once(fleet):
    load(fleet, debian=[debian(A, "openssl", "3.0.2"), debian(B, "openssl", "3.0.3")])
    for hostname, version, tags in ("a", "3.0.1", ["eu"]), ("b", "3.0.2", ["us"]), ("c", "3.0.2", ["us"]):
        updates = deb("libssl3", version, "3.0.3", "openssl"), deb("openssl", version, "3.0.3")
        fleet.send(apt(*updates), hostname=hostname, system=DEBIAN, tags=tags)
    assert rows(fleet, "patch_first", "package checker machines cves") == [("openssl", "apt", 3, [A, B])]
    assert rows(fleet, "patch_first", "machines cves", tag="us") == [(2, [B])]
    assert rows(fleet, "patch_first", "machines cves", hostname="a") == [(1, [A, B])]
    assert rows(fleet, "patch_first", "machines", tag="none") == []
    fleet.send(apt(deb("curl", "1", "2", type="security")), hostname="a", system=DEBIAN)
    assert rows(fleet, "patch_first", "package machines", sort="machines") == [("curl", 1), ("openssl", 2)]


def test_it_is_the_source_versions_that_are_matched(fleet):
    """bsdutils has an epoch that util-linux lacks, and a rebuild keeps its source's version."""
    load(fleet, debian=[debian(A, "util-linux", "2.38.1-5+deb12u1"), debian(B, "bash", "5.2.15-2+b1")])
    sources = {"current_source_version": "2.38.1-5", "new_source_version": "2.38.1-5+deb12u1"}
    rebuild = {"current_source_version": "5.2.15-2", "new_source_version": "5.2.15-2"}
    updates = (
        deb("bsdutils", "1:2.38.1-5+b1", "1:2.38.1-5+deb12u1", "util-linux", **sources),
        deb("bash", "5.2.15-2", "5.2.15-2+b13", **rebuild),
    )
    fleet.send(apt(*updates), system=DEBIAN)
    assert rows(fleet, "patch_first", "package cves out_of_reach") == [
        ("bash", [B], 1),
        ("util-linux", [A], 0),
    ]


def test_only_flaws_between_the_two_versions_of_the_own_release_count(fleet):
    records = [
        debian(A, "curl", "2"),
        debian(B, "curl", "3"),
        debian(C, "curl", "4"),
        debian(D, "curl"),
        debian(E, "curl", "3", release="Debian:11"),
        debian("CVE-2020-1000", "curl", "3", urgency="unimportant"),
    ]
    load(fleet, debian=records, kev=kev("CVE-2020-1000"))
    fleet.send(apt(deb("curl", "2", "3")), system=DEBIAN)
    assert rows(fleet, "patch_first", "cves exploited") == [([B, C], False)]
    assert rows(fleet, "patch_first", "reason") == [f"Fixes {B} (high severity)."]  # no update brings C


def test_a_vendors_build_and_a_derivative_are_not_matched_but_keep_their_mark(fleet):
    load(fleet, debian=[debian(A, "nginx", "2")])
    fleet.send(checker(update("nginx", "1", "2", type="security")), system=DEBIAN)
    fleet.send(apt(deb("nginx", "1", "2")), system={**DEBIAN, "id": "raspbian"}, hostname="pi")
    assert rows(fleet, "patch_first", "package machines cves") == [("nginx", 1, [])]
    assert [machine["status"] for machine in fleet.machines()] == ["updates", "security"]


def test_a_point_releases_fix_is_listed_and_leaves_the_status_alone(fleet):
    fleet.send(apt(deb("libcap2", "1:2.66-4+deb12u2", "1:2.66-4+deb12u3")), system=DEBIAN)
    assert rows(fleet, "patch_first", "package") == []
    load(fleet, debian=[debian(A, "libcap2", "1:2.66-4+deb12u3")])
    assert rows(fleet, "patch_first", "package cves") == [("libcap2", [A])]
    assert fleet.machines()[0]["status"] == "updates"


def test_the_advisories_that_a_host_knows_need_no_package_feed(fleet):
    fix = update("openssl-libs", type="security", source_package="openssl", advisories=["RLSA-2026:1", A, B])
    fleet.send(checker(fix, name="dnf"), system=ROCKY)
    assert rows(fleet, "patch_first", "package cves exploited") == [("openssl", [A, B], False)]
    load(fleet, kev=kev(B))
    assert rows(fleet, "patch_first", "cves exploited") == [([B, A], True)]


def test_an_npm_advisory_stands_under_its_cve_unless_nothing_fixes_it(fleet):
    lodash = update("lodash", "4.17.4", "4.17.21", type="security", advisories=[GHSA], ecosystem="npm")
    stuck = update("ip", "1.0.0", "none", advisories=["GHSA-2p57-rm9w-gvfp"], ecosystem="npm")
    fleet.send(checker(lodash, stuck, name="npm"))
    assert rows(fleet, "patch_first", "package cves") == [("lodash", [GHSA])]
    load(fleet, npm=[feeds.npm(GHSA, "lodash", "4.17.12", cves=[A])])
    assert rows(fleet, "patch_first", "package cves severity") == [("lodash", [A], "high")]


def test_a_plugin_is_found_by_its_slug_and_carries_the_feeds_notice(fleet):
    plugin = update("File Manager", "6.0", "8.0", type="plugin", source_package="wp-file-manager")
    fleet.send(checker({**plugin, "ecosystem": "wordpress-plugin"}, name="wordpress"))
    record = feeds.wordfence_record("wp-file-manager", "6.9", cve=A)
    load(fleet, wordfence=feeds.wordfence(record), kev=kev(A))
    [row] = run(fleet, "patch_first")["items"]
    assert (row["package"], row["exploited"]) == ("wp-file-manager", True)
    assert feeds.NOTICE in row["credit"] and record["id"] in row["credit"]


def test_an_image_claims_no_more_than_what_runs_now(fleet):
    def container(name, version):
        return inventory("apk", ("libcrypto3", version, "openssl"), sources=[name], system=ALPINE)

    image = update("web", "sha256:1", "sha256:2", type="image", source="nginx:alpine")
    held = [container("web", "3.5.0-r0"), container("db", "3.4.0-r0")]
    fleet.send(checker(image, name="docker", inventory=held), system=DEBIAN)
    load(fleet, alpine=[feeds.alpine(A, "openssl", "3.5.1-r0"), feeds.alpine(B, "openssl", "3.4.1-r0")])
    [(package, cves, reason)] = rows(fleet, "patch_first", "package cves reason")
    assert (package, cves) == ("web", [A])
    assert reason.startswith("What runs now has 1 flaw") and reason.endswith("fixes it is not known.")


def test_ignored_and_installed_updates_leave_it(fleet):
    fix = update("curl", type="security")
    fleet.send(checker(fix))
    assert rows(fleet, "patch_first", "package") == ["curl"]
    fleet.send(checker(ignored=[fix]))
    assert rows(fleet, "patch_first", "package") == []
    fleet.send(checker(fix))
    fleet.send(checker(error="No mirror."))
    assert rows(fleet, "patch_first", "package") == ["curl"]
    fleet.send(checker())
    assert rows(fleet, "patch_first", "package") == []


def test_it_says_which_feeds_are_missing_or_old(fleet):
    def named():
        return [warning.split(";")[0] for warning in run(fleet, "patch_first").get("warnings", [])]

    fleet.send(apt(), system=JAMMY)
    load(fleet, kev=kev(A))
    assert named() == ["The epss feed is missing", "The ubuntu-jammy feed is missing"]
    fleet.wait(days=9)
    fleet.send(apt(), system=JAMMY)
    assert "The kev feed is 9 days old" in named()
