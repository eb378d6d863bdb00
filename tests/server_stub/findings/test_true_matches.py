"""Flaws that a simpler reading of a feed would miss, or would give to the wrong versions."""

from server_stub.findings import job
from tests.lab import feeds
from tests.lab.feeds import affected, alpine, debian, kev
from tests.lab.flaws import ALPINE, DEBIAN, apt, deb, inventory, load, rows, run
from tests.lab.fleet import Fleet, checker, update

CVE, OTHER, GHSA = "CVE-2023-44487", "CVE-2026-1000", "GHSA-jf85-cpcp-j695"


def having(fleet, id, ecosystem, name, versions, **fields):
    """Of a machine with a place for each version, the versions that have the flaw."""
    places = [inventory(ecosystem, (name, one), sources=[f"/{one}"], **fields) for one in versions.split()]
    fleet.send(checker(name="mine", inventory=places))
    return sorted(rows(fleet, "vulnerability", "current_version state", id=id))


def test_a_theme_is_found_in_any_letter_case(fleet):
    records = [
        feeds.wordfence_record(slug, "4.27", type="theme", cve=id)
        for slug, id in (("Divi", CVE), ("divi", OTHER))
    ]
    load(fleet, wordfence=feeds.wordfence(*records))
    for folder in "Divi", "divi":
        for id in CVE, OTHER:
            assert having(fleet, id, "wordpress-theme", folder, "4.1 4.27") == [("4.1", "fix_not_offered")]


def test_in_a_range_that_ends_before_it_starts_the_fix_is_the_fact(fleet):
    inverted = affected("Alpine:v3.22", "perl", "5.26.3-r0", introduced="5.28.0")
    load(fleet, alpine=[alpine(CVE, "perl", None, affected=[inverted])])
    found = having(fleet, CVE, "apk", "perl", "5.26.1-r0 5.40.2-r0", system=ALPINE)
    assert found == [("5.26.1-r0", "fix_not_offered")]


def test_a_hijacked_release_is_found_by_either_id(fleet):
    hijacked = {"package": {"name": "chalk", "ecosystem": "npm"}, "versions": ["5.6.1"]}
    load(fleet, npm=[{"id": "MAL-2025-46969", "aliases": [GHSA], "affected": [hijacked]}])
    for id in "MAL-2025-46969", GHSA:
        assert having(fleet, id, "npm", "chalk", "5.6.0 5.6.1 5.6.2") == [("5.6.1", "no_fix")]


def test_a_listed_version_and_a_range_each_make_it_affected(fleet):
    both = affected("npm", "a", "1.5.0") | {"versions": ["3.0.0"]}
    load(fleet, npm=[feeds.npm(GHSA, "a", affected=[both])])
    found = having(fleet, GHSA, "npm", "a", "1.0.0 2.0.0 3.0.0")
    assert [version for version, _ in found] == ["1.0.0", "3.0.0"]


def test_debians_own_build_keeps_its_flaw_when_a_vendor_offers_a_newer_one(fleet):
    load(fleet, debian=[debian(CVE, "nginx", "1.22.1-9+deb12u1")], kev=kev(CVE))
    fleet.send(apt(update("nginx", "1.22.1-9", "1.28.0-1~bookworm", source="nginx.org")), system=DEBIAN)
    [(state, exploited, reason)] = rows(fleet, "vulnerability", "state exploited reason", id=CVE)
    assert (state, exploited) == ("update_pending", True) and "whether it fixes this is not known" in reason


def test_a_match_that_was_cut_off_is_told_of_until_it_is_taken_up(database, monkeypatch):
    def order():
        return rows(fleet, "patch_first", "package"), "under way" in str(run(fleet, "patch_first"))

    with Fleet(database) as fleet:
        load(fleet, debian=[debian(CVE, "curl", "2"), debian(OTHER, "zlib", "2")], kev=kev(CVE))
        fleet.send(apt(deb("curl", "1", "2"), deb("zlib", "1", "2")), system=DEBIAN)
        assert order() == (["curl", "zlib"], False)
        with monkeypatch.context() as cut_off:
            cut_off.setattr(job, "rate", lambda _: False)
            cut_off.setattr(job, "settle", lambda *_: False)
            load(fleet, kev=kev(OTHER))
            assert order()[1]
        job.Matching(fleet.app.state.receiver).ask().result()  # as a receiver does when it starts
        assert order() == (["zlib", "curl"], False)
