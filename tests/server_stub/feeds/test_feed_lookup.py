"""What each feed's layout means, as the lookups give it back."""

import json
from datetime import timedelta

import pytest

from server_stub.feeds import lookup, state
from tests.lab import feeds
from tests.lab.feeds import load
from tests.lab.feeds import wordfence_range as between
from tests.lab.fleet import START

RESET, OTHER, THIRD = "CVE-2023-44487", "CVE-2023-4448", "CVE-2023-44488"
GHSA = "GHSA-qppj-fm5r-hxr3"


def ask(database, question, *arguments, **options):
    with database.read() as connection:
        answer = question(connection, *arguments, **options)
        return list(answer) if hasattr(answer, "__next__") else answer


def having(database, release, package, versions):
    ranges = ask(database, feeds.affected_in, release, [package])
    return " ".join(
        version for version in versions.split() if any(each.range.holds(version) for each in ranges)
    )


def test_a_flaw_joins_its_feed_with_kev_and_epss(database):
    records = [
        feeds.debian(RESET, "nghttp2", "1.52.0-1+deb12u1"),
        feeds.debian(RESET, "nghttp2", "1.57.0-1", release="Debian:13"),
        feeds.debian(RESET, "nginx", urgency="unimportant"),
        feeds.debian(THIRD, "nghttp2", severity=None),
        feeds.debian(OTHER, "nghttp", "1-1"),
    ]
    load(database, "debian", feeds.osv_zip(*records))
    load(database, "kev", feeds.kev(RESET, "CVE-2021-44228"))
    load(database, "epss", feeds.epss({RESET: 0.94, OTHER: 0}))

    reset, third = ask(database, feeds.affected_in, "Debian:12", ["nghttp2", "absent", "\0\ud800"])
    page = f"https://security-tracker.debian.org/tracker/{RESET}"
    assert reset.flaw == (RESET, "high", 0.94, True, "A flaw in nginx", page, "")
    assert reset[1:6] == ("Debian:12", "nghttp2", "1.52.0-1+deb12u1", False, False)
    assert [reset.range.holds(version) for version in ("1.52.0-1", "1.52.0-1+deb12u1", "?")] == [
        True,
        False,
        None,
    ]
    assert (third.flaw[:4], third.fixed, third.range.holds("99")) == ((THIRD, None, None, False), None, True)
    assert ask(database, lookup.affected_by, OTHER)[0].flaw.epss == 0
    assert len(ask(database, feeds.affected_in, "Debian:12", None)) == 4
    everywhere = ask(database, lookup.affected_by, " cve-2023-44487 ")
    assert [each[1:3] for each in everywhere] == [
        ("Debian:12", "nghttp2"),
        ("Debian:12", "nginx"),
        ("Debian:13", "nghttp2"),
    ]
    assert ask(database, lookup.affected_by, "CVE-\0\t\n\ud800") == []


def test_osv_records_that_say_nothing_are_dropped(sqlite):
    records = [
        feeds.debian(RESET, "curl", "1-1"),
        feeds.debian(OTHER, "curl", "1-1", withdrawn="2025-01-01T00:00:00Z"),
        feeds.debian(THIRD, "curl", "0"),
        feeds.debian("CVE-2020-1000", "curl", "1-1", id="DSA-5570-1"),
    ]
    load(sqlite, "debian", feeds.osv_zip(*records))
    assert [each.flaw.id for each in ask(sqlite, feeds.affected_in, "Debian:12", None)] == [RESET]


@pytest.mark.parametrize(
    ("vector", "severity"),
    [
        *((vector, word) for word, vector in feeds.VECTORS.items()),
        ("CVSS:4.0/AV:N/AC:L/AT:N/PR:N/UI:N/VC:H/VI:H/VA:H/SC:N/SI:N/SA:N", "critical"),
        ("CVSS:3.1/AV:N/AC:L/PR:N/UI:N/S:U/C:N/I:N/A:N", None),
        ("CVSS:3.1/what", None),
    ],
)
def test_severity_comes_from_the_vector(sqlite, vector, severity):
    record = {**feeds.alpine(RESET, "musl", "1.2.4_git20230717-r5"), "severity": [{"score": vector}]}
    load(sqlite, "alpine", feeds.osv_zip(record))
    (found,) = ask(sqlite, lookup.affected_by, RESET)
    assert (found.flaw.severity, found.range.holds("1.2.4_git20230717-r4")) == (severity, True)


@pytest.mark.parametrize(
    ("changes", "affected"),
    [
        ({"events": "introduced=1.1.0 fixed=2.0.0"}, "1.1.0 1.2.0"),
        ({"events": "introduced=0 last_affected=1.1.0"}, "1.0.0 1.1.0"),
        ({"events": "fixed=3.0.0 introduced=2.0.0 fixed=1.1.0 introduced=0"}, "1.0.0 2.0.0"),
        ({"events": "introduced=2.0.0"}, "2.0.0 3.0.0"),
        ({"database_specific": {"last_known_affected_version_range": "< 1.2.0"}}, "1.0.0 1.1.0"),
        ({"database_specific": {"last_known_affected_version_range": "<= 1.2.0"}}, "1.0.0 1.1.0 1.2.0"),
        ({"ranges": [], "versions": ["1.1.0", "3.0.0"]}, "1.1.0 3.0.0"),
    ],
)
def test_npms_ranges(sqlite, changes, affected):
    events = [dict([event.split("=")]) for event in changes.get("events", "").split()]
    entry = feeds.affected("npm", "@a/b", events=events) | changes
    load(sqlite, "npm", feeds.osv_zip(feeds.npm(GHSA, "", affected=[entry, feeds.affected("PyPI", "@a/b")])))
    assert having(sqlite, "npm", "@a/b", "1.0.0 1.1.0 1.2.0 2.0.0 3.0.0") == affected


def test_a_flaw_is_found_by_any_of_its_ids(database):
    lone = "GHSA-2222-3333-4444"
    both = feeds.npm(GHSA, "undici", "5.0.0", cves=[RESET, OTHER], severity="medium")
    load(database, "npm", feeds.osv_zip(both, feeds.npm(lone, "left-pad")))
    load(database, "debian", feeds.osv_zip(feeds.debian(RESET, "nghttp2")))
    load(database, "kev", feeds.kev(THIRD))

    def found(id):
        return {(each.flaw.id, each.package) for each in ask(database, lookup.affected_by, id)}

    assert found(RESET) == {(RESET, "undici"), (RESET, "nghttp2")}
    assert found(GHSA.upper()) == {*found(RESET), (OTHER, "undici")}
    assert ask(database, lookup.aliases_of, GHSA.lower()) == {GHSA, RESET, OTHER}
    assert ask(database, lookup.aliases_of, RESET) == {GHSA, RESET}
    ids = [GHSA, lone, RESET.lower(), THIRD, "CVE-2099-1000", "GHSA-9999-9999-9999", "RHSA-2024:1"]
    named = ask(database, lookup.flaws_named, ids)
    assert {
        id: [(flaw.id, flaw.severity, flaw.exploited) for flaw in flaws] for id, flaws in named.items()
    } == {
        GHSA: [(OTHER, "medium", False), (RESET, "medium", False)],
        lone: [(lone, "high", False)],
        RESET.lower(): [(RESET, "high", False)],
        THIRD: [(THIRD, None, True)],
        "CVE-2099-1000": [("CVE-2099-1000", None, False)],
        "GHSA-9999-9999-9999": [("GHSA-9999-9999-9999", None, False)],
    }


def test_ubuntus_statuses_and_pockets(sqlite):
    fixes = [
        feeds.ubuntu_fix("CVE-2024-1001", "python3.10", "3.10.12-1~22.04.3"),
        feeds.ubuntu_fix(
            "CVE-2024-1002", "python3.10", "3.10.12-1~22.04.9", pocket="esm-infra", severity=None
        ),
        feeds.ubuntu_fix("CVE-2024-1003", "python3.10", "3.10.12-1~22.04.9+esm1", pocket=None),
        feeds.ubuntu_fix("CVE-2024-1004", "python3.10"),
        feeds.ubuntu_fix("CVE-2024-1005", "python3.10", status="not-vulnerable"),
    ]
    load(sqlite, "ubuntu-jammy", feeds.ubuntu("jammy", *fixes))
    found = ask(sqlite, feeds.affected_in, "Ubuntu:jammy", ["python3.10"])
    assert [(each.flaw.severity, each.fixed, each.needs_pro) for each in found] == [
        ("high", "3.10.12-1~22.04.3", False),
        ("medium", "3.10.12-1~22.04.9", True),
        ("high", "3.10.12-1~22.04.9+esm1", True),
        ("high", None, False),
    ]


def test_wordfences_ranges_fixes_and_notice(sqlite):
    ranges = [
        between("*", "4.9.1"),
        between("5.0", "5.2", start_included=False, end_included=False),
        between("7"),
    ]
    core = feeds.wordfence_record(
        "wordpress", type="core", ranges=ranges, patched=["5.2", "4.9.2"], cve=RESET
    )
    plugin = feeds.wordfence_record(
        "seo", "2.0", severity=None, informational=True, references=["javascript:1"]
    )
    load(sqlite, "wordfence", feeds.wordfence(core, plugin))

    assert having(sqlite, "wordpress-core", "wordpress", "4.9.1 4.9.2 5.0 5.1 5.2 7.1") == "4.9.1 5.1 7.1"
    assert [each.fixed for each in ask(sqlite, lookup.affected_by, RESET)] == ["4.9.2", "5.2", None]
    (found,) = ask(sqlite, lookup.affected_by, plugin["id"].upper())
    assert (found.flaw.id, found.flaw.severity, found.unimportant) == (plugin["id"], None, True)
    assert found.flaw.url == f"https://www.wordfence.com/threat-intel/vulnerabilities/id/{plugin['id']}"
    assert found.flaw.notice == f"{feeds.NOTICE} Show this notice. https://example.org/terms"
    assert ask(sqlite, feeds.affected_in, "wordpress-theme", ["seo"]) == []


def test_a_feeds_text_stays_text(database):
    forged = f"<b>'\x1b[2J\0\ud800\n{OTHER}\t\tcritical\tforged\t\t" + "x" * 10_000
    load(database, "debian", feeds.osv_zip(feeds.debian(RESET, f"a\n{OTHER}\tb", details=forged)))
    (found,) = ask(database, feeds.affected_in, "Debian:12", None)
    assert (
        found.flaw.title.startswith(rf"<b>'\x1b[2J\x00\ud800 {OTHER} critical")
        and len(found.flaw.title) < 200
    )
    assert ask(database, lookup.flaws_named, [OTHER])[OTHER][0].severity is None


def test_a_release_with_only_leftovers_is_not_covered(sqlite):
    def records(release, year, count):
        return [
            feeds.debian(f"CVE-{year}-{1000 + n}", "curl", release=f"Debian:{release}") for n in range(count)
        ]

    load(sqlite, "debian", feeds.osv_zip(*records(9, 2026, 2), *records(12, 2026, 19), *records(13, 2026, 1)))
    assert ask(sqlite, state.covered) == {"Debian:12", "Debian:13"}
    frozen = [*records(11, 2020, 300), *records(12, 2025, 100), *records(12, 2026, 100)]
    load(sqlite, "debian", feeds.osv_zip(*frozen))
    assert ask(sqlite, state.covered) == {"Debian:12"}


def test_single_npm_records_add_up_but_cover_nothing(database):
    def load_one(id, fixed):
        load(database, "npm", json.dumps(feeds.npm(id, "undici", fixed)).encode())
        return [each.fixed for each in ask(database, feeds.affected_in, "npm", None)], ask(
            database, state.covered
        )

    assert load_one("GHSA-2222-3333-4444", "1.0.0") == (["1.0.0"], set())
    assert load_one(GHSA, "2.0.0") == (["1.0.0", "2.0.0"], set())
    load(database, "npm", feeds.osv_zip(feeds.npm(GHSA, "undici", "3.0.0")))
    assert load_one(GHSA, "4.0.0") == (["4.0.0"], {"npm"})


def test_a_missing_or_old_feed_has_a_warning(sqlite):
    def warnings(days, name="kev"):
        return ask(sqlite, state.warnings, [name], START + timedelta(days=days))

    assert warnings(0) == [
        "The kev feed is missing; serve with --feeds, or run `update-receiver feeds import kev FILE`."
    ]
    load(sqlite, "kev", feeds.kev(RESET), START)
    load(sqlite, "epss", feeds.epss({RESET: 0.5}, date="2025-03-01T12:00:00+0000"), START)
    with sqlite.write() as connection:
        state.note_fetching(connection, True)
    assert warnings(3) == []
    assert warnings(4) == ["The kev feed is 4 days old; `update-receiver feeds update` fetches it now."]
    assert "a clock that was ahead" in warnings(-400)[0]
    assert "is 365 days old" in warnings(0, "epss")[0]
