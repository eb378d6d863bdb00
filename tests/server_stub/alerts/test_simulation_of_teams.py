"""The 90 days of test_simulation.py, for two teams. `SEEDS='1 2 3' pytest -s` prints those seeds' figures."""

import json
import os
import random
import re
from collections import Counter
from contextlib import closing

import pytest

from server_stub.store.schema import open_database
from tests.lab.alerts import Teams
from tests.lab.flaws import load
from tests.lab.fleet import START, Fleet, iso
from tests.lab.simulation import (
    CLONED,
    DAY,
    DAYS,
    HOSTS,
    HOUR,
    MINUTE,
    OUTAGE,
    World,
    during,
    live,
    paragraphs,
)

TEAMS = {"web": HOSTS[0::2], "db": HOSTS[1::2]}
MANUAL = set(HOSTS[::5])
EXPLOITED = {4: 0, 13: 0, 20: 2}  # fixes, and the days until their flaws enter KEV


def next_run(time):
    return (time + 18 * HOUR).replace(hour=6, minute=0, second=0, microsecond=0)


class WorldOfTeams(World):
    """Four in five machines update themselves. Three flaws are exploited, and two updaters break."""

    def __init__(self, dice):
        super().__init__(dice)
        self.broken, self.enters_kev = {}, {}
        for hosts, days in zip(TEAMS.values(), (10, 40), strict=True):
            host = dice.choice(sorted(set(hosts) - MANUAL - set(self.deaths)))
            self.broken[host] = (first := dice.uniform(5, 45)), first + days
        for host in HOSTS:
            self.waits[host] = [self.wait(host, *one) for one in self.waits[host]]

    def wait(self, host, released, installed, fix):
        number = int(float(fix["new_version"]))
        fix = {**fix, "automatic": host not in MANUAL, "advisories": [f"CVE-2026-{1000 + number}"]}
        if number in EXPLOITED:
            self.enters_kev[fix["advisories"][0]] = released + EXPLOITED[number] * DAY
        if fix["automatic"]:
            installed = next_run(released)
        if self.is_broken(host, installed):
            installed = next_run(START + self.broken[host][1] * DAY)
        return released, installed, fix

    def is_broken(self, host, time):
        return during(time, *self.broken.get(host, (0, 0)))

    def reports(self, slot):
        for at, _, sent in (made := super().reports(slot)):
            host, [found] = sent["hostname"], sent["checkers"]
            sent["tags"] = [team for team, hosts in TEAMS.items() if host in hosts]
            if "error" not in found:
                failure = "dpkg was interrupted." if self.is_broken(host, at) else None
                state = {"enabled": host not in MANUAL, "next_run_at": iso(next_run(at)), "failure": failure}
                found["automatic_updates"] = state
        return made


def waits(world, histories, hosts):
    """Each fix of each host, with the times of the reports that first listed it and first lacked it."""
    for host in hosts:
        seen = [(at, one["checkers"][0]) for at, one in histories[host] if "error" not in one["checkers"][0]]
        for _, _, fix in world.waits[host]:
            if came := next((at for at, found in seen if fix in found["updates"]), None):
                lacking = (at for at, found in seen if at > came and fix not in found["updates"])
                yield host, fix, came, next(lacking, START + DAYS * DAY)


def sure_and_possible(spans, delay):
    """Of what was true from one time to another. It is sure to be told if that outlasted `delay`."""
    sure, possible = Counter(), Counter()
    for what, start, end in spans:
        heard = START + OUTAGE[1] * DAY if during(start, OUTAGE[0] - delay / DAY, OUTAGE[1]) else start
        sure[what] += heard + delay < end
        possible[what] += start < end
    return +sure, +possible


def check_flaws(world, waited, told):
    spans = [
        (cve, max(came, world.enters_kev[cve]), went)
        for _, fix, came, went in waited
        if (cve := fix["advisories"][0]) in world.enters_kev
    ]
    sure, possible = sure_and_possible(spans, 7 * HOUR)  # the feed is fetched every six hours
    heard = [part.split()[0] for _, part in paragraphs(told, "CVE-")]
    assert len(heard) == len(set(heard)) and sure.keys() <= set(heard) <= possible.keys()
    return len(heard)


def check_deadlines(world, waited, told):
    spans = []
    for host, fix, came, went in waited:
        due = came + (7 if fix["priority"] == "critical" else 30) * DAY
        if entered := world.enters_kev.get(fix["advisories"][0]):
            due = min(due, max(came, entered.replace(hour=0, minute=0, second=0)) + 7 * DAY)
        spans.append(((host, fix["name"]), due, went))
    sure, possible = sure_and_possible(
        spans, DAY + 7 * HOUR
    )  # a follow-up, and the longest gap between ticks
    lines = (line for _, part in paragraphs(told, "Overdue") for line in part.splitlines()[1:-1])
    heard = Counter((host, line.split()[0]) for line in lines for host in re.findall(r"host-\d+", line))
    # While two machines share a name, none of its findings ends.
    assert sure <= heard and all(n <= max(possible[one], one[0] == CLONED) for one, n in heard.items())
    return heard.total()


def check_fixes(waited, told):
    """A critical one is told at once, and one that has waited for a person for over a week has been told."""
    for name in {f"{fix['name']} {fix['new_version']}" for _, fix, _, _ in waited}:
        own = [one for one in waited if name == f"{one[1]['name']} {one[1]['new_version']}"]
        heard = [at for at, part in paragraphs(told, "New security") if f" {name}" in part]
        assert len(heard) <= 1, name
        for _, fix, came, went in own:
            delay = 10 * MINUTE if fix["priority"] == "critical" else 9 * DAY
            if came + delay < went and not during(came, OUTAGE[0] - delay / DAY, OUTAGE[1]):
                assert heard and heard[0] <= came + delay, name


@pytest.mark.system
@pytest.mark.timeout(1800)
@pytest.mark.parametrize("seed", [int(seed) for seed in os.environ.get("SEEDS", "14").split()])
def test_90_days_of_two_teams(tmp_path, monkeypatch, seed):
    world, listed = WorldOfTeams(random.Random(seed)), []

    def fetch_kev(slot):
        entered = ((cve, time) for cve, time in world.enters_kev.items() if time <= slot)
        entries = [{"cveID": cve, "vulnerabilityName": cve, "dateAdded": f"{at:%F}"} for cve, at in entered]
        if entries != listed:
            listed[:] = entries
            load(fleet, kev=json.dumps({"count": len(listed), "vulnerabilities": listed}).encode())

    with closing(open_database(str(tmp_path / "db"), create=True)) as database, Fleet(database) as fleet:
        teams = Teams(fleet, monkeypatch, entries=[f"{team}={team}://" for team in TEAMS])
        histories, _, heard = live(world, fleet, teams, fetch_kev)
    for team, hosts in TEAMS.items():
        told = [(at, message) for at, (to, some) in heard if to == team for message in some]
        waited = list(waits(world, histories, hosts))
        print(f"seed {seed}, {team}: {len(told)} messages, {len(told) / DAYS * 7:.2f} a week")
        flaws, deadlines = check_flaws(world, waited, told), check_deadlines(world, waited, told)
        print(f"  {flaws} exploited flaws, {deadlines} missed deadlines")
        check_fixes(waited, told)
        assert len(told) / DAYS * 7 <= 2
        assert set(re.findall(r"host-\d+", "".join(message for _, message in told))) <= set(hosts)
        for heading, named in ("Automatic updates fail on", world.broken), ("No report from", world.deaths):
            found = re.findall(r"host-\d+", " ".join(part for _, part in paragraphs(told, heading)))
            assert sorted(found) == sorted(named.keys() & hosts)
