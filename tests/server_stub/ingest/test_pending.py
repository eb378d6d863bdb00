import pytest

from server_stub.store.tables import findings
from tests.lab.fleet import START, checker, update

A, B = "/var/www/a", "/var/www/b"


def one(*updates, **fields):
    return [checker(*updates, **fields)]


# The checkers of each day's report, then each row as (source, new version, first seen, resolved).
HISTORIES = {
    "resolved, and pending again": (
        [one(update()), one(update()), one(), one(update(new="1.2"))],
        [(None, "1.1", 0, 2), (None, "1.2", 3, None)],
    ),
    "a newer version keeps the clock": ([one(update()), one(update(new="2"))], [(None, "2", 0, None)]),
    "a partial upgrade keeps the clock": (
        [one(update(new="3")), one(update(current="2", new="3"))],
        [(None, "3", 0, None)],
    ),
    "another suite keeps the clock": (
        [one(update(source="bookworm-updates")), one(update(new="2", source="bookworm-security"))],
        [("bookworm-security", "2", 0, None)],
    ),
    "each site has its own clock": (
        [one(update(source=A)), one(update(source=B), update(source=A)), one(update(source=B))],
        [(A, "1.1", 0, 2), (B, "1.1", 1, None)],
    ),
    "a site does not inherit another's clock": (
        [one(update(source=A)), one(update(source=B))],
        [(A, "1.1", 0, 1), (B, "1.1", 1, None)],
    ),
    "two installed versions": (
        [one(update(current="1", new="3"), update(current="2", new="3")), one(update(current="2", new="4"))],
        [(None, "3", 0, 1), (None, "4", 0, None)],
    ),
    "exact duplicates": ([one(update(), update()) * 2, one()], [(None, "1.1", 0, 1)]),
    "a failed check adds but resolves nothing": (
        [one(update()), [checker(update("vim", new="9"), error="partial"), checker(name="npm")], one()],
        [(None, "1.1", 0, 2), (None, "9", 1, 2)],
    ),
    "another checker's failure holds nothing open": (
        [one(update()), [checker(), checker(name="npm", error="away")]],
        [(None, "1.1", 0, 1)],
    ),
    "a checker that was switched off": ([one(update()), one(name="npm")], [(None, "1.1", 0, 1)]),
    "nothing could be checked": (
        [one(update()), one(name="agent", error="no checker applies")],
        [(None, "1.1", 0, None)],
    ),
}


@pytest.mark.parametrize(("days", "expected"), HISTORIES.values(), ids=HISTORIES)
def test_rows_follow_the_reports(fleet, days, expected):
    for checkers in days:
        fleet.send(*checkers)
        fleet.wait(days=1)

    def day(time):
        return time and (time - START).days

    rows = fleet.rows(findings)
    assert [(r.source, r.new_version, day(r.first_seen_at), day(r.resolved_at)) for r in rows] == expected


def test_a_backlog_is_dated_by_its_own_times(fleet):
    fixed = fleet.wait(days=1)
    fleet.wait(days=9)
    fleet.send(checker(update()), timestamp=START)
    fleet.send(checker(), timestamp=fixed)
    assert [(row.first_seen_at, row.resolved_at) for row in fleet.rows(findings)] == [(START, fixed)]


def test_a_row_shows_the_latest_and_most_urgent_finding(fleet):
    fleet.send(checker(update()))
    fleet.send(checker(update(), update(type="security", priority="high")))
    assert [(row.type, row.priority) for row in fleet.rows(findings)] == [("security", "high")]
