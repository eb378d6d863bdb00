"""200 machines for 90 days. `pytest -s` prints the figure that docs/alerts.md gives."""

import random
import statistics
from collections import Counter, defaultdict
from contextlib import closing
from datetime import timedelta

import pytest

from protocol import Report, status_of
from server_stub.fleet.tokens import hash_secret, token_with
from server_stub.ingest.storing import store_batch
from server_stub.ingest.submission import Submission
from server_stub.store.schema import open_database
from server_stub.upkeep.job import Upkeep
from tests.lab.alerts import Inbox
from tests.lab.fleet import START, Fleet, checker, iso, report, update
from tests.lab.runs import query

MINUTE, HOUR, DAY = timedelta(minutes=1), timedelta(hours=1), timedelta(days=1)
DAYS = 90
SLOTS = [START + number * 6 * HOUR for number in range(4 * DAYS)]  # of the timer, which adds up to 30 minutes
HOSTS = [f"host-{number:03}" for number in range(200)]
CLONED = HOSTS[0]


def during(time, first_day, last_day):
    return START + first_day * DAY <= time < START + last_day * DAY


class World:
    """What happens on the hosts, which knows nothing of the receiver."""

    def __init__(self, dice):
        self.dice = dice
        self.deaths = {host: START + dice.uniform(5, 85) * DAY for host in dice.sample(HOSTS[1:], 6)}
        self.waits = defaultdict(list)
        for number in range(26):
            released = START + (number * 3.45 + dice.uniform(0, 3)) * DAY
            if number == 25:
                released = START + (DAYS - 0.6) * DAY  # so that some machines still wait at the end
            priority = dice.choice(["critical", "high"])
            fix = update(
                f"lib{number % 20}", f"{number}.0", f"{number}.1", type="security", priority=priority
            )
            for host in dice.sample(HOSTS, dice.randint(20, 200)):
                self.waits[host].append((released, released + dice.random() * DAY, fix))
        self.last_run = {}

    def reports(self, slot):
        """Each with its time, the oldest first."""
        dice, made = self.dice, []
        mirror_is_down = dice.random() < 1 / 28
        bodies = [(host, host) for host in HOSTS if slot < self.deaths.get(host, slot + DAY)]
        if during(slot, 50, 60):
            self.last_run.setdefault("clone", self.last_run[CLONED])
            bodies.append(("clone", CLONED))
        for body, host in bodies:
            at = slot + dice.randrange(1, 1800) * timedelta(seconds=1)
            if dice.random() < (0.33 if mirror_is_down else 0.01):
                found = checker(error="The mirror does not answer.")
            else:
                found = checker(*(fix for came, went, fix in self.waits[body] if came <= at < went))
            ids = {"previous_run_id": self.last_run.get(body), "run_id": f"{body} {iso(at)}"}
            self.last_run[body] = ids["run_id"]
            made.append((at, body, report(found, hostname=host, timestamp=at, **ids)))
        return sorted(made, key=lambda one: one[:2])


def live(world, fleet, inbox):
    """Gives each host's reports, when each fix first arrived, and the messages with their times."""
    histories, arrived, told, outboxes = defaultdict(list), {}, [], defaultdict(list)
    token, upkeep, was_off = fleet.change(token_with, hash_secret(fleet.agent)), Upkeep(), False
    for slot in SLOTS:
        waiting = world.reports(slot)
        if during(slot, 30, 32):
            was_off = True
            for at, body, sent in waiting:
                outboxes[body].append((at, sent))
            continue
        error = 365 * DAY if during(slot, 70, 70.5) else timedelta(0)
        fleet.now = slot + error
        upkeep.tick(fleet.app.state.receiver)
        if was_off:
            inbox.restart()
            was_off = False
        for now in (slot + minutes * MINUTE for minutes in (0, 5, 10, 15, 20, 25, 30, 35, 95, 100)):
            batch = []
            while waiting and waiting[0][0] <= now:
                at, body, fresh = waiting.pop(0)
                for made, sent in (*outboxes.pop(body, ()), (at, fresh)):
                    histories[sent["hostname"]].append((made, sent))
                    batch.append(Submission(Report.model_validate(sent), token, at + error))
                for fix in fresh["checkers"][0]["updates"]:
                    arrived.setdefault(f"{fix['name']} {fix['new_version']}", at)
            if batch:
                assert all(receipt.status == "ok" for receipt in fleet.change(store_batch, batch))
            fleet.now = now + error
            inbox.tick()
            told += [(now, message) for message in inbox.unread()]
    return histories, arrived, told


def paragraphs(told, start):
    """With their times. A message's title is its first line."""
    parts = ((at, part) for at, message in told for part in message.partition("\n")[2].split("\n\n"))
    return [(at, part) for at, part in parts if part.startswith(start)]


def statuses(histories, end):
    for host, history in sorted(histories.items()):
        at, last = max((one for one in history if one[0] <= end), key=lambda one: one[0])
        facts = {name: last[name] for name in ("has_security", "total_updates")}
        yield host, status_of(**facts, age=end - at), "error" in last["checkers"][0]


def waits(histories):
    """Each update that a machine had: its host, name and priority, and when it came and went."""
    for host, history in sorted(histories.items()):
        came = {}
        for at, sent in history:
            if "error" not in (found := sent["checkers"][0]):
                listed = {(fix["name"], fix["priority"]) for fix in found["updates"]}
                yield from ((host, *fix, came.pop(fix), at) for fix in came.keys() - listed)
                came = dict.fromkeys(listed, at) | came
        yield from ((host, *fix, at, None) for fix, at in sorted(came.items()))


def check_queries(fleet, histories):
    """Of all machines but the cloned one, whose turns no plain rule accounts for."""
    histories = {host: history for host, history in histories.items() if host != CLONED}

    def rows(key, more=""):
        return query(fleet, key, f"size=1000&hostname=-{CLONED}{more}")

    found = [(row["hostname"], row["status"], row["check_failed"]) for row in rows("machine_status")]
    assert found == list(statuses(histories, fleet.now))
    every = list(waits(histories))
    pending = [(host, name, iso(came)) for host, name, _, came, went in every if not went]
    assert [
        (row["hostname"], row["name"], row["first_seen_at"]) for row in rows("pending_updates")
    ] == pending
    assert pending
    patched = {
        row["priority"]: (row["count"], row["median_days"]) for row in rows("time_to_patch", "&days=91")
    }
    for priority in "critical", "high":
        days = [(went - came) / DAY for _, _, kind, came, went in every if went and kind == priority]
        assert patched[priority] == pytest.approx((len(days), statistics.median(days)), abs=0.00501)
    trend = rows("status_trend", f"&days={DAYS}")
    assert len(trend) == DAYS
    for ago, row in enumerate(reversed(trend)):
        end = min(fleet.now, (fleet.now - ago * DAY).replace(hour=23, minute=59, second=59))
        counted = Counter(
            "check_failed" if status == "ok" and failed else status
            for _, status, failed in statuses(histories, end)
        )
        assert {name: count for name, count in row.items() if count} == {"day": str(end.date()), **counted}


@pytest.mark.system
def test_90_days_of_200_machines(tmp_path, monkeypatch):
    world = World(random.Random(14))
    with (
        closing(open_database(str(tmp_path / "receiver.db"), create=True)) as database,
        Fleet(database) as fleet,
    ):
        histories, arrived, told = live(world, fleet, Inbox(fleet, monkeypatch))
        first_words = Counter(" ".join(message.split()[:2]).partition(":")[0] for _, message in told)
        print(f"{len(told)} messages, {len(told) / DAYS:.2f} a day: {dict(first_words)}")
        assert len(told) <= 2 * DAYS

        assert len(arrived) >= 25
        lacking = {row["name"] for row in query(fleet, "pending_updates", "size=1000")}
        for fix, seen in arrived.items():
            [first] = [at for at, part in paragraphs(told, "New security") if f" {fix}" in part]
            assert first - seen <= 10 * MINUTE
            ends = [at for at, part in paragraphs(told, "Resolved") if f" {fix}" in part]
            assert ends or fix.split()[0] in lacking

        silent = paragraphs(told, "No report from")
        named = {host: at for at, part in silent for host in HOSTS if host in part}
        assert named.keys() == world.deaths.keys()
        for host, at in named.items():
            last = histories[host][-1][0]
            assert at - last <= 26 * HOUR + (2.25 * DAY if during(last, 28.9, 32) else timedelta(0))
        assert [CLONED in part for _, part in paragraphs(told, "Two or more")] == [True]
        check_queries(fleet, histories)
