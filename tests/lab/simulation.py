"""200 machines for 90 days, with flaky mirrors, six deaths, an outage, a clone and a clock step."""

from collections import defaultdict
from datetime import timedelta

from protocol import Report
from server_stub.findings.job import catch_up
from server_stub.fleet.tokens import hash_secret, token_with
from server_stub.ingest.storing import store_batch
from server_stub.ingest.submission import Submission
from server_stub.upkeep.job import Upkeep
from tests.lab.fleet import START, checker, iso, report, update

MINUTE, HOUR, DAY = timedelta(minutes=1), timedelta(hours=1), timedelta(days=1)
DAYS = 90
SLOTS = [START + number * 6 * HOUR for number in range(4 * DAYS)]  # of the timer, which adds up to 30 minutes
HOSTS = [f"host-{number:03}" for number in range(200)]
CLONED = HOSTS[0]
OUTAGE = 30, 32  # the days between which the receiver is off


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


def live(world, fleet, inbox, each_slot=lambda slot: None):
    """Gives each host's reports, when each fix first arrived, and the messages with their times."""
    histories, arrived, told, outboxes = defaultdict(list), {}, [], defaultdict(list)
    token, upkeep, was_off = fleet.change(token_with, hash_secret(fleet.agent)), Upkeep(), False
    for slot in SLOTS:
        waiting = world.reports(slot)
        if during(slot, *OUTAGE):
            was_off = True
            for at, body, sent in waiting:
                outboxes[body].append((at, sent))
            continue
        error = 365 * DAY if during(slot, 70, 70.5) else timedelta(0)
        fleet.now = slot + error
        upkeep.tick(fleet.app.state.receiver)
        each_slot(slot)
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
            catch_up(fleet.database, lambda: fleet.now)
            inbox.tick()
            unread = inbox.unread()
            told += [(now, one) for one in (unread.items() if isinstance(unread, dict) else unread)]
    return histories, arrived, told


def paragraphs(told, start):
    """With their times. A message's title is its first line."""
    parts = ((at, part) for at, message in told for part in message.partition("\n")[2].split("\n\n"))
    return [(at, part) for at, part in parts if part.startswith(start)]
