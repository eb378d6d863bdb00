from datetime import timedelta
from pathlib import Path

import pytest

from server_stub.problems import Invalid
from server_stub.queries.catalogue import catalogue
from server_stub.queries.definition import Parameter, Query
from server_stub.queries.run import plan
from tests.lab.fleet import START, checker, update

QUERIES = "/api/v1/queries"


def items(fleet, key, query=""):
    return fleet.get(f"{QUERIES}/{key}/run?{query}")["items"]


def test_the_catalogue_describes_each_query(fleet):
    listed = fleet.get(QUERIES)["items"]
    assert [one["key"] for one in listed] == [
        "machine_status",
        "exceptions",
        "findings",
        "overdue",
        "patch_first",
        "patched",
        "pending_updates",
        "status_trend",
        "time_to_patch",
        "installed",
        "vulnerability",
    ]
    for one in listed:
        assert fleet.get(f"{QUERIES}/{one['key']}") == one
        assert list(one) == ["key", "description", "parameters"]
        for parameter in one["parameters"]:
            assert list(parameter) == ["name", "description", "mandatory", "multi_valued"]
    assert [one["name"] for one in listed[0]["parameters"] if one["multi_valued"]] == [
        "hostname",
        "status",
        "tag",
    ]
    for path in "nothing", "nothing/run":
        answer = fleet.ask(f"{QUERIES}/{path}")
        assert answer.status_code == 404 and "machine_status" in answer.json()["message"]
    assert fleet.client.get(f"{QUERIES}/machine_status/run?format=csv").status_code == 401


def test_a_wrong_parameter_is_named_with_its_rule(fleet):
    for query, (name, rule) in {
        "colour=red": ("colour", "not a parameter of machine_status, which takes hours"),
        "hours=1&hours=2": ("hours", "only once"),
        "size=1&size=2": ("size", "only once"),
        "format=csv&format=html": ("format", "only once"),
        "hours=1&end_date=2026-03-01": ("hours", "cannot be combined"),
        "start_date=2026-03-01": ("start_date", "needs end_date"),
        "start_date=2026-03-02&end_date=2026-03-01": ("start_date", "not be after"),
        "format=csv&page=1": ("page", "holds every row"),
        "format=pdf": ("format", "csv"),
        "format=csv&sort=colour": ("sort", "hostname"),
        "format=html&fields=colour": ("fields", "hostname"),
        "status=red": ("status", "one of security"),
        f"tag={'x' * 300}": ("tag", "at most 255"),
        **{f"hours={bad}": ("hours", "whole number") for bad in ("0", "-1", "1.5", "²", "9" * 30)},
        **{
            f"end_date={bad}": ("end_date", "2026-03-01")
            for bad in ("01/03/2026", "2026-02-30", "1772366400")
        },
        **{f"end_date={bad}": ("end_date", "years") for bad in ("0001-01-01", "9999-12-31T23:59-10:00")},
    }.items():
        answer = fleet.ask(f"{QUERIES}/machine_status/run?{query}")
        assert answer.status_code == 422, query
        assert rule in answer.json()["errors"][name][0], query
    assert "1000 days" in fleet.ask(f"{QUERIES}/status_trend/run?days=1001").json()["errors"]["days"][0]


def test_a_mandatory_parameter_must_have_a_value():
    query = Query("of_one", "", [Parameter("name", "", mandatory=True)], rows=None)
    assert plan(query, [("name", "curl")]).values == {"name": "curl"}
    with pytest.raises(Invalid, match="name: is mandatory"):
        plan(query, [("name", "")])


def test_a_newer_version_keeps_the_clock_and_a_failed_check_resolves_nothing(fleet):
    for entry in checker(update(new="1.1")), checker(update(new="1.2")), checker(error="no lists"), checker():
        assert sum(row["count"] for row in items(fleet, "time_to_patch")) == 0
        fleet.send(entry)
        fleet.wait(days=2)
    [row] = items(fleet, "time_to_patch", "sort=median_days&size=1")
    assert (row["priority"], row["count"], row["median_days"], row["open_count"]) == ("normal", 1, 6, 0)


def test_a_backlog_counts_at_its_own_dates_and_leads_to_its_report(fleet):
    fleet.send(checker(update(type="security")), timestamp=START - timedelta(days=9))
    fleet.send(timestamp=START - timedelta(days=5))
    days = ["2026-02-19", "2026-02-20", "2026-02-22", "2026-02-24T13:00:00+01:00", "2026-03-01"]
    found = [items(fleet, "machine_status", f"end_date={day}&sort=status") for day in days]
    assert [[(row["status"], row["report_id"]) for row in rows] for rows in found] == [
        [],
        [("security", 1)],
        [("stale", 1)],
        [("ok", 2)],
        [("ok", 2)],  # today, staleness counts from the arrival, as in the machine list
    ]


def a_row_for_each_query(fleet):
    updates = (update(name, priority=name) for name in ("low", "critical", "normal", "high"))
    fleet.send(checker(update("patched")), hostname="other")
    fleet.send(checker(ignored=[update("ignored")]), hostname="other")
    fleet.send(checker(*updates, inventory=[{"ecosystem": "deb", "packages": "low\t1.0"}]))
    asked = {"vulnerability": "id=CVE-2026-1000", "installed": "name=low", "overdue": "within_days=7"}
    return {key: asked.get(key, "") for key in catalogue()}


def test_every_field_but_lists_and_reasons_sorts_and_priority_by_urgency(fleet):
    for key, asked in a_row_for_each_query(fleet).items():
        unsorted = {"tags", "cves", "reason", "credit", "out_of_reach"} if key != "vulnerability" else set()
        for name in set(items(fleet, key, asked)[0]) - unsorted:
            assert items(fleet, key, f"{asked}&sort={name},desc")
    for key in "pending_updates", "time_to_patch":
        rows = items(fleet, key, "sort=priority,desc")
        assert [row["priority"] for row in rows] == ["low", "normal", "high", "critical"]


def test_an_answer_that_may_lack_rows_says_so(fleet):
    fleet.send(hostname="well", tags=["well"])
    fleet.send(checker(error="no lists"))
    for key in "pending_updates", "time_to_patch":
        assert "missing for 1 machine" in fleet.get(f"{QUERIES}/{key}/run")["warnings"][0]
        assert "missing for 1 machine" in fleet.ask(f"{QUERIES}/{key}/run?format=html").text
        assert list(fleet.get(f"{QUERIES}/{key}/run?tag=well")) == ["items", "page"]
    for key in "machine_status", "status_trend", "time_to_patch":
        assert "kept for 90d" in fleet.get(f"{QUERIES}/{key}/run?end_date=2025-01-01")["warnings"][0]


def test_the_docs_name_every_query_parameter_and_field(fleet):
    folder = Path(__file__).parents[3] / "docs"
    docs = (folder / "queries.md").read_text() + (folder / "flaws.md").read_text()
    for key, asked in a_row_for_each_query(fleet).items():
        section = docs.partition(f"### {key}\n")[2].partition("\n#")[0]
        parameters = (parameter.name for parameter in catalogue()[key].parameters)
        for name in [*parameters, *items(fleet, key, asked)[0]]:
            assert f"`{name}`" in section, (key, name)


def test_no_odd_value_breaks_a_run(fleet):
    fleet.send(checker(update()))
    for key, query in catalogue().items():
        for name in "fields", "sort", *(parameter.name for parameter in query.parameters):
            for odd in "%00", "%ED%A0%80", "-", "%5C", "/%25'", "1970-01-01T00:00%2B14:00", "9998-12-31":
                assert fleet.ask(f"{QUERIES}/{key}/run?{name}={odd}").status_code in (200, 422), (
                    key,
                    name,
                    odd,
                )
