"""Random weeks of reports, failures, clones and feed changes. After each step, all answers must agree."""

import copy
import random
import re
from collections import Counter
from dataclasses import dataclass, field

import pytest
from prometheus_client.parser import text_string_to_metric_families

from tests.lab.alerts import Inbox
from tests.lab.feeds import debian, kev
from tests.lab.flaws import DEBIAN, apt, deb, load, rows
from tests.lab.fleet import report
from tests.lab.pages import Visitor

PACKAGES = ("curl", "openssl")
NEWEST = 4
FIXABLE = ("update_pending", "fix_not_offered", "needs_restart")


@dataclass
class Machine:
    name: str
    installed: dict = field(default_factory=lambda: dict.fromkeys(PACKAGES, 1))
    mirror: int = 2
    ignored: frozenset = frozenset()
    failing: bool = False
    run: str | None = None

    def report(self, now, run):
        def updates(ignored):
            return [
                deb(f"lib{name}", f"{version}-1", f"{self.mirror}-1", name, type="security")
                for name, version in self.installed.items()
                if version < self.mirror and (name in self.ignored) == ignored and not self.failing
            ]

        installed = [(f"lib{name}", f"{version}-1", name) for name, version in self.installed.items()]
        error = {"error": "A source is dead."} if self.failing else {}
        found = apt(*updates(False), ignored=updates(True), installed=installed, **error)
        ids, self.run = {"run_id": run, "previous_run_id": self.run}, run
        return report(found, hostname=self.name, timestamp=now, system=DEBIAN, **ids)


class World:
    def __init__(self, fleet, inbox, seed):
        self.fleet, self.inbox, self.pick = fleet, inbox, random.Random(seed)
        self.reader = Visitor(fleet, fleet.reader)
        self.machines = [Machine(f"web-{number}") for number in range(3)]
        self.flaws, self.kev = {"CVE-2026-1000": ("curl", 2)}, {"CVE-2020-1000"}
        self.told, self.runs, self.shared = Counter(), 0, set()
        self.publish()

    def publish(self):
        records = [debian(cve, name, f"{fixed}-1") for cve, (name, fixed) in self.flaws.items()]
        load(self.fleet, debian=records, kev=kev(*self.kev))

    def step(self):
        pick = self.pick
        machine, name = pick.choice(self.machines), pick.choice(PACKAGES)
        match pick.choice(["patch", "patch", "mirror", "ignore", "fail", "remove", "flaw", "kev", "clone"]):
            case "patch":
                machine.installed[name] = pick.randint(machine.installed.get(name, 1), NEWEST)
            case "mirror":
                machine.mirror = pick.randint(1, NEWEST)
            case "ignore":
                machine.ignored ^= {name}
            case "fail":
                machine.failing ^= True
            case "remove":
                machine.installed.pop(name, None)
            case "flaw" if len(self.flaws) < 3:
                self.flaws[f"CVE-2026-{1000 + len(self.flaws)}"] = name, pick.randint(2, NEWEST)
            case "kev":
                self.kev.add(pick.choice(list(self.flaws)))
            case "clone" if len(self.machines) > 3:
                self.machines.pop()
            case "clone" if machine.run:
                self.machines.append(copy.deepcopy(machine))
                self.shared.add(machine.name)
        self.inbox.tick(hours=8)
        self.publish()
        for one in self.machines:
            self.runs += 1
            assert self.fleet.post(one.report(self.fleet.wait(minutes=5), f"run-{self.runs}")).is_success

    def really_have(self, cve):
        name, fixed = self.flaws[cve]
        return {one.name for one in self.machines if one.installed.get(name, NEWEST) < fixed}

    def check(self):
        fleet, have = self.fleet, {}
        for cve in self.flaws:
            states = rows(fleet, "vulnerability", "hostname state", id=cve)
            have[cve] = {name for name, state in states if state in FIXABLE}
            assert have[cve] == set(rows(fleet, "findings", "hostname", cve=cve))
            assert have[cve] - self.shared == self.really_have(cve) - self.shared
        exploited = set().union(*(have[cve] for cve in self.kev & have.keys()))
        self.check_flags(exploited)
        self.check_patch_first(have)
        self.check_alerts(have)

    def check_flags(self, exploited):
        listed = self.fleet.machines()
        families = text_string_to_metric_families(self.fleet.ask("/metrics").text)
        [gauge] = (one for one in families if one.name == "update_receiver_machine_exploited")
        page = self.reader.html("/?status=exploited")
        for answer in (
            {one["hostname"] for one in listed if one["exploited"]},
            {name for name, flag in rows(self.fleet, "machine_status", "hostname exploited") if flag},
            {sample.labels["hostname"] for sample in gauge.samples if sample.value},
            set(re.findall(r'machines/\d+">(web-\d)<', page)),
        ):
            assert answer == exploited
        one = self.pick.choice(listed)
        assert ("are being exploited" in self.reader.html(f"/machines/{one['id']}")) == one["exploited"]

    def check_patch_first(self, have):
        first = rows(self.fleet, "patch_first", "package machines exploited reason")
        card = re.findall(r">(\d+) machines?<span class=\"unseen\"> waiting for (\w+)", self.reader.html("/"))
        assert [(name, int(count)) for count, name in card] == [row[:2] for row in first]
        assert {self.flaws[cve][0] for cve in have if have[cve]} <= {row[0] for row in first}
        for name, count, exploited, reason in first:
            own = [cve for cve in have if have[cve] and self.flaws[cve][0] == name]
            assert exploited == bool(self.kev.intersection(own))
            if own:
                assert count == len(have[re.search(r"CVE-\d+-\d+", reason)[0]])

    def check_alerts(self, have):
        for message in self.inbox.read():
            for cve, names in re.findall(r"(CVE\S+) in \w+ is being exploited.*? Update (.*) first", message):
                self.told[cve] += 1
                assert set(names.split(", ")) == have[cve]
        assert {cve for cve in have if have[cve] and cve in self.kev} <= self.told.keys() <= self.kev
        assert set(self.told.values()) <= {1}


@pytest.mark.parametrize("seed", [0, pytest.param(1, marks=pytest.mark.system)])
def test_pages_queries_metrics_and_alerts_agree(fleet, monkeypatch, seed):
    world = World(fleet, Inbox(fleet, monkeypatch), seed)
    for _ in range(21):
        world.step()
        world.check()
    assert world.told
