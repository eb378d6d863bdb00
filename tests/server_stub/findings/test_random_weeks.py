"""Random weeks of reports, failures, clones and feed changes. After each step, all answers must agree."""

import re
from collections import Counter
from datetime import datetime, timedelta

import pytest
from prometheus_client.parser import text_string_to_metric_families

from tests.lab.alerts import Inbox
from tests.lab.flaws import rows
from tests.lab.pages import Visitor
from tests.lab.random_weeks import DUE, World

FIXABLE = ("update_pending", "fix_not_offered", "needs_restart")


def time_of(text):
    return datetime.fromisoformat(text.replace("Z", "+00:00"))


class Judge:
    """Compares the receiver's answers with each other, and with the truth where no two share a name."""

    def __init__(self, world):
        self.world, self.fleet, self.reader = world, world.fleet, Visitor(world.fleet, world.fleet.reader)
        self.told, self.since, self.proven, self.owed = Counter(), {}, Counter(), set()
        self.found, self.clean_at = set(), {}

    def check(self):
        have = {cve: self.check_flaw(cve) for cve in self.world.flaws}
        exploited = set().union(*(have[cve] for cve in self.world.kev & have.keys()))
        listed = {
            cve: set(rows(self.fleet, "findings", "hostname", cve=cve, accepted="false")) for cve in have
        }
        self.check_flag("exploited", exploited)
        assert {one["hostname"] for one in self.fleet.machines() if one["exploited"]} == exploited
        assert {
            name for name, flag in rows(self.fleet, "machine_status", "hostname exploited") if flag
        } == exploited
        self.check_patch_first(listed)
        self.check_alerts(listed)
        self.check_proof(have)
        self.check_clone()
        self.check_overdue(listed)
        self.check_starts()

    def check_flaw(self, cve):
        """Gives the machines with a finding for it. A container has one only beside a newer image."""
        world, states = self.world, rows(self.fleet, "vulnerability", "hostname state", id=cve)
        counting = ["update_pending"] if world.flaws[cve][0] == "musl" else FIXABLE
        have, found = ({name for name, state in states if state in some} for some in (FIXABLE, counting))
        assert have - world.shared == world.having(cve) - world.shared
        listed = set(rows(self.fleet, "findings", "hostname", cve=cve))
        # Of two containers with one name on machines with one name, the finding has the last one's image.
        assert listed ^ found <= (world.shared if world.flaws[cve][0] == "musl" else set())
        return listed

    def check_flag(self, flag, expected):
        families = text_string_to_metric_families(self.fleet.ask("/metrics").text)
        [gauge] = (one for one in families if one.name == f"update_receiver_machine_{flag}")
        assert {sample.labels["hostname"] for sample in gauge.samples if sample.value} == expected
        assert set(re.findall(r'machines/\d+">(web-\d)<', self.reader.html(f"/?status={flag}"))) == expected
        one = self.world.pick.choice(self.fleet.machines())
        words = {"exploited": "It has flaws that are being exploited", "overdue": "Overdue since"}[flag]
        assert (words in self.reader.html(f"/machines/{one['id']}")) == (one["hostname"] in expected)

    def check_patch_first(self, listed):
        first = rows(self.fleet, "patch_first", "package machines exploited reason cves checker")
        card = re.findall(
            r">(\d+) machines?<span class=\"unseen\"> waiting for ([\w.]+)", self.reader.html("/")
        )
        assert [(name, int(count)) for count, name in card] == [row[:2] for row in first[:5]]
        assert {cve for cve in listed if listed[cve]} == {cve for row in first for cve in row[4]}
        for name, count, exploited, reason, cves, checker in first:
            assert exploited == bool(self.world.kev.intersection(cves))
            if cves:
                theirs = {
                    "cve": re.search(r"CVE-\d+-\d+", reason)[0],
                    "package": name,
                    "checker": checker,
                    "accepted": "false",
                }
                assert count == len(set(rows(self.fleet, "findings", "hostname", **theirs)))

    def check_alerts(self, listed):
        for message in self.world.inbox.read():
            for cve, names in re.findall(r"(CVE\S+) in \S+ is being exploited.*? Update (.*) first", message):
                self.told[cve] += 1
                assert set(names.split(", ")) == listed[cve]
        assert {cve for cve in listed if listed[cve]} & self.world.kev <= self.told.keys() <= self.world.kev
        assert set(self.told.values()) <= {1}

    def check_proof(self, have):
        """A flaw is proven fixed once it is gone from a machine, and not before."""
        world = self.world
        proven = Counter(
            (name, cve) for name, cves in rows(self.fleet, "patched", "hostname cves") for cve in cves
        )
        new, self.proven = {one for one in proven - self.proven if one[0] not in world.shared}, proven
        assert [(name, cve) for name, cve in new if name in world.having(cve)] == []
        stopped = {one.name for one in world.machines if "musl" not in one.installed}
        gone = {(name, cve) for name, cve in self.since if name not in world.having(cve) | world.shared}
        gone -= {(name, cve) for name, cve in gone if name in stopped and world.flaws[cve][0] == "musl"}
        self.owed = (self.owed | gone) - new  # until the old version no longer runs
        assert {name for name, _ in self.owed} <= {
            one.name for one in world.machines if one.running
        } | world.shared
        now = {(name, cve) for cve in have for name in have[cve]}
        self.since = {one: self.since.get(one, self.fleet.now) for one in now}

    def check_clone(self):
        """Once both have reported twice, no flaw that either has is proven fixed since they parted."""
        world, hour = self.world, timedelta(hours=1)
        if len(world.machines) > 3 and self.fleet.now > world.cloned_at + hour:
            name = world.machines[-1].name
            for cves, fixed_at in rows(self.fleet, "patched", "cves fixed_at", hostname=name):
                if time_of(fixed_at) > world.cloned_at + hour:
                    assert [cve for cve in cves if name in world.having(cve)] == []

    def check_overdue(self, listed):
        now, overdue = self.fleet.now, rows(self.fleet, "overdue", "hostname package cves")
        due = rows(self.fleet, "findings", "hostname package due_at", accepted="false")
        passed = {row[:2] for row in due if row[2] and time_of(row[2]) <= now}
        assert {row[:2] for row in overdue} == passed
        self.check_flag("overdue", {name for name, _ in passed})
        late = {(name, self.world.flaws[cve][0]) for name, _, cves in overdue for cve in cves}
        for one in self.world.machines:
            for cve, (package, _) in self.world.flaws.items():
                old = now - self.since.get((one.name, cve), now) >= DUE + timedelta(hours=1)
                is_ignored = package in one.ignored or one.failing  # a failed check keeps an old rule
                if old and one.name in listed[cve] - self.world.shared and not is_ignored:
                    assert (one.name, package) in late

    def check_starts(self):
        """No deadline dates from before a time when the package was in order."""
        world, names = self.world, {"nginx.service": "openssl", "app": "musl"}
        listed = {
            (name, names.get(one, one)) for name, one in rows(self.fleet, "findings", "hostname package")
        }
        for one in world.machines:
            for package, version in one.installed.items():
                if (one.name, package) in listed or one.failing:
                    self.found.add((one.name, package, version))
                elif (one.name, package, version) not in self.found:
                    self.clean_at[one.name, package] = self.fleet.now
        for name, one, since in rows(self.fleet, "overdue", "hostname package urgent_since", within_days=9):
            if name not in world.shared and (clean_at := self.clean_at.get((name, names.get(one, one)))):
                assert time_of(since) >= clean_at


@pytest.mark.parametrize("seed", [111, pytest.param(3, marks=pytest.mark.system)])
def test_pages_queries_metrics_and_alerts_agree(fleet, monkeypatch, seed):
    judge = Judge(world := World(fleet, Inbox(fleet, monkeypatch), seed))
    judge.check()
    for _ in range(21):
        world.step()
        judge.check()
    assert judge.told and judge.proven and rows(fleet, "overdue", "hostname")
