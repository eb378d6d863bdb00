"""A row of `patched` names a flaw only if that is gone, and a flaw that stays keeps its deadline."""

import pytest

from server_stub.store.locks import in_turn
from tests.lab import feeds
from tests.lab.deadlines import deadlines, fix
from tests.lab.flaws import ALPINE, DEBIAN, apt, deb, inventory, load, rows
from tests.lab.fleet import checker, update
from tests.lab.runs import Host

EARLY, LATE = "CVE-2026-2003", "CVE-2026-2009"
LEFTOVER = "libcurl3", "0.5-1", "curl", "", "foreign"


@pytest.fixture(autouse=True)
def flaws_of_curl(fleet):
    load(fleet, debian=[feeds.debian(EARLY, "curl", "3-1"), feeds.debian(LATE, "curl", "9-1")])


def play(fleet, *reports, system=DEBIAN):
    """Each is a checker, or several, and ten days pass after it."""
    for one in reports:
        fleet.send(*(one if isinstance(one, tuple) else [one]), system=system)
        fleet.wait(days=10)
    return rows(fleet, "patched", "cves", sort="fixed_at")


@pytest.mark.parametrize("names", [("curl", "curl-common"), ("curl-common", "curl")])
def test_a_vendors_build_proves_nothing_although_a_binary_goes(fleet, names):
    before = apt(*(deb(name, "1-1", "9-1", "curl") for name in names))
    assert play(fleet, before, apt(installed=[("curl", "2-1", "curl", "", "foreign")])) == [[]]


def test_a_renamed_binary_of_the_next_release_proves_nothing(fleet):
    play(fleet, apt(fix("curl", "1-1", "9-1")))
    next_release = {**DEBIAN, "version_id": "13"}
    assert play(fleet, apt(installed=[("libcurl4t64", "2-1", "curl")]), system=next_release) == [[]]


def test_a_leftover_of_the_same_source_takes_no_proof_away(fleet):
    before = apt(fix("curl", "1-1", "9-1"), installed=[LEFTOVER])
    assert play(fleet, before, apt(installed=[LEFTOVER, ("libcurl", "9-2", "curl")])) == [[EARLY, LATE]]


def test_without_an_inventory_a_version_on_the_way_proves_nothing(fleet):
    assert play(fleet, checker(fix("curl", "1-1", "9-1")), checker(fix("curl", "2-1", "3-1"))) == []


@pytest.mark.parametrize("source", ["/srv/a", "/srv/a (inside pm2)"])
def test_a_projects_flaw_that_stays_is_not_proven_and_keeps_its_deadline(fleet, source):
    def npm(version, *updates):
        tree = inventory("npm", ("lodash", version), sources=[source])
        return checker(*updates, name="npm", inventory=[tree])

    load(fleet, npm=[feeds.npm("GHSA-2222-2222-2222", "lodash", "3.0.0", cves=["CVE-2026-3000"])])
    offered = update("lodash", "1.0.0", "3.0.0", ecosystem="npm", source=source)
    assert play(fleet, npm("1.0.0", offered), npm("2.0.0")) == [[]]
    assert deadlines(fleet) == {"lodash": (0, 30)}


def test_a_restart_that_names_only_a_binary_holds_back_its_sources_proof(fleet):
    due = update("nginx.service", "old libcurl.so", "libcurl 3-1", type="security")
    old, new = (apt(installed=[("libcurl", version, "curl")]) for version in ("1-1", "3-1"))
    assert play(fleet, old, (new, checker(due, name="restart"))) == []
    assert deadlines(fleet)["nginx.service"] == (0, 30)
    assert [EARLY] in play(fleet, (new, checker(name="restart")))


def test_images_that_are_matched_at_once_each_get_their_own_flaws(fleet):
    def container(version, *updates):
        inside = inventory("apk", ("curl", version), system=ALPINE, sources=["app"])
        return checker(
            *(update("app", *one, type="image") for one in updates), name="docker", inventory=[inside]
        )

    load(fleet, alpine=[feeds.alpine(EARLY, "curl", "2-r0"), feeds.alpine(LATE, "curl", "3-r0")])
    with in_turn(fleet.database, "matching"):
        play(fleet, container("1-r0", ("a", "b")), container("2-r0", ("b", "c")), container("3-r0"))
    load(fleet)
    assert play(fleet) == [[EARLY], [LATE]]


def test_any_number_of_unreadable_containers_can_be_updated(fleet):
    names = [f"app{number}" for number in range(25)]
    unread = {"name": "docker", "inventory": [], "not_inventoried": [f"{one} (no packages)" for one in names]}
    before = checker(*(update(name, type="image") for name in names), **unread)
    assert len(play(fleet, before, checker(**unread))) == 25


def test_an_install_counts_in_the_report_that_first_raises_the_suspicion_of_a_clone(fleet):
    one = Host(fleet, update("x", "1", "2", type="security"))
    one.run()
    other = one.copy(*one.updates)
    one.run()
    other.run()
    one.updates = (update("x", "2", "3", type="security"),)
    one.run()
    assert rows(fleet, "patched", "package to_version") == [("x", "2")]


def with_curl(host, version, *, running=None):
    """No update is on offer, as behind a stale mirror."""
    restarts = checker(name="restart", inventory=[])
    if running:
        old = inventory("deb", ("libcurl", running, "curl", "", "running"), sources=["nginx.service"])
        due = update("nginx.service", "old libcurl.so", f"libcurl {version}", type="security")
        restarts = checker(due, name="restart", inventory=[old], system=DEBIAN)
    host.checkers = apt(installed=[("libcurl", version, "curl")], system=DEBIAN), restarts
    return host


@pytest.mark.parametrize(
    ("own", "others"),
    [({"version": "1-1"}, "3-1"), ({"version": "1-1"}, "9-1"), ({"version": "9-1", "running": "1-1"}, "9-1")],
    ids=["a part", "all", "a restart"],
)
def test_what_only_a_clone_has_installed_is_no_proof_and_moves_no_deadline(fleet, own, others):
    one = with_curl(Host(fleet), **own)
    one.run()
    other, before = with_curl(one.copy(), others), deadlines(fleet)
    one.run()
    other.run()
    assert any(EARLY in cves for cves in rows(fleet, "patched", "cves"))
    for host in (one, other) * 2:
        host.run()
        assert rows(fleet, "patched", "cves") == [] and deadlines(fleet) == before


def test_a_fix_out_of_reach_gets_its_proof_while_a_clone_is_only_suspected(fleet):
    one = with_curl(Host(fleet), "1-1")
    one.run()
    other = one.copy()
    for host in one, other, one:
        host.run()
    for version in "3-1", "9-1":
        with_curl(one, version).run()
    assert rows(fleet, "patched", "cves", sort="fixed_at") == [[EARLY], [LATE]]


def test_a_package_has_one_proof_however_many_others_are_patched_with_it(fleet):
    others = (deb(f"a{number}", "1-1", "2-1") for number in range(999))
    play(fleet, checker(*others, *(deb(name, "1-1", "9-1", "curl") for name in ("curl", "libcurl"))))
    fleet.send(checker(), system=DEBIAN)
    assert rows(fleet, "patched", "cves", package="curl") == [[EARLY, LATE]]
