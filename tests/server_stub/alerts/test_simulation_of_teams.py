"""Two teams for 90 days, with four in five machines updating themselves. `pytest -s` prints the figures."""

import random
import re
from collections import Counter, defaultdict
from contextlib import closing
from datetime import timedelta

import pytest

from protocol import Report
from server_stub.findings.job import catch_up
from server_stub.fleet.tokens import hash_secret, token_with
from server_stub.ingest.storing import store_batch
from server_stub.ingest.submission import Submission
from server_stub.store.schema import open_database
from tests.lab.alerts import Teams
from tests.lab.feeds import kev
from tests.lab.flaws import load
from tests.lab.fleet import START, Fleet, checker, iso, report, update

HOUR, DAY, DAYS = timedelta(hours=1), timedelta(days=1), 90
HOSTS = [f"{team}-{number:02}" for number in range(25) for team in ("web", "db")]
MANUAL = set(HOSTS[:10])
BROKEN = {"web-10": (20, 30), "db-10": (35, 75)}  # the days between which an updater fails
FORGOTTEN = "web-00"  # nobody patches it in the second month
EXPLOITED = {4: 0, 13: 0, 20: 2}  # fixes, and the days until their flaws enter KEV


def on_day(number):
    return START + number * DAY


def next_run(time):
    return (time + 18 * HOUR).replace(hour=6, minute=0, second=0, microsecond=0)


class World:
    """Two fixes a week, half of them critical, with flaky mirrors and machines that die."""

    def __init__(self, dice):
        self.dice, self.waits, self.enters_kev = dice, defaultdict(list), {}
        self.deaths = {host: on_day(dice.uniform(5, 85)) for host in ("web-24", "db-24")}
        for number in range(26):
            released, cve = on_day(number * 3.4 + dice.uniform(0, 3)), f"CVE-2026-{1000 + number}"
            facts = {"type": "security", "priority": ["high", "critical"][number % 2], "advisories": [cve]}
            if number in EXPLOITED:
                self.enters_kev[cve] = released + EXPLOITED[number] * DAY
            for host in dice.sample(HOSTS, dice.randint(5, 50)):
                fix = update(f"lib{number}", automatic=host not in MANUAL, **facts)
                self.waits[host].append((released, self.installed(host, released), fix))

    def installed(self, host, released):
        time = released + self.dice.uniform(0, 4) * DAY if host in MANUAL else next_run(released)
        first, last = BROKEN.get(host, (30, 60) if host == FORGOTTEN else (0, 0))
        return on_day(last) if on_day(first) <= time < on_day(last) else time

    def reports(self, now):
        mirror_is_down = self.dice.random() < 1 / 28
        for host in (host for host in HOSTS if now < self.deaths.get(host, now + DAY)):
            first, last = BROKEN.get(host, (0, 0))
            failure = "dpkg was interrupted." if on_day(first) <= now < on_day(last) else None
            state = {"enabled": host not in MANUAL, "next_run_at": iso(next_run(now)), "failure": failure}
            pending = (fix for came, went, fix in self.waits[host] if came <= now < went)
            found = checker(*pending, automatic_updates=state)
            if self.dice.random() < (0.33 if mirror_is_down else 0.01):
                found = checker(error="The mirror does not answer.")
            yield Report.model_validate(
                report(found, hostname=host, timestamp=now, tags=[host.split("-")[0]])
            )


def live(world, fleet, teams):
    """By team, its messages; and what was true at some time, by the queries."""
    token, listed = fleet.change(token_with, hash_secret(fleet.agent)), None
    told, overdue, exploited = defaultdict(list), set(), set()
    for slot in range(4 * DAYS):
        teams.tick(hours=6, seconds=-60)
        if listed != (listed := [cve for cve, time in world.enters_kev.items() if time <= fleet.now]):
            load(fleet, kev=kev("CVE-2020-1000", *listed, added=f"{fleet.now:%F}"))
        fleet.change(store_batch, [Submission(one, token, fleet.now) for one in world.reports(fleet.now)])
        catch_up(fleet.database, lambda: fleet.now)
        for team, messages in teams.read().items():
            told[team] += messages
        if slot % 4 == 3:
            rows = fleet.get("/api/v1/queries/overdue/run?size=1000&within_days=30")["items"]
            overdue |= {
                (row["hostname"], row["package"]) for row in rows if row["due_at"] < iso(fleet.now - DAY)
            }
            exploited |= {(row["hostname"], row["cves"][0]) for row in rows if row["exploited"]}
    return told, overdue, exploited


@pytest.mark.system
@pytest.mark.parametrize(("quiet", "most_a_week"), [(False, 7), (True, 2)])
def test_90_days_of_two_teams(tmp_path, monkeypatch, quiet, most_a_week):
    with closing(open_database(str(tmp_path / "db"), create=True)) as database, Fleet(database) as fleet:
        teams = Teams(fleet, monkeypatch, quiet=quiet, entries=["web=web://", "db=db://"])
        told, overdue, exploited = live(World(random.Random(25)), fleet, teams)
    for team, other in ("web", "db"), ("db", "web"):
        text, a_week = "\n".join(told[team]), len(told[team]) / DAYS * 7
        print(f"{team}: {a_week:.2f} a week", Counter(message.split()[0] for message in told[team]))
        assert a_week <= most_a_week and f"{other}-" not in text

        flaws = Counter(re.findall(r"(CVE\S+) in \S+ is being exploited", text))
        assert set(flaws.values()) == {1} and flaws.keys() >= {cve for host, cve in exploited if team in host}
        assert re.findall(r"\n\n?Automatic updates fail on (\S+)\napt: dpkg", text) == [f"{team}-10"]
        parts = re.findall(r"deadline has passed:\n(.*?)\nhttps", text, re.S)
        lines = (line.partition(" on ") for part in parts for line in part.splitlines())
        missed = Counter((host, package) for package, _, hosts in lines for host in hosts.split(", "))
        assert set(missed.values()) == {1} and missed.keys() >= {one for one in overdue if team in one[0]}
