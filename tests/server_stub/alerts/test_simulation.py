"""200 machines for 90 days. `pytest -s` prints the figure that docs/alerts.md gives."""

import random
import statistics
from collections import Counter
from contextlib import closing
from datetime import timedelta

import pytest

from protocol import status_of
from server_stub.store.schema import open_database
from tests.lab.alerts import Inbox
from tests.lab.fleet import Fleet, iso
from tests.lab.runs import query
from tests.lab.simulation import CLONED, DAY, DAYS, HOSTS, HOUR, MINUTE, World, during, live, paragraphs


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
