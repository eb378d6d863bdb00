"""Cases in which pages could disagree, or call a machine patched that is not."""

import json
from datetime import datetime, timezone

import pytest

from server_stub.feeds import lookup
from server_stub.findings import job
from server_stub.store.locks import in_turn
from server_stub.store.tables import findings, fixes
from tests.lab import feeds
from tests.lab.feeds import debian, epss, kev
from tests.lab.flaws import ALPINE, DEBIAN, JAMMY, apt, deb, inventory, load, rows, run
from tests.lab.fleet import checker, update
from tests.lab.pages import Visitor, text_of
from tests.lab.runs import Host, patches

CVE, LATER = "CVE-2023-44487", "CVE-2024-28182"
OLD, FIXED, NEWEST = "1.52.0-1", "1.52.0-1+deb12u1", "1.52.0-1+deb12u3"


@pytest.fixture
def reader(fleet):
    records = [debian(CVE, "nghttp2", FIXED), debian(LATER, "nghttp2", NEWEST)]
    load(fleet, debian=records, kev=kev(CVE), epss=epss({CVE: 0.9, LATER: 0.2}))
    return Visitor(fleet, fleet.reader)


def waiting(current=OLD, **fields):
    return deb("libnghttp2-14", current, NEWEST, "nghttp2", type="security", **fields)


def having(version, *updates, **fields):
    return apt(*updates, installed=[("libnghttp2-14", version, "nghttp2")], **fields)


def exploited(fleet):
    return [one["hostname"] for one in fleet.machines() if one["exploited"]]


def endings(fleet):
    return [(row.kind, row.ending, row.current_version, row.to_version) for row in fleet.rows(findings)]


def test_patch_first_counts_the_machines_for_which_its_reason_is_true(fleet, reader):
    pro = feeds.ubuntu_fix(CVE, "nghttp2", "1.43.0-1ubuntu0.1+esm1", pocket="esm-apps")
    load(fleet, ubuntu_jammy=feeds.ubuntu("jammy", pro))
    fleet.send(apt(waiting()), hostname="waits", system=DEBIAN)
    fleet.send(apt(waiting(FIXED)), hostname="safe", system=DEBIAN)
    fleet.send(having(OLD), hostname="mirror", system=DEBIAN, tags=["mirror"])
    fleet.send(having(OLD, ignored=[waiting()]), hostname="rule", system=DEBIAN, tags=["rule"])
    fleet.send(having("1.43.0-1"), hostname="pro", system=JAMMY, tags=["pro"])

    [(count, out_of_reach, reason)] = rows(fleet, "patch_first", "machines out_of_reach reason")
    assert (count, out_of_reach) == (4, 3) and CVE in reason
    assert exploited(fleet) == rows(fleet, "findings", "hostname", cve=CVE)
    assert exploited(fleet) == ["mirror", "pro", "rule", "waits"]
    for tag, obstacle in ("mirror", "stale mirror"), ("rule", "ignores"), ("pro", "Ubuntu Pro"):
        card = text_of(reader.html(f"/?tag={tag}").partition('class="leaders"')[2].partition("</ol>")[0])
        assert CVE in card and obstacle in card and obstacle in reason
    assert rows(fleet, "patch_first", "exploited machines", hostname="safe") == [(False, 1)]


def test_equal_ranks_go_by_the_number_of_machines(fleet):
    for number in range(3):
        names = ["zlib", "curl", "bash"][: number + 1]
        fleet.send(checker(*(update(name, type="security") for name in names)), hostname=f"web-{number}")
    assert rows(fleet, "patch_first", "package machines") == [("zlib", 3), ("curl", 2), ("bash", 1)]


def test_an_inventory_proves_a_fix_although_a_source_is_dead(fleet, reader):
    other = deb("vendor-tool", "1", "2")
    fleet.send(apt(waiting(), other), system=DEBIAN)
    fleet.wait(days=2)
    dead = apt(installed=[("libnghttp2-14", NEWEST, "nghttp2"), ("vendor-tool", "1")], error="Dead.")
    fleet.send(dead, system=DEBIAN)
    assert exploited(fleet) == rows(fleet, "patch_first", "package") == []
    assert rows(fleet, "vulnerability", "state current_version", id=CVE) == [("not_found", None)]
    assert rows(fleet, "pending_updates", "name") == ["vendor-tool"]
    assert patches(fleet) == {"normal": (1, 2.0)}


def test_an_update_that_is_no_longer_offered_was_not_installed(fleet, reader):
    fleet.send(apt(waiting()), system=DEBIAN)
    fleet.wait(days=1)
    fleet.send(having(OLD), system=DEBIAN)
    history = text_of(reader.html("/machines/1").partition('id="history"')[2])
    assert "No longer offered" in history and f"{OLD} is still installed" in history
    assert "Resolved" not in history and patches(fleet) == {}
    assert exploited(fleet) == ["web-01"]
    assert rows(fleet, "vulnerability", "state", id=CVE) == ["fix_not_offered"]


@pytest.mark.parametrize(
    ("then", "ending", "version"),
    [
        (having(NEWEST), "updated", NEWEST),
        (having("1.60.0-1"), "updated", "1.60.0-1"),
        (apt(), "removed", None),
        (having(OLD), "not_offered", None),
        (checker(name="npm"), "not_watched", None),
        (checker(), "updated", NEWEST),  # without an inventory, a clean check is believed
        (checker(error="No mirror."), None, None),
    ],
)
def test_a_finding_records_how_it_ended(fleet, then, ending, version):
    fleet.send(apt(waiting()), system=DEBIAN)
    fleet.wait(days=1)
    fleet.send(then, system=DEBIAN)
    assert endings(fleet) == [("update", ending, OLD, version)]
    assert bool(patches(fleet)) == (ending in ("updated", "removed"))


def test_clones_of_which_one_is_patched_both_show(fleet, reader):
    one = Host(fleet)
    one.run()
    other = one.copy()
    for _ in range(4):
        for host, found in (other, apt(waiting())), (one, having(NEWEST)):
            count = len(found["updates"])
            facts = {"checkers": [found], "total_updates": count, "has_security": bool(count)}
            host.send({**host.check(3), **facts, "system": DEBIAN})
    answer = run(fleet, "installed", name="nghttp2")
    assert sorted((row["version"], row["cloned"]) for row in answer["items"]) == [(OLD, True), (NEWEST, True)]
    assert any("Several machines share" in warning for warning in answer["warnings"])
    assert exploited(fleet) == ["web-01"] and patches(fleet) == {}


def test_a_first_report_from_1970_starts_no_clock_then(fleet):
    fleet.send(checker(update()), timestamp=datetime(1970, 1, 1, 0, 2, tzinfo=timezone.utc))
    fleet.wait(days=1)
    fleet.send(checker())
    assert patches(fleet) == {"normal": (1, 1.0)}


def containers(number):
    own = inventory("apk", ("libssl3", "3.5.0-r0", "openssl"), (f"app{number}", "1-r0"), system=ALPINE)
    image = update("app", "sha256:1", "sha256:2", type="image")
    return checker(image, name="docker", inventory=[{**own, "sources": ["app"]}])


def test_a_package_is_matched_once_however_many_images_have_it(fleet, monkeypatch):
    load(fleet, alpine=[feeds.alpine(CVE, "openssl", "3.5.1-r0")], kev=kev(CVE))
    judge, judged = lookup.judge, []
    monkeypatch.setattr(lookup, "judge", lambda *asked: judged.append(asked[1]) or judge(*asked))
    for number in range(10):
        fleet.send(containers(number), hostname=f"web-{number}")
    assert rows(fleet, "patch_first", "package machines exploited") == [("app", 10, True)]
    assert len(exploited(fleet)) == 10 and judged == ["3.5.0-r0"]


def test_more_advisories_than_are_matched_at_once_all_count(fleet):
    load(fleet, kev=kev("CVE-2026-21500"))
    named = [[f"CVE-2026-{first + number}" for number in range(600)] for first in (20_000, 21_000, 22_000)]
    fleet.send(checker(*(update(f"p{place}", advisories=ids) for place, ids in enumerate(named))))
    counted = sorted((fix.package, fix.flaw_count, bool(fix.exploited_since)) for fix in fleet.rows(fixes))
    assert counted == [("p0", 600, False), ("p1", 600, True), ("p2", 600, False)]


def test_reports_are_taken_while_matching_lags_and_every_answer_says_so(fleet, reader):
    answers = ["/", "/machines/1"]
    queries = ["patch_first/run", "findings/run", "machine_status/run", f"vulnerability/run?id={CVE}"]

    def lag_is_told():
        told = [reader.html(path) for path in answers]
        told += [json.dumps(fleet.get(f"/api/v1/queries/{query}")) for query in queries]
        metric = "update_receiver_matching_behind 1.0" in fleet.ask("/metrics").text
        return {metric, *("Matching is under way" in text for text in told)}

    with in_turn(fleet.database, "matching"):
        fleet.send(having(OLD), system=DEBIAN)
        assert lag_is_told() == {True} and exploited(fleet) == []
    job.catch_up(fleet.database, lambda: fleet.now)
    assert lag_is_told() == {False} and exploited(fleet) == ["web-01"]


def test_a_process_that_outlives_a_downgrade_still_has_the_newer_versions_flaw(fleet):
    backdoor = feeds.affected("Debian:12", "xz-utils", "5.6.2-1", introduced="5.6.0")
    load(fleet, debian=[debian(CVE, "xz-utils", affected=[backdoor])], kev=kev(CVE))
    running = inventory("deb", ("liblzma5", "5.6.1-1", "xz-utils", "", "running"), sources=["ssh.service"])
    installed = apt(installed=[("liblzma5", "5.4.1-1", "xz-utils")])
    fleet.send(installed, checker(name="restart", inventory=[running]), system=DEBIAN)
    assert rows(fleet, "vulnerability", "state", id=CVE) == ["needs_restart"]
    assert exploited(fleet) == ["web-01"]


def test_of_very_many_advisories_the_most_dangerous_are_rated_and_all_are_found(fleet):
    ids = [f"CVE-2026-{10_000 + number}" for number in range(10_003)]
    load(fleet, kev=kev(ids[0]), epss=epss({ids[1]: 0.5}))
    fleet.send(checker(update(advisories=ids)))
    [(cves, is_exploited)] = rows(fleet, "patch_first", "cves exploited")
    assert (len(cves), cves[:2], is_exploited) == (10_000, ids[:2], True)
    assert ids[2] not in cves and rows(fleet, "vulnerability", "state", id=ids[2]) == ["update_pending"]


def test_a_container_without_a_newer_image_is_named_on_its_machines_page(fleet):
    load(fleet, alpine=[feeds.alpine(CVE, "openssl", "3.5.1-r0"), feeds.alpine(LATER, "openssl", "3.5.2-r0")])
    fleet.send({**containers(0), "updates": []}, hostname="unchanged")
    fleet.send(containers(0), hostname="outdated")
    reader = Visitor(fleet, fleet.reader)
    assert "no newer image" not in reader.text("/machines/1")
    load(fleet, kev=kev(CVE))
    unchanged, outdated = (reader.text(f"/machines/{id}") for id in (1, 2))
    assert f"no newer image is on offer: {CVE} in app." in unchanged and "no newer image" not in outdated
    assert dict(rows(fleet, "vulnerability", "hostname state", id=CVE))["unchanged"] == "fix_not_offered"


def test_what_a_host_ignores_is_due_nowhere(fleet, reader):
    fleet.send(having(OLD, ignored=[waiting()]), hostname="rule", system=DEBIAN)
    fleet.send(apt(waiting()), hostname="waits", system=DEBIAN)
    fleet.wait(days=40)
    due = [name for name, due_at in rows(fleet, "findings", "hostname due_at") if due_at]
    assert due == rows(fleet, "overdue", "hostname") == ["waits"]
    reader = Visitor(fleet, fleet.reader)
    assert ["Overdue since" in reader.text(f"/machines/{id}") for id in (1, 2)] == [False, True]
