from datetime import timedelta
from itertools import product

from protocol import status_of
from server_stub.store.settings import Settings, save_settings
from tests.lab.fleet import START, checker, iso, update

FIX = update("openssl", type="security")


def hostnames(fleet, query):
    return [machine["hostname"] for machine in fleet.machines(query)]


def test_the_list_has_the_designed_shape(fleet):
    assert fleet.get("/api/v1/machines") == {"items": [], "page": {"number": 0, "size": 100, "total": 0}}
    fleet.send(checker(FIX, update()), tags=["prod", "eu"])
    machine = {
        "id": 1,
        "hostname": "web-01",
        "status": "security",
        "total_updates": 2,
        "has_security": True,
        "check_failed": False,
        "tags": ["prod", "eu"],
        "last_report_at": iso(START),
        "checked_at": iso(START),
        "cloned": False,
        "exploited": False,
    }
    assert fleet.machines() == [machine]
    assert fleet.get("/api/v1/machines/1") == {**machine, "report": fleet.get("/api/v1/reports/1")}
    assert fleet.machines()[0]["has_security"] is True


def test_status_follows_the_rule_up_to_25_hours_of_silence(fleet):
    for has_security, total in product([False, True], [0, 1]):
        fleet.send(hostname=f"{has_security}-{total}", has_security=has_security, total_updates=total)
    for age in timedelta(0), timedelta(hours=25, microseconds=-1), timedelta(hours=25):
        fleet.now = START + age
        for machine in fleet.machines():
            facts = {name: machine[name] for name in ("has_security", "total_updates")}
            assert machine["status"] == status_of(**facts, age=age)
    assert len(fleet.machines("status=stale")) == 4


def test_a_changed_stale_after_counts_at_once(fleet):
    fleet.send()
    fleet.wait(hours=2)
    fleet.change(save_settings, Settings(stale_after=timedelta(hours=1)))
    assert hostnames(fleet, "status=stale") == ["web-01"]


def test_check_failed_lasts_until_a_clean_check(fleet):
    for error, failed in ("no lists", True), ("no lists", True), (None, False):
        fleet.send(checker(), checker(name="npm", error=error))
        assert [(one["status"], one["check_failed"]) for one in fleet.machines()] == [("ok", failed)]


def test_a_wrong_clock_pins_no_status(fleet):
    fleet.send(checker(FIX), timestamp=START + timedelta(days=999))
    fleet.wait(hours=25)
    assert hostnames(fleet, "status=stale") == ["web-01"]
    fleet.send(timestamp=START - timedelta(days=999))
    assert hostnames(fleet, "status=ok") == ["web-01"]


def test_history_dates_lie_between_the_report_before_and_the_arrival(fleet):
    for hours in -5, -3, -4, 7:
        fleet.send(timestamp=START + timedelta(hours=hours))
    history = fleet.get("/api/v1/machines/1/reports")["items"]
    assert [(entry["id"], entry["dated_at"]) for entry in history] == [
        (number, iso(START + timedelta(hours=hours))) for number, hours in [(4, 0), (3, -3), (2, -3), (1, -5)]
    ]


def test_filters(fleet):
    fleet.send(checker(FIX), hostname="Web_1", tags=["old"])
    fleet.send(checker(FIX), hostname="Web_1", tags=["prod"])
    fleet.send(checker(update()), hostname="web-2", tags=["prod", "eu"])
    fleet.send(hostname="Ärzte")
    for query, expected in {
        "status=&tag=&q=&sort=": ["web-2", "Web_1", "Ärzte"],
        "status=security&status=ok": ["Web_1", "Ärzte"],
        "tag=prod&tag=eu": ["web-2", "Web_1"],
        "tag=prod&status=updates": ["web-2"],
        "tag=old": [],
        "q=B_": ["Web_1"],
        "q=%25": [],
        "q=ärz": ["Ärzte"],
    }.items():
        assert hostnames(fleet, query) == expected, query
        assert fleet.get(f"/api/v1/machines?{query}")["page"]["total"] == len(expected)


def test_sorting_and_paging(fleet):
    fleet.send(hostname="d")
    fleet.wait(days=2)
    fleet.send(hostname="a")
    fleet.send(checker(update()), hostname="B")
    fleet.send(checker(error="blind"), hostname="c")
    fleet.send(checker(FIX), hostname="e")
    for query, expected in {
        "": "aBcde",
        "sort=hostname,desc": "edcBa",
        "sort=status": "edcBa",
        "sort=total_updates,DESC&sort=id,desc": "eBcad",
        "sort=last_report_at&size=2&page=1": "Bc",
        "size=1000&page=2147483647": "",
    }.items():
        assert "".join(hostnames(fleet, query)) == expected, query
    assert fleet.get("/api/v1/machines?size=2&page=2")["page"] == {"number": 2, "size": 2, "total": 5}


def test_a_bad_parameter_is_named(fleet):
    for query in "size=1001", "size=0", "page=-1", f"page={10**30}", "status=red", "sort=x", "sort=id,up":
        answer = fleet.ask(f"/api/v1/machines?{query}")
        assert (answer.status_code, list(answer.json()["errors"])) == (422, [query.partition("=")[0]])


def test_an_unknown_id_is_404_and_an_impossible_one_422(fleet):
    for path in "machines/{}", "machines/{}/reports", "reports/{}":
        answers = [fleet.ask("/api/v1/" + path.format(number)) for number in (1, 2**63 - 1, 2**63, "x")]
        assert [answer.status_code for answer in answers] == [404, 404, 422, 422]
