"""The commands and messages of docs/how-to/patch-week.md and audit.md, with eight made-up machines."""

import csv
import shlex
from datetime import timedelta

import pytest

from tests.lab import feeds
from tests.lab.alerts import Alerts, hook_url, messages
from tests.lab.flaws import DEBIAN, apt, deb, load
from tests.lab.fleet import checker, iso
from tests.lab.how_to import Page, assert_reads, made_up_fleet
from tests.lab.web import Reply, WebServer

pytestmark = pytest.mark.system

FLAW = "CVE-2023-44487"
SECURITY = {"type": "security", "priority": "high"}
TZDATA = deb("tzdata", "2026a-0+deb12u1", "2026b-0+deb12u1", **SECURITY)
NGHTTP2 = deb("libnghttp2-14", "1.52.0-1", "1.52.0-1+deb12u1", "nghttp2", **SECURITY)
IGNORED = deb("postgresql-15", "15.8-0+deb12u1", "15.9-0+deb12u1", **SECURITY)
FEEDS = {
    "debian": [feeds.debian(FLAW, "nghttp2", NGHTTP2["new_version"])],
    "kev": feeds.kev(FLAW, added="2027-01-05"),
    "epss": feeds.epss({FLAW: 0.94}),
}
WEB, DB = ([f"{team}-0{number}" for number in range(1, 5)] for team in ("web", "db"))


class Week:
    """The machines report every 12 hours, and all have automatic updates."""

    def __init__(self, fleet, hooks, entries):
        self.fleet, self.hooks = fleet, hooks
        self.pending = {name: [] for name in WEB + DB}
        self.patched = {name: [] for name in WEB + DB}
        self.broken, self.blind = set(), set()
        self.alerts = Alerts(fleet, *entries)

    def release(self, fix, *names):
        for name in names:
            self.pending[name].append(fix)
        self.report()

    def install(self, fix, *names):
        for name in names:
            self.pending[name].remove(fix)
            self.patched[name].append((fix["name"], fix["new_version"], fix["source_package"] or ""))
        self.report()

    def report(self):
        for name, pending in self.pending.items():
            updater = {"enabled": True, "next_run_at": iso(self.fleet.now + timedelta(hours=24))}
            if name in self.broken:
                updater["failure"] = "dpkg was interrupted. Run `dpkg --configure -a`."
            ignored = [IGNORED | {"reason": "Vendor certifies 15.8 only"}] * (name == "db-04")
            updates = (fix | {"automatic": name not in self.broken} for fix in pending)
            found = apt(*updates, installed=self.patched[name], automatic_updates=updater, ignored=ignored)
            failed = [checker(name="docker", error="Docker does not answer.")] * (name in self.blind)
            self.fleet.send(found, *failed, hostname=name, system=DEBIAN, tags=[name.partition("-")[0]])

    def go_to(self, day):
        """Of January, at 09:00."""
        end = self.fleet.now.replace(day=day, hour=9, minute=0, second=0)
        while end - self.fleet.now > timedelta(hours=13):
            self.alerts.listen(12, self.report, step=12)
        self.fleet.now = end
        self.alerts.tick()

    def told(self):
        self.alerts.window()
        new = {team: "\n".join(messages(hook)) + "\n" for team, hook in self.hooks.items() if hook.requests}
        for hook in self.hooks.values():
            hook.requests.clear()
        return new


def test_a_week_and_its_audit(tmp_path):
    with (
        WebServer(lambda _: Reply(200)) as web,
        WebServer(lambda _: Reply(200)) as db,
        made_up_fleet(tmp_path, no_proxy="127.0.0.1") as (fleet, run),
    ):
        hooks = {"web": web, "db": db}
        with Page("patch-week.md", lambda command: run(f"export {setting}\n{command}")) as page:
            setting = page.block("UPDATE_RECEIVER_NOTIFY").strip()
            for team, hook in hooks.items():
                setting = setting.replace(f"json://hooks.example.com/{team}", hook_url(hook.server_port))
            assert "example.com" not in setting
            page.follow("notify-test")
            week = Week(fleet, hooks, shlex.split(setting)[0].partition("=")[2].split())
            assert set(week.told()) == {"web", "db"}
            play(week, page)
        with Page("audit.md", run) as page:
            audit(week, page, tmp_path)


def play(week, page):
    week.broken.add("db-01")
    week.release(TZDATA, *WEB, *DB)
    told = week.told()
    assert_reads(told.pop("db"), page.block("tzdata"))
    assert told == {}
    page.follow("Moving racks")

    week.go_to(5)
    week.install(TZDATA, *WEB, *DB[1:])
    week.told()
    week.release(NGHTTP2, *WEB, *DB[:3])
    load(week.fleet, **FEEDS)
    told = week.told()
    assert_reads(told["web"], page.block(FLAW))
    assert "web-04" not in told["web"] and FLAW in told["db"]
    page.follow("within_days=30")
    page.follow("Waits for the migration")

    week.go_to(6)
    week.install(NGHTTP2, *WEB[:3], "db-02")
    week.told()
    week.go_to(7)
    assert_reads(week.told()["web"], page.block("Maintenance has ended"))
    week.install(NGHTTP2, "web-04")

    week.go_to(12)
    load(week.fleet, **FEEDS)  # or answers would warn that they are old
    week.told()
    week.go_to(13)
    assert_reads(week.told()["db"], page.block("Overdue"))
    week.blind.add("db-02")
    week.report()
    page.follow("query overdue")


def audit(week, page, folder):
    week.go_to(14)
    week.broken.clear()
    week.install(NGHTTP2, "db-01")
    week.install(TZDATA, "db-01")
    week.blind.clear()
    week.report()

    page.follow("patched.csv")
    with (folder / "patched.csv").open(encoding="utf-8-sig") as file:
        headings, *rows = csv.reader(file)
    assert_reads(headings[-1] + "\n", page.block("Patched as of"))
    assert len(rows) == 8 + 6
    page.follow("on_time=false")
    page.follow("time_to_patch")
    page.follow("overdue.html")
    assert "1 accepted by an exception" in (folder / "overdue.html").read_text()
    page.follow("query exceptions")
    assert "Moving racks" in (folder / "exceptions.csv").read_text()
    page.follow("query vulnerability")
    page.follow("fleet.html")
    assert all(name in (folder / "fleet.html").read_text() for name in WEB + DB)
    page.follow("machine retire")
