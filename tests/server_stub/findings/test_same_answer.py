"""Where a fleet is awkward, the pages and queries still agree."""

import html
import re

import pytest

from server_stub.store.locks import in_turn
from tests.lab import feeds
from tests.lab.deadlines import as_admin, set_aside
from tests.lab.flaws import DEBIAN, JAMMY, apt, deb, inventory, load, rows, run
from tests.lab.fleet import checker, update
from tests.lab.pages import Visitor

CVE, LATER, GHSA = "CVE-2023-44487", "CVE-2024-28182", "GHSA-jf85-cpcp-j695"
SECURITY = {"type": "security", "priority": "high"}
BEHIND_A_MIRROR = apt(installed=[("libnghttp2-14", "1-1", "nghttp2")])


@pytest.fixture
def reader(fleet):
    fixed = (CVE, "nghttp2", "2-1"), (LATER, "nghttp2", "3-1"), (CVE, "nginx", "2-1")
    load(fleet, debian=[feeds.debian(*one) for one in fixed], kev=feeds.kev(CVE))
    return Visitor(fleet, fleet.reader)


def fix(current="1-1", name="libnghttp2-14", **fields):
    return deb(name, current, "3-1", "nghttp2", **SECURITY | fields)


def send(fleet, hostnames, *checkers, system=DEBIAN):
    for hostname in hostnames:
        fleet.send(*checkers, hostname=hostname, system=system)


def shop(fleet, version="4.17.4", *others):
    """`others` are further projects, which are found and not checked."""
    load(fleet, npm=[feeds.npm(GHSA, "lodash", "4.17.12", cves=["CVE-2019-10744"])])
    offered = update("lodash", version, "4.17.21", ecosystem="npm", source="/srv/shop", advisories=[GHSA])
    tree = inventory("npm", ("lodash", version), sources=["/srv/shop", *others])
    return checker(*[offered] * (version == "4.17.4"), name="npm", inventory=[tree], found=list(others))


@pytest.mark.parametrize(
    ("phasing", "words"),
    [
        ("held", "a hold keeps"),
        ("held until 2027-01-01", "a hold keeps"),
        ("held by express", "requires an older version"),
        ("kept back", "a plain upgrade leaves it out"),
        ("pinned", "a pin keeps"),
    ],
)
def test_each_kind_of_hold_is_named_everywhere(fleet, reader, phasing, words):
    send(fleet, "a", apt(fix(phasing=phasing)))
    [(count, reason)] = rows(fleet, "patch_first", "out_of_reach reason")
    assert count == 1 and words in reason and words in rows(fleet, "findings", "out_of_reach")[0]
    assert words in reader.text("/machines/1").lower()
    assert "On 1 machine, the fix is out of reach" in reader.text("/packages/nghttp2")


def test_a_fix_that_needs_pro_does_not_hide_one_that_is_on_offer(fleet, reader):
    free, paid = "1-1ubuntu0.9", "1-1ubuntu0.9+esm1"
    fixes = (
        feeds.ubuntu_fix(CVE, "nghttp2", free),
        feeds.ubuntu_fix(LATER, "nghttp2", paid, pocket="esm-apps"),
    )
    load(fleet, ubuntu_jammy=feeds.ubuntu("jammy", *fixes))
    send(fleet, "a", apt(deb("libnghttp2-14", "1-1", free, "nghttp2", **SECURITY)), system=JAMMY)
    fleet.wait(days=31)
    found = rows(fleet, "findings", "exploited new_version out_of_reach")
    assert found == [(True, free, None), (False, paid, "the fix needs Ubuntu Pro")]
    overdue = rows(fleet, "overdue", "new_version cves reason")
    assert [(*row[:2], "Pro" in row[2]) for row in overdue] == [(free, [CVE], False), (paid, [LATER], True)]


@pytest.mark.parametrize(("first", "counts"), [("high", (4, 3)), ("critical", (1, 0))])
def test_without_a_feed_a_row_counts_the_machines_for_which_its_reason_holds(fleet, first, counts):
    send(fleet, "a", apt(fix(priority=first)))
    send(fleet, "bcd", apt(fix(priority="normal", phasing="held")))
    assert rows(fleet, "patch_first", "machines out_of_reach") == [counts]


def test_equal_ranks_go_by_machines_although_the_fix_is_out_of_reach(fleet, reader):
    send(fleet, "a", apt(deb("nginx", "1-1", "2-1", **SECURITY)))
    send(fleet, "bc", BEHIND_A_MIRROR)
    assert rows(fleet, "patch_first", "package machines") == [("nghttp2", 2), ("nginx", 1)]


def test_a_package_does_not_take_the_reason_of_a_container_with_its_name(fleet, reader):
    send(fleet, "a", apt(deb("nginx", "1-1", "2-1", **SECURITY)))
    inside = inventory("deb", ("nginx", "1-1"), ("nghttp2", "1-1"), sources=["nginx"], system=DEBIAN)
    send(fleet, "b", checker(update("nginx", type="image"), name="docker", inventory=[inside]))
    reasons = rows(fleet, "patch_first", "checker reason")
    assert {name: "image" in reason for name, reason in reasons} == {"apt": False, "docker": True}


def test_a_reasons_count_is_what_its_link_shows(fleet, reader):
    send(fleet, "a", apt(fix(), name="-own"))
    send(fleet, "bc", apt(fix("2-1"), name="-own"))
    link = re.search(
        r'href="\.\.(/[^"]*)">1 machine<span class="unseen"> with', reader.html("/packages/nghttp2")
    )
    assert [row.split()[0] for row in reader.rows(html.unescape(link[1]))] == ["a"]


def test_a_reason_claims_no_more_flaws_than_each_of_its_machines_has(fleet, reader):
    load(fleet, debian=[feeds.debian(CVE, "nghttp2", "3-1"), feeds.debian(LATER, "nghttp2", "2-1")])
    send(fleet, "a", apt(fix()))
    assert rows(fleet, "patch_first", "reason")[0].startswith("Fixes 2 flaws")
    send(fleet, "b", apt(fix("2-1")))
    assert rows(fleet, "patch_first", "reason")[0].startswith("Fixes up to 2 flaws")


def test_every_answer_that_rests_on_matching_says_when_it_lags(fleet, reader):
    badge = fleet.client.post("/api/v1/badges", json={}, headers=as_admin(fleet)).json()["url"]
    queries = "time_to_patch", "machine_status", "patch_first", "findings", "overdue", "patched"
    routes = (
        badge,
        "/api/v1/machines",
        "/api/v1/machines/1",
        *(f"/api/v1/queries/{key}/run" for key in queries),
    )
    pages = "/", "/?q=44487", "/updates", "/machines/1", "/packages/nghttp2", f"/flaws/{CVE}"

    def telling():
        texts = {one: fleet.ask(one).text for one in routes} | {one: reader.text(one) for one in pages}
        return [
            path for path, text in texts.items() if re.search("Matching is under way|still matching", text)
        ]

    with in_turn(fleet.database, "matching"):
        send(fleet, "a", BEHIND_A_MIRROR)
        assert telling() == [*routes, *pages]
    load(fleet)
    assert telling() == []


def test_an_accepted_binary_does_not_hide_an_overdue_one(fleet, reader):
    send(fleet, "a", apt(fix(), fix(name="nghttp2-client")))
    fleet.wait(days=8)
    set_aside(fleet, package="libnghttp2-14")
    assert rows(fleet, "overdue", "package") == ["nghttp2"] and rows(fleet, "findings", "accepted") == [False]
    page = Visitor(fleet, fleet.reader).text("/machines/1")
    assert "Overdue since" in page and "Accepted by an exception" in page


def test_the_filter_for_a_flaw_takes_an_advisory_and_warns_of_an_unknown_one(fleet):
    send(fleet, "a", shop(fleet))
    fleet.wait(days=31)
    for key in "findings", "pending_updates", "overdue":
        assert (
            rows(fleet, key, "hostname", cve=GHSA) == ["a"]
            and rows(fleet, key, "hostname", cve=f"-{GHSA}") == []
        )
        assert "No feed names" not in str(run(fleet, key, cve=GHSA))
        assert "No feed names 'CVE-2019-1074'" in run(fleet, key, cve="CVE-2019-1074")["warnings"][0]
    send(fleet, "a", shop(fleet, "4.17.21"))
    assert rows(fleet, "patched", "hostname", cve=GHSA) == ["a"]


def test_a_folder_with_brackets_is_a_project_of_its_own(fleet):
    send(fleet, "a", shop(fleet, "4.17.4", "/srv/shop (copy)"))
    both = ["/srv/shop", "/srv/shop (copy)"]
    assert rows(fleet, "vulnerability", "source", id=GHSA) == rows(fleet, "findings", "place") == both


def test_a_packages_page_tells_of_an_ignored_update(fleet, reader):
    send(fleet, "a", apt(installed=[("curl", "1-1")], ignored=[deb("curl", "1-1", "2-1", **SECURITY)]))
    assert "Its update is ignored on 1 machine" in reader.text("/packages/curl")


def test_the_exports_page_does_not_claim_to_follow_a_chosen_tag(reader):
    assert reader.text("/exports?tag=web").startswith("The other pages show machines with the tag web")
