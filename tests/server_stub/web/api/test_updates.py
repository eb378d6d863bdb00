import pytest

from tests.lab.fleet import checker, update
from tests.lab.pages import Visitor


@pytest.fixture
def fleet(fleet):
    ssl = {"name": "libssl3", "type": "security"}
    fleet.send(checker(update(current="3.0.1", **ssl), update("curl")), hostname="b")
    fleet.send(checker(update(current="3.0.2", **ssl), update("curl"), error="partial"), hostname="a")
    fleet.send(checker(update("curl"), update("vim")), hostname="c")
    return fleet


def names(fleet, query):
    return [item["name"] for item in fleet.get(f"/api/v1/updates?{query}")["items"]]


def test_a_package_comes_with_its_machines(fleet):
    shared = {"status": "security", "cloned": False, "new_version": "1.1"}
    assert fleet.get("/api/v1/updates?name=libssl3") == {
        "items": [
            {
                "name": "libssl3",
                "checker": "apt",
                "type": "security",
                "priority": "normal",
                "machine_count": 2,
                "machines": [
                    {"id": 2, "hostname": "a", "check_failed": True, "current_version": "3.0.2", **shared},
                    {"id": 1, "hostname": "b", "check_failed": False, "current_version": "3.0.1", **shared},
                ],
            }
        ],
        "page": {"number": 0, "size": 100, "total": 1},
    }


def test_it_filters_sorts_and_pages_like_every_list(fleet):
    for query, expected in {
        "name=&type=": ["libssl3", "curl", "vim"],
        "type=regular": ["curl", "vim"],
        "type=-regular": ["libssl3"],
        "name=vim&name=CURL": ["curl", "vim"],
        "name=*ssl?": ["libssl3"],
        "name=-l*&name=-vim": ["curl"],
        "name=ssl&name=[c]url": [],
        "sort=machine_count": ["vim", "libssl3", "curl"],
        "size=2&page=1&fields=name": ["vim"],
    }.items():
        assert names(fleet, query) == expected, query
    assert list(fleet.ask("/api/v1/updates?type=urgent").json()["errors"]) == ["type"]


def test_the_count_is_whole_when_the_machines_are_cut(fleet, monkeypatch):
    [curl] = fleet.get("/api/v1/updates?name=curl&machines=1")["items"]
    assert (curl["machine_count"], len(curl["machines"])) == (3, 1)
    monkeypatch.setattr("server_stub.web.api.updates._MOST_MACHINES", 5)
    assert list(fleet.ask("/api/v1/updates").json()["errors"]) == ["machines"]


def test_a_patched_machine_leaves_at_once_and_a_blind_one_stays(fleet):
    assert names(fleet, "type=security")
    fleet.send(hostname="b")
    fleet.send(checker(error="no mirror"), hostname="a")
    [ssl] = fleet.get("/api/v1/updates?type=security")["items"]
    assert [machine["hostname"] for machine in ssl["machines"]] == ["a"]


def test_a_host_with_countless_versions_spoils_the_list_for_no_other(fleet, monkeypatch):
    monkeypatch.setattr("server_stub.web.api.updates._MOST_MACHINES", 10)
    monkeypatch.setattr("server_stub.web.api.updates._MOST_FURTHER", 120)
    for hostname in "0", "1":
        fleet.send(checker(*(update(current=str(number)) for number in range(150))), hostname=hostname)
    listed = [one["hostname"] for one in fleet.get("/api/v1/updates")["items"][1]["machines"]]
    assert listed == ["0"] * 100 + ["1"] * 22 + ["a", "b", "c"]


def test_a_packages_page_holds_only_so_much_text_and_every_machine(fleet):
    for hostname in "012":
        long = (update(source=f"/{number}", url="https://" + "x" * 1990) for number in range(100))
        fleet.send(checker(*long), hostname=hostname)
    names = Visitor(fleet, fleet.reader).names("/updates?name=curl")
    assert set(names) == set("012abc") and 200 < len(names) < 260
