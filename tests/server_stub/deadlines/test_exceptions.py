"""Accepted risks and maintenance."""

import pytest

from tests.lab.alerts import Inbox
from tests.lab.deadlines import EXPLOITED, LESSER, SSL, as_admin, deadlines, fix, send, set_aside
from tests.lab.feeds import kev, npm
from tests.lab.flaws import load, rows
from tests.lab.fleet import bearer, checker, update
from tests.lab.pages import Visitor, text_of

PATH = "/api/v1/exceptions"


@pytest.fixture
def inbox(fleet, monkeypatch):
    return Inbox(fleet, monkeypatch)


@pytest.mark.parametrize(
    ("fields", "accepted"),
    [
        ({"package": "nghttp2"}, ["db-01 nghttp2", "web-01 nghttp2"]),
        ({"package": "libnghttp2", "hostname": "WEB-01"}, ["web-01 nghttp2"]),
        ({"flaw": EXPLOITED.lower(), "tag": "db"}, ["db-01 nghttp2"]),
        ({"flaw": SSL, "tag": "web"}, ["web-01 openssl"]),
        ({"flaw": LESSER}, []),  # it must not hide the exploited one
        ({"package": "nghttp"}, []),
        ({"package": "nghttp2", "tag": "wbe"}, []),
    ],
)
def test_an_accepted_risk_leaves_the_lists_and_stays_visible(fleet, fields, accepted):
    for role in "web", "db":
        send(fleet, fix("nghttp2"), fix("openssl"), hostname=f"{role}-01", tags=[role])
    before, every = fleet.machines(), set(rows(fleet, "findings", "hostname package"))
    assert bool(set_aside(fleet, **fields)["warnings"]) == (not accepted)
    shown = rows(fleet, "findings", "hostname package", accepted="true")
    assert list(map(" ".join, shown)) == accepted
    assert set(rows(fleet, "overdue", "hostname package", within_days=30)) == every - set(shown)
    assert sum(rows(fleet, "patch_first", "machines")) == 4 - len(accepted)
    assert fleet.machines() == before
    fleet.wait(days=10)
    assert sum(rows(fleet, "patch_first", "machines")) == 4


def test_a_flaw_may_be_named_by_its_advisory(fleet):
    advisory = "GHSA-jf85-cpcp-j695"
    load(fleet, npm=[npm(advisory, "lodash", "1.1.0", cves=["CVE-2019-10744"])])
    fleet.send(checker(update("lodash", type="security", ecosystem="npm", advisories=[advisory]), name="npm"))
    assert set_aside(fleet, flaw=advisory)["flaw"] == "CVE-2019-10744"
    assert rows(fleet, "patch_first", "package") == []


def test_it_returns_with_one_alert_when_it_runs_out(fleet, inbox):
    set_aside(fleet, days=8, package="nghttp2")
    inbox.listen(24 * 8 - 6, lambda: send(fleet, fix("nghttp2")))
    assert inbox.unread() == []
    inbox.listen(48, lambda: send(fleet, fix("nghttp2")))
    [alert] = inbox.unread()
    assert "The accepted risk of nghttp2 has ended on web-01" in alert and "The shop needs it." in alert
    assert EXPLOITED in alert and "Overdue" in alert


def test_it_returns_with_one_alert_when_a_flaw_enters_kev(fleet, inbox):
    send(fleet, fix("openssl"), fix("nghttp2"))
    inbox.read()
    for package in "openssl", "nghttp2":
        set_aside(fleet, package=package)
    load(fleet, kev=kev(EXPLOITED, SSL, added="2026-02-01"))
    assert inbox.titles() == [f"Exploited: {SSL} on web-01"]
    assert rows(fleet, "patch_first", "package") == ["openssl"]
    set_aside(fleet, package="openssl")
    assert inbox.read() == rows(fleet, "patch_first", "package") == []


def test_an_exception_whose_finding_was_patched_ends_in_silence(fleet, inbox):
    set_aside(fleet, days=1, package="openssl")
    send(fleet, fix("openssl"))
    inbox.listen(48, lambda: send(fleet))
    assert inbox.unread() == []


def test_maintenance_holds_alerts_while_deadlines_run_and_tells_what_is_left(fleet, inbox):
    def reports():
        send(fleet, fix("nghttp2"), hostname="busy", tags=["moving"], error="No mirror.")
        send(fleet, fix("nghttp2"), hostname="other")

    set_aside(fleet, days=8, tag="moving")
    send(fleet, hostname="off", tags=["moving"])
    send(fleet, fix("tzdata"), hostname="busy", tags=["moving"])
    inbox.listen(24 * 8 - 6, reports)
    during = "\n".join(inbox.unread())
    assert "other" in during and not any(word in during for word in ("busy", "off", "tzdata"))
    assert rows(fleet, "overdue", "hostname") == ["busy", "other"]
    inbox.listen(48, reports)
    [alert] = inbox.unread()
    for words in (
        "Maintenance has ended on busy",
        "nghttp2 (exploited)",
        "No report from off",
        "check fails on busy",
    ):
        assert words in alert
    assert "tzdata" not in alert


def test_the_record_names_who_made_and_ended_it(fleet, command, monkeypatch):
    send(fleet, fix("openssl"), ignored=[fix("tzdata", reason="Breaks the clock.", until="2026-05-01")])
    made = set_aside(fleet, package="openssl", until="2026-04-01")
    assert (made["created_by"], made["until"], made["state"]) == ("ops", "2026-04-01T23:59:59Z", "active")
    for token, status in (fleet.reader, 403), (fleet.agent, 403), (fleet.token("lead", "admin"), 204):
        assert fleet.client.delete(f"{PATH}/1", headers=bearer(token)).status_code == status
    assert fleet.client.post(PATH, json={}, headers=bearer(fleet.reader)).status_code == 403
    assert [fleet.client.delete(f"{PATH}/{id}", headers=as_admin(fleet)).status_code for id in (1, 2)] == [
        204,
        404,
    ]
    assert deadlines(fleet) == {"openssl": (0, 30)}
    listed = [
        (one["kind"], one["state"], one["package"], one["ended_by"]) for one in fleet.get(PATH)["items"]
    ]
    assert listed == [
        ("accepted_risk", "ended", "openssl", "lead"),
        ("ignore_rule", "active", "libtzdata", None),
    ]
    assert [one["reason"] for one in fleet.get(f"{PATH}?state=active")["items"]] == ["Breaks the clock."]

    monkeypatch.setenv("SUDO_USER", "ops2")
    assert command("exception add --hostname web-01 --reason Moving --until 2999-01-01") == "2\n"
    command("exception end 2")
    [line] = (line for line in command("exception list").splitlines() if line.startswith("2 "))
    assert "maintenance" in line and line.count("command line (ops2)") == 2
    assert "hostname" in command("exception add --hostname '' --reason Moving --until 2999-01-01", 2)
    assert "no exception 9" in command("exception end 9", 1)


@pytest.mark.parametrize(
    ("fields", "at_fault"),
    [
        ({"reason": " "}, "reason"),
        ({"reason": None}, "reason"),
        ({"until": None}, "until"),
        ({"until": "March"}, "until"),
        ({"until": 20260401}, "until"),
        ({"until": "2026-02-28"}, "until"),
        ({"hostname": ""}, "hostname"),
        ({"hostname": "a", "tag": "b"}, "tag"),
        ({"package": "a", "flaw": SSL}, "package"),
        ({"flaw": "heartbleed"}, "flaw"),
        ({"packages": "openssl"}, "packages"),
    ],
)
def test_a_faulty_one_is_refused_by_its_field(fleet, fields, at_fault):
    answer = fleet.client.post(
        PATH, json={"reason": "x", "until": "2026-04-01", **fields}, headers=as_admin(fleet)
    )
    assert (answer.status_code, list(answer.json()["errors"])) == (422, [at_fault])
    assert fleet.get(PATH)["items"] == []


def test_an_admin_makes_and_ends_one_on_the_pages(fleet):
    send(fleet, fix("openssl"))
    admin, reader = Visitor(fleet, fleet.token("ops", "admin")), Visitor(fleet, fleet.reader)
    form = "exceptions?hostname=web-01&amp;package=openssl"
    assert form in admin.html("/machines/1") and form in admin.html("/reports/overdue?within_days=30")
    assert form not in reader.html("/machines/1") and "New exception" not in reader.html("/exceptions")
    assert 'name="package" value="openssl"' in admin.html("/" + form.replace("&amp;", "&"))
    fields = {"hostname": "web-01", "tag": "", "package": "openssl", "flaw": "", "reason": "<b>Later</b>"}
    refused = admin.post("/exceptions", **fields, until="soon")
    assert refused.status_code == 422 and "&lt;b&gt;Later" in refused.text and "must be a day" in refused.text
    assert reader.post("/exceptions", **fields, until="2026-04-01").status_code == 403
    admin.post("/exceptions", **fields, until="2026-04-01")
    for path in "/machines/1", "/exceptions":
        assert "Accepted: openssl on web-01 <b>Later</b> Until 1 Apr 2026" in text_of(reader.html(path))
    assert "Accepted risks are left out" in text_of(reader.html("/"))
    admin.post("/exceptions/1/end")
    assert "Ended by ops" in text_of(reader.html("/exceptions"))
    assert rows(fleet, "patch_first", "package") == ["openssl"]


def test_a_lesser_flaws_exception_does_not_revive_one_that_kev_has_outdated(fleet):
    load(fleet, kev=kev(SSL))
    send(fleet, fix("nghttp2"))
    set_aside(fleet, flaw=LESSER)
    load(fleet, kev=kev(SSL, LESSER))
    set_aside(fleet, flaw=EXPLOITED)
    assert rows(fleet, "patch_first", "package") == ["nghttp2"]


def test_what_ended_long_before_alerts_were_turned_on_is_no_news(fleet, monkeypatch):
    set_aside(fleet)
    fleet.wait(days=99)
    send(fleet, fix("tzdata"))
    assert Inbox(fleet, monkeypatch).titles() == ["New security updates on web-01"]
