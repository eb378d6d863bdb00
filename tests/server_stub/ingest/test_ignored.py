"""An ignored update is pending, colours nothing, and is not patched."""

from tests.lab.fleet import START, checker, iso, update
from tests.lab.pages import Visitor
from tests.lab.runs import patches, query

FIX = update("openssl", type="security", priority="critical")
IGNORED = {**FIX, "reason": "breaks <b>the shop</b>", "until": "2026-04-01"}


def test_it_is_listed_apart_with_its_reason_and_its_age(fleet):
    fleet.send(checker(FIX))
    assert fleet.get("/api/v1/updates")["items"]
    fleet.wait(days=10)
    fleet.send(checker(ignored=[IGNORED]))
    assert fleet.machines()[0]["status"] == "ok"
    assert fleet.get("/api/v1/updates")["items"] == query(fleet, "pending_updates") == []
    [row] = query(fleet, "pending_updates", "ignored=true")
    told = row["name"], row["first_seen_at"], row["ignored_reason"], row["ignored_until"]
    assert told == ("openssl", iso(START), IGNORED["reason"], "2026-04-01")
    critical = query(fleet, "time_to_patch")[0]
    assert (critical["count"], critical["open_count"], critical["open_oldest_days"]) == (0, 1, 10)
    visitor = Visitor(fleet, fleet.reader)
    [shown] = visitor.rows("/machines/1")
    assert "Ignored until 2026-04-01: breaks <b>the shop</b>" in shown and shown.endswith("10 days")
    page = visitor.text("/machines/1")
    assert "apt OK" in page and "Ignored openssl (apt" in page and "Resolved" not in page
    assert visitor.names("/updates?name=openssl") == []
    assert list(fleet.ask("/api/v1/queries/pending_updates/run?ignored=maybe").json()["errors"]) == [
        "ignored"
    ]


def test_its_clock_runs_on_until_it_is_installed(fleet):
    for listed in checker(FIX), checker(ignored=[{**IGNORED, "new_version": "1.2"}]), checker(FIX):
        fleet.send(listed)
        fleet.wait(days=5)
    assert [row["first_seen_at"] for row in query(fleet, "pending_updates")] == [iso(START)]
    assert "Not ignored openssl" in Visitor(fleet, fleet.reader).text("/machines/1")
    fleet.send(checker())
    assert patches(fleet) == {"critical": (1, 15)}


def test_one_that_is_listed_both_ways_is_not_ignored(fleet):
    fleet.send(checker(ignored=[IGNORED]), checker(FIX))
    assert (len(query(fleet, "pending_updates")), query(fleet, "pending_updates", "ignored=true")) == (1, [])


def test_a_flatpak_without_a_new_version_is_taken_and_shown_as_unknown(fleet):
    fleet.send(checker(update("org.gimp.GIMP", "2.10", ""), name="flatpak"))
    assert "2.10 → unknown" in Visitor(fleet, fleet.reader).rows("/machines/1")[0]
