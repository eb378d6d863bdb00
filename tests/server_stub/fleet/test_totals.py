"""The totals in memory and the daily counts, against plain recomputations."""

import random
from collections import Counter, defaultdict
from datetime import datetime, time, timedelta, timezone

import pytest
from sqlalchemy import event

from protocol import Report, status_of
from server_stub.fleet.machines import delete_machine
from server_stub.fleet.settings import Settings, load_settings, save_settings
from server_stub.fleet.tokens import hash_secret, token_with
from server_stub.fleet.totals.cache import TotalsCache
from server_stub.fleet.totals.machine_index import counts, trouble_first
from server_stub.fleet.totals.packages import MOST_URGENT_FIRST, SUMMARIES
from server_stub.fleet.trend import Day, daily_counts
from server_stub.ingest.batch import store_batch
from server_stub.ingest.submission import Submission
from server_stub.store.tables import pending_updates, reports
from tests.lab.fleet import checker, report, update
from tests.lab.large_fleet import fill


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


def check_machines(fleet, index):
    for tags in [], ["x"], ["y", "z"]:
        listed = fleet.machines("&".join(f"tag={tag}" for tag in tags))
        expected = Counter(
            one["status"] for one in listed if one["status"] != "ok" or not one["check_failed"]
        )
        expected["check_failed"] = sum(one["check_failed"] for one in listed)
        assert counts(index.matching(tags)) == expected
        shown = sorted((one.hostname, one.status) for one in trouble_first(index.matching(tags)))
        assert shown == [(one["hostname"], one["status"]) for one in listed]
    sizes = Counter(tag for one in fleet.machines() for tag in one["tags"])
    assert {tag.name: tag.machines for tag in index.tags(9, also=[])} == sizes


def ranked(packages):
    return packages.connection.execute(SUMMARIES.order_by(*MOST_URGENT_FIRST)).all()


def check_packages(fleet, packages):
    expected = defaultdict(set)
    for row in fleet.rows(pending_updates):
        if not row.resolved_at:
            expected[row.name, row.checker, row.type, row.priority].add((row.machine_id, row.current_version))
    found = ranked(packages)
    assert len(found) == len(expected)
    assert found == sorted(found, key=lambda one: (one.type != "security", -one.machine_count))
    for one in found:
        waiting = expected[one[1:5]]
        assert {row[:2] for rows in packages.versions(one.id, 99) for row in rows} == waiting
        assert one.machine_count == len(dict(waiting))
        common = Counter(current for _, current in sorted(waiting, key=lambda pair: pair[1])).most_common()
        assert packages.steps(one.id, 1) == ([(common[0][0], "1.1")], len(common) - 1)


@pytest.mark.parametrize("seed", [1, 2])
def test_whatever_happens_the_totals_equal_a_recomputation(fleet, seed):
    chance, cache = random.Random(seed), TotalsCache(fleet.database, lambda: fleet.now)
    for _ in range(40):
        for _ in range(chance.choice([1, 1, 6])):
            something_happens(fleet, chance)
        with cache.snapshot() as overview:
            check_machines(fleet, overview.index)
            check_packages(fleet, overview.packages())
            stored, stale_after = fleet.rows(reports), load_settings(overview.connection).stale_after
            days = [fleet.now.date() - timedelta(days=back) for back in range(29, -1, -1)]
            expected = [plain_day(stored, day, fleet.now, stale_after) for day in days]
            assert overview.trend == expected
            beyond = days[-1] + timedelta(days=3)
            assert list(daily_counts(overview.connection, days[-8], beyond, fleet.now)) == expected[-8:]


def test_what_a_failed_check_keeps_is_read_again_although_its_body_is_the_same(fleet):
    cache = TotalsCache(fleet.database, lambda: fleet.now)
    for earlier in "a", "b":
        fleet.send(checker(update(earlier)))
        fleet.send(checker(error="no mirror"))
        with cache.snapshot() as overview:
            assert [package.name for package in ranked(overview.packages())] == [earlier]


def test_the_trend_leaves_out_days_that_are_no_longer_kept(fleet):
    fleet.change(save_settings, Settings(keep=timedelta(days=7)))
    with TotalsCache(fleet.database, lambda: fleet.now).snapshot() as overview:
        assert overview.trend[0].day == (fleet.now - timedelta(days=7)).date()


@pytest.mark.parametrize("db", ["postgresql"], indirect=True)
def test_a_report_that_commits_after_a_later_one_shows_at_once(fleet):
    cache = TotalsCache(fleet.database, lambda: fleet.now)
    fleet.send(hostname="slow")
    token = fleet.change(token_with, hash_secret(fleet.agent))
    late = Report.model_validate(report(checker(update()), hostname="slow"))
    with fleet.database.write() as connection:
        store_batch(connection, [Submission(late, token, fleet.now)])
        fleet.send(hostname="quick")
        with cache.snapshot() as overview:
            assert counts(overview.index.matching()) == {"ok": 2}
    with cache.snapshot() as overview:
        assert counts(overview.index.matching()) == Counter(ok=1, updates=1)


@pytest.mark.parametrize("db", ["sqlite"], indirect=True)
def test_one_report_makes_the_cache_read_one_machine(database):
    now, steps = datetime.now(timezone.utc), []
    secret = fill(database, 300, now)
    cache = TotalsCache(database, lambda: now)

    @event.listens_for(database.engine, "checkout")
    def count_steps(connection, *_):
        connection.set_progress_handler(lambda: steps.append(1), 10)

    with cache.snapshot():
        whole_fleet = len(steps)
    with database.write() as connection:
        changed = Report.model_validate(report(hostname="web-0", timestamp=now))
        store_batch(connection, [Submission(changed, token_with(connection, hash_secret(secret)), now)])
    steps.clear()
    with cache.snapshot() as overview:
        assert counts(overview.index.matching())["ok"] == 1
    assert len(steps) < whole_fleet / 50


def test_today_agrees_with_the_list_for_a_host_whose_clock_is_behind(fleet):
    fleet.send(checker(update(type="security")), timestamp=fleet.now - timedelta(days=300))
    yesterday, today = fleet.get("/api/v1/queries/status_trend/run?days=2")["items"]
    assert (yesterday["stale"], today["stale"], today["security"]) == (1, 0, 1)
