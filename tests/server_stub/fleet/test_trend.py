"""The daily counts, against a plain recomputation."""

import random
from collections import Counter
from datetime import datetime, time, timedelta, timezone

import pytest

from protocol import status_of
from server_stub.fleet.machines import delete_machine
from server_stub.fleet.trend import Day, RecentDays, daily_counts
from server_stub.store.settings import Settings, load_settings, save_settings
from server_stub.store.tables import reports
from tests.lab.fleet import checker, update


def plain_day(stored, day, now, stale_after):
    midnight = datetime.combine(day + timedelta(days=1), time(), timezone.utc)
    last = {row.machine_id: row for row in stored if row.dated_at < midnight}
    counted = Counter()
    for row in last.values():
        age = now - row.received_at if day == now.date() else midnight - row.dated_at
        status = status_of(
            has_security=row.has_security, total_updates=row.total_updates, age=age, stale_after=stale_after
        )
        counted["check_failed" if status == "ok" and row.check_failed else status] += 1
    return Day(day, **counted)


def something_happens(fleet, chance):
    roll = chance.random()
    if roll < 0.2:
        fleet.wait(hours=chance.choice([1, 12, 13, 25, 100]))  # from noon, so that some land on the edges
    elif roll < 0.25 and (machines := fleet.machines()):
        fleet.change(delete_machine, chance.choice(machines)["id"])
    elif roll < 0.28:
        fleet.change(save_settings, Settings(stale_after=timedelta(hours=chance.choice([12, 25, 72]))))
    else:
        updates = [
            update(name, chance.choice("12"), type=chance.choice(["security", "regular", "regular"]))
            for name in chance.choices("abc", k=chance.choice([0, 0, 1, 3]))
        ]
        fleet.send(
            checker(*updates, error=chance.choice([None, None, "no mirror"])),
            hostname=f"host-{chance.randrange(6)}",
            tags=chance.sample("xyz", chance.randrange(3)),
            timestamp=fleet.now - timedelta(days=chance.choice([0, 0, 0, 2, 40, -5])),
        )


@pytest.mark.parametrize("seed", [1, 2])
def test_whatever_happens_the_trend_equals_a_recomputation(fleet, seed):
    chance, recent = random.Random(seed), RecentDays()
    for _ in range(40):
        for _ in range(chance.choice([1, 1, 6])):
            something_happens(fleet, chance)
        with fleet.database.read() as connection:
            stored, stale_after = fleet.rows(reports), load_settings(connection).stale_after
            days = [fleet.now.date() - timedelta(days=back) for back in range(29, -1, -1)]
            expected = [plain_day(stored, day, fleet.now, stale_after) for day in days]
            assert recent.days(connection, fleet.now) == expected
            beyond = days[-1] + timedelta(days=3)
            assert list(daily_counts(connection, days[-8], beyond, fleet.now)) == expected[-8:]


def test_the_trend_leaves_out_days_that_are_no_longer_kept(fleet):
    fleet.change(save_settings, Settings(keep=timedelta(days=7)))
    assert fleet.change(RecentDays().days, fleet.now)[0].day == (fleet.now - timedelta(days=7)).date()


def test_today_agrees_with_the_list_for_a_host_whose_clock_is_behind(fleet):
    fleet.send(checker(update(type="security")), timestamp=fleet.now - timedelta(days=300))
    yesterday, today = fleet.get("/api/v1/queries/status_trend/run?days=2")["items"]
    assert (yesterday["stale"], today["stale"], today["security"]) == (1, 0, 1)
