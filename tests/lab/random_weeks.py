"""A small fleet and its feeds, which change at random. It knows the truth that the receiver must find."""

import copy
import random
from dataclasses import dataclass, field
from datetime import timedelta

from server_stub.store.settings import Settings, save_settings
from server_stub.upkeep.job import Upkeep
from tests.lab import feeds
from tests.lab.deadlines import set_aside
from tests.lab.flaws import ALPINE, DEBIAN, apt, deb, inventory, load
from tests.lab.fleet import checker, report, update

OF_SYSTEM = ("curl", "openssl")
PACKAGES = (*OF_SYSTEM, "lodash", "musl")  # the last two are in a project and in the container `app`
EVENTS = (
    *["patch"] * 4,
    *["mirror", "flaw"] * 2,
    *["restart", "ignore", "fail", "remove", "kev", "accept", "clone"],
)
NEWEST = 4
DUE = timedelta(days=2)


@dataclass
class Machine:
    name: str
    installed: dict = field(default_factory=lambda: dict.fromkeys(PACKAGES, 1))
    running: int | None = None  # an openssl that nginx has loaded
    mirror: int = 2
    ignored: frozenset = frozenset()
    failing: bool = False
    run: str | None = None

    def has(self, name, fixed):
        running = self.running if name == "openssl" else None
        return min(self.installed.get(name, NEWEST), running or NEWEST) < fixed

    def is_offered(self, name):
        return self.installed.get(name, NEWEST) < self.mirror

    def report(self, now, run):
        ids, self.run = {"run_id": run, "previous_run_id": self.run}, run
        checkers = self._apt(), self._restart(), self._npm(), self._docker()
        return report(*checkers, hostname=self.name, timestamp=now, system=DEBIAN, **ids)

    def _apt(self):
        own = {name: f"{self.installed[name]}-1" for name in OF_SYSTEM if name in self.installed}

        def updates(ignored):
            return [
                deb(f"lib{name}", version, f"{self.mirror}-1", name, type="security")
                for name, version in own.items()
                if self.is_offered(name) and (name in self.ignored) == ignored and not self.failing
            ]

        installed = [(f"lib{name}", version, name) for name, version in own.items()]
        error = {"error": "A source is dead."} if self.failing else {}
        return apt(*updates(False), ignored=updates(True), installed=installed, **error)

    def _restart(self):
        if not self.running:
            return checker(name="restart", inventory=[])
        new = f"libopenssl {self.installed['openssl']}-1" if "openssl" in self.installed else "on disk"
        due = update("nginx.service", "old libssl.so", new, type="security", phasing="needs restart")
        line = "libopenssl", f"{self.running}-1", "openssl", "", "running"
        return checker(due, name="restart", inventory=[inventory("deb", line, sources=["nginx.service"])])

    def _npm(self):
        own = [("lodash", f"{self.installed['lodash']}.0.0")] if "lodash" in self.installed else []
        updates = [update(*one, f"{self.mirror}.0.0", ecosystem="npm", source="/srv/shop") for one in own]
        tree = inventory("npm", ("left-pad", "1.0.0"), *own, sources=["/srv/shop"])
        return checker(*updates * self.is_offered("lodash"), name="npm", inventory=[tree])

    def _docker(self):
        if not (version := self.installed.get("musl")):
            return checker(name="docker", inventory=[])
        image = update("app", f"sha256:{version}", f"sha256:{self.mirror}", type="image")
        inside = inventory("apk", ("musl", f"{version}-r0"), system=ALPINE, sources=["app"])
        return checker(*[image] * self.is_offered("musl"), name="docker", inventory=[inside])


class World:
    def __init__(self, fleet, inbox, seed):
        self.fleet, self.inbox, self.pick = fleet, inbox, random.Random(seed)
        self.machines = [Machine(f"web-{number}") for number in range(3)]
        self.flaws = {f"CVE-2026-100{n}": (name, 2) for n, name in enumerate(PACKAGES)}
        self.kev, self.shared, self.runs = {"CVE-2020-1000"}, set(), 0
        self.cloned_at = None  # of the clone that there is now
        fleet.change(save_settings, Settings(due_urgent=DUE / 2, due_security=DUE))
        self._publish("debian", "npm", "alpine", "kev")
        self._report()

    def step(self):
        """Eight hours pass, in which up to three things happen to one machine. Then all report."""
        self.inbox.tick(hours=8)
        machine, name = self.pick.choice(self.machines), self.pick.choice(PACKAGES)
        for event in self.pick.choices(EVENTS, k=self.pick.randint(1, 3)):
            self._happen(event, machine, name)
        self._report()

    def _happen(self, event, machine, name):
        pick = self.pick
        match event:
            case "patch" | "remove" if name in machine.installed:
                old = machine.installed.pop(name)
                if event == "patch":
                    machine.installed[name] = pick.randint(min(old + 1, NEWEST), NEWEST)
                if name == "openssl" and machine.installed.get(name) != old and pick.random() < 0.7:
                    machine.running = machine.running or old
            case "restart":
                machine.running = None
            case "mirror":
                machine.mirror = pick.randint(1, NEWEST)
            case "ignore":
                machine.ignored ^= {pick.choice(OF_SYSTEM)}
            case "fail":
                machine.failing ^= True
            case "flaw" if len(self.flaws) < 8:
                self.flaws[f"CVE-2026-{1000 + len(self.flaws)}"] = name, pick.randint(2, NEWEST)
                self._publish({"lodash": "npm", "musl": "alpine"}.get(name, "debian"))
            case "kev":
                self.kev.add(pick.choice(list(self.flaws)))
                self._publish("kev")
            case "accept":
                what = pick.choice([{"package": name}, {"flaw": pick.choice(list(self.flaws))}])
                set_aside(self.fleet, days=1, hostname=machine.name, **what)
            case "clone" if len(self.machines) > 3:
                self.machines.pop()
            case "clone":
                self.machines.append(copy.deepcopy(machine))
                self.shared.add(machine.name)
                self.cloned_at = self.fleet.now

    def having(self, cve):
        return {one.name for one in self.machines if one.has(*self.flaws[cve])}

    def _report(self):
        for one in self.machines:
            self.runs += 1
            assert self.fleet.post(one.report(self.fleet.wait(minutes=5), f"run-{self.runs}")).is_success
        Upkeep().tick(self.fleet.app.state.receiver)

    def _publish(self, *names):
        contents = {"debian": [], "npm": [], "alpine": [], "kev": feeds.kev(*self.kev)}
        for cve, (name, fixed) in self.flaws.items():
            if name == "lodash":
                contents["npm"].append(
                    feeds.npm(f"GHSA-2222-3333-{cve[-4:]}", name, f"{fixed}.0.0", cves=[cve])
                )
            elif name == "musl":
                contents["alpine"].append(feeds.alpine(cve, name, f"{fixed}-r0"))
            else:
                contents["debian"].append(feeds.debian(cve, name, f"{fixed}-1"))
        load(self.fleet, **{name: contents[name] for name in names})
