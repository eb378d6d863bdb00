"""Every query against a plain recomputation from the raw reports: 60 days of 200 machines."""

import random
import statistics
from collections import Counter, defaultdict
from contextlib import closing
from datetime import date, datetime, time, timedelta, timezone
from fnmatch import fnmatch
from functools import cache

import pytest

from protocol import Report, status_of
from protocol.report import PRIORITIES
from server_stub.fleet.tokens import hash_secret, token_with
from server_stub.ingest.storing import store_batch
from server_stub.ingest.submission import Submission
from server_stub.store.schema import open_database
from tests.lab.fleet import START, Fleet, checker, iso, report, update

DAY = timedelta(days=1)
NOW = START + 60 * DAY
PACKAGES = {"apt": ["libssl3", "libc6", "lib_x", "libax", "curl", "Nginx"], "npm": ["curl", "left-pad"]}
KINDS = [("security", "critical"), ("security", "high"), ("regular", "normal"), ("regular", "low")]


def life(number, dice):
    """One machine's reports. It joins late, pauses, retires, fails checks and sees newer versions."""
    pending = {name: {} for name in PACKAGES}
    diligence, tags = dice.choice([0.1, 0.4, 0.9]), dice.sample(["prod", "eu", "db"], dice.randint(0, 2))
    for day in range(dice.choice([0, 0, 0, 17, 45]), dice.choice([60, 60, 60, 60, 50])):
        checkers = []
        for name, waiting in pending.items():
            for package in list(waiting):
                if dice.random() < diligence:
                    del waiting[package]
            if dice.random() < 0.2:
                package, (kind, priority) = dice.choice(PACKAGES[name]), dice.choice(KINDS)
                waiting[package] = update(package, "1.0", f"2.{day}", type=kind, priority=priority)
            failed = dice.random() < 0.04
            seen = list(waiting.values())[: 1 if failed else None]
            checkers.append(checker(*seen, name=name, error="no network" if failed else None))
        if dice.random() < 0.93:
            at = START + day * DAY + timedelta(minutes=number * 7 + dice.randint(0, 40))
            yield at, report(*checkers, hostname=f"Host-{number:03}", timestamp=at, tags=tags)


@cache
def histories():
    dice = random.Random(8)
    return {f"Host-{number:03}": list(life(number, dice)) for number in range(200)}


@pytest.fixture(scope="module", params=["sqlite", "postgresql"])
def fleet(system_test, request, tmp_path_factory):
    if request.param == "sqlite":
        db = str(tmp_path_factory.mktemp("history") / "receiver.db")
    else:
        db = request.getfixturevalue("postgres").new_database()
    sent = sorted((pair for history in histories().values() for pair in history), key=lambda pair: pair[0])
    with closing(open_database(db, create=True)) as database, Fleet(database) as running:
        token = running.change(token_with, hash_secret(running.agent))
        for first in range(0, len(sent), 150):
            batch = [
                Submission(Report.model_validate(one), token, at) for at, one in sent[first : first + 150]
            ]
            running.change(store_batch, batch)
        running.now = NOW
        yield running


def run(fleet, key, query):
    items = []
    while True:
        answer = fleet.get(f"/api/v1/queries/{key}/run?{query}&size=1000&page={len(items) // 1000}")
        items += answer["items"]
        if len(items) == answer["page"]["total"]:
            return items


def end_of(day):
    return datetime.combine(date.fromisoformat(day), time.max, timezone.utc)


def statuses(start=None, end=NOW):
    for hostname, history in histories().items():
        within = [(at, body) for at, body in history if (start or at) <= at <= end]
        if within:
            at, body = within[-1]
            facts = {name: body[name] for name in ("has_security", "total_updates")}
            listed = [one for entry in body["checkers"] for one in entry["updates"]]
            yield {
                "hostname": hostname,
                "status": status_of(**facts, age=end - at),
                "check_failed": any(entry["error"] for entry in body["checkers"]),
                "security_updates": sum(one["type"] == "security" for one in listed),
                "tags": body["tags"],
                "dated_at": iso(at),
                "cloned": False,
                "exploited": False if end >= NOW else None,
                **facts,
            }


@cache
def waits():
    """Each update that a machine ever had, as last seen, with when it came and when it went."""
    found = []
    for hostname, history in histories().items():
        waiting = {}
        for at, body in history:
            for entry in body["checkers"]:
                listed = {(entry["name"], one["name"]): one for one in entry["updates"]}
                for key, one in listed.items():
                    if key not in waiting:
                        waiting[key] = {"hostname": hostname, "checker": key[0], "came": at, "went": None}
                        found.append(waiting[key])
                    waiting[key].update(one, tags=body["tags"])
                for key in list(waiting):
                    if key[0] == entry["name"] and key not in listed and not entry["error"]:
                        waiting.pop(key)["went"] = at
    return found


@pytest.mark.parametrize(
    ("query", "period", "keep"),
    [
        ("", {}, None),
        ("hours=12", {"start": NOW - DAY / 2}, None),
        ("end_date=2026-04-01", {"end": end_of("2026-04-01")}, None),
        ("end_date=2026-03-20T14:00:00%2B02:00", {"end": START + 19 * DAY}, None),
        ("end_date=2030-01-01", {}, None),
        (
            "start_date=2026-04-22&end_date=2026-04-25",
            {"start": end_of("2026-04-21") + timedelta.resolution, "end": end_of("2026-04-25")},
            None,
        ),
        (
            "end_date=2026-04-25&status=stale&status=security&tag=prod&tag=db&tag=-eu",
            {"end": end_of("2026-04-25")},
            lambda row: row["status"] in ("stale", "security") and row["tags"] and "eu" not in row["tags"],
        ),
        (
            "hostname=HOST-007&hostname=host-1?0&status=-ok",
            {},
            lambda row: (
                (row["hostname"] == "Host-007" or fnmatch(row["hostname"], "Host-1?0"))
                and row["status"] != "ok"
            ),
        ),
    ],
)
def test_machine_status(fleet, query, period, keep):
    expected = list(filter(keep, statuses(**period)))
    assert expected
    assert run(fleet, "machine_status", f"{query}&fields=-machine_id,-report_id") == expected


@pytest.mark.parametrize(
    ("query", "keep"),
    [
        ("", None),
        ("name=LIB*&name=-libc?", lambda one: one["name"] in ("libssl3", "lib_x", "libax")),
        ("name=lib_x&name=nginx", lambda one: one["name"] in ("lib_x", "Nginx")),
        ("type=security&priority=-high", lambda one: one["priority"] == "critical"),
        ("checker=npm&tag=prod", lambda one: one["checker"] == "npm" and "prod" in one["tags"]),
        ("older_than_days=7", lambda one: NOW - one["came"] > 7 * DAY),
    ],
)
def test_pending_updates(fleet, query, keep):
    fields = ["hostname", "checker", "name", "current_version", "new_version", "type", "priority"]
    expected = [
        {name: one[name] for name in fields} | {"first_seen_at": iso(one["came"])}
        for one in filter(keep, waits())
        if not one["went"]
    ]
    expected.sort(key=lambda row: (row["hostname"], row["checker"], row["name"]))
    assert expected
    assert run(fleet, "pending_updates", f"{query}&fields=-source,-phasing") == expected


@pytest.mark.parametrize(
    ("query", "start", "end", "keep"),
    [
        ("", START, NOW, None),
        ("days=14&tag=prod", NOW - 14 * DAY, NOW, lambda one: "prod" in one["tags"]),
        (
            "start_date=2026-03-11T12:00&end_date=2026-03-31&checker=apt",
            START + 10 * DAY,
            end_of("2026-03-31"),
            lambda one: one["checker"] == "apt",
        ),
    ],
)
def test_time_to_patch(fleet, query, start, end, keep):
    patched, waiting = defaultdict(list), defaultdict(list)
    for one in filter(keep, waits()):
        if one["went"] and start <= one["went"] <= end:
            patched[one["priority"]].append((one["went"] - one["came"]) / DAY)
        elif one["came"] <= end and not (one["went"] and one["went"] <= end):
            waiting[one["priority"]].append((end - one["came"]) / DAY)
    expected = [
        {
            "priority": priority,
            "count": len(patched[priority]),
            "median_days": statistics.median(patched[priority]),
            "p90_days": statistics.quantiles(patched[priority], n=10, method="inclusive")[-1],
            "open_count": len(waiting[priority]),
            "open_median_days": statistics.median(waiting[priority]),
            "open_oldest_days": max(waiting[priority]),
        }
        for priority in PRIORITIES
    ]
    found = run(fleet, "time_to_patch", f"{query}&fields=-on_time_share")
    assert found == [pytest.approx(row, abs=0.00501) for row in expected]


@pytest.mark.parametrize(
    ("query", "first", "count", "tag"),
    [
        ("", "2026-04-01", 30, None),
        ("days=63", "2026-02-27", 63, None),
        ("start_date=2026-03-15&end_date=2026-03-21&tag=eu", "2026-03-15", 7, "eu"),
    ],
)
def test_status_trend(fleet, query, first, count, tag):
    expected = []
    for day in (str(date.fromisoformat(first) + number * DAY) for number in range(count)):
        counted = Counter(
            "check_failed" if row["status"] == "ok" and row["check_failed"] else row["status"]
            for row in statuses(end=min(end_of(day), NOW))
            if not tag or tag in row["tags"]
        )
        names = ("security", "stale", "check_failed", "updates", "ok")
        expected.append({"day": day, "cloned": 0} | {name: counted[name] for name in names})
    assert all(any(row[name] for row in expected) for name in names)
    assert run(fleet, "status_trend", query) == expected
