"""A host for an in-process `Fleet` whose reports name the one before them, as the agent's do."""

import copy
import itertools
from datetime import timedelta

from tests.lab.fleet import checker, report

_RUNS = itertools.count()


class Host:
    def __init__(self, fleet, *updates, hostname="web-01", clock_error=timedelta(0)):
        self.fleet, self.updates, self.hostname, self.clock_error = fleet, updates, hostname, clock_error
        self.last_run = None
        self.checkers = None  # in place of the one that lists `updates`

    def copy(self, *updates):
        """A clone or a snapshot: another host with this one's state."""
        other = copy.copy(self)
        other.updates = updates
        return other

    def check(self, after_hours=6):
        """Makes a report, and does not send it."""
        made = self.fleet.wait(hours=after_hours) + self.clock_error
        previous, self.last_run = self.last_run, f"run-{next(_RUNS)}"
        ids = {"run_id": self.last_run, "previous_run_id": previous}
        found = self.checkers or [checker(*self.updates)]
        return report(*found, hostname=self.hostname, timestamp=made, **ids)

    def send(self, *reports):
        for one in reports:
            answer = self.fleet.post(one)
            assert answer.status_code == 201, answer.text

    def run(self, times=1, after_hours=6):
        for _ in range(times):
            self.send(self.check(after_hours))


def query(fleet, key, parameters=""):
    return fleet.get(f"/api/v1/queries/{key}/run?{parameters}")["items"]


def patches(fleet):
    """By priority, how many updates count as patched and their median days."""
    return {
        row["priority"]: (row["count"], row["median_days"])
        for row in query(fleet, "time_to_patch")
        if row["count"]
    }
