"""Inventories and advisories on their way from anyone's checker to a receiver."""

import json
import os
import platform

import pytest

from agent.checking.size import within_limits
from protocol import Report
from server_stub.ingest.parsing import parse_report
from tests.lab.fleet import checker, update
from tests.lab.tools import free_port
from tests.lab.web import Reply, WebServer

INVENTORY = [{"ecosystem": "npm", "sources": ["/srv/app"], "packages": "a\t1\nb\t2"}]


def test_the_report_names_the_system(host):
    host.finds()
    system, release = host.report()["system"], platform.freedesktop_os_release()
    assert (system["id"], system["version_id"]) == (release["ID"], release["VERSION_ID"])
    assert system["kernel"] == os.uname().release


def test_a_program_and_a_plugin_give_the_same_and_the_setting_turns_inventories_off(host):
    fields = {"source_package": "s", "new_source_version": "3", "advisories": ["CVE-2026-1"]}
    host.finds({"name": "a", **fields}, inventory=INVENTORY, not_inventoried=["/opt (why)"])
    host.plugin(
        "plugin",
        f"result = Result(not_inventoried=['/opt (why)'])\nresult.add('a', '1', '2', **{fields})\n"
        "result.add_inventory('npm', [Package('b', '2'), Package('a', '1')], source='/srv/app')\n"
        "result.notes.append(f'wanted: {self.context.inventory}')\nreturn result",
    )
    for entry in host.report()["checkers"]:
        assert (entry["inventory"], entry["not_inventoried"]) == (INVENTORY, ["/opt (why)"])
        assert entry["updates"][0].items() >= fields.items()
    entries = host.report(config="inventory = false")["entries"]
    assert "wanted: False" in entries["plugin"]["summary"]
    for entry in entries.values():
        assert not {"inventory", "not_inventoried"} & entry.keys()
        assert entry["updates"][0]["advisories"] == ["CVE-2026-1"]


def test_a_strangers_inventory_is_sorted_and_loses_logins_and_control_characters(host):
    lines = f"z\t1\r\n\r\na\thttps://me:secret@host/a.tgz\r\n\x1b[2Jb\t1\r\nz\t1\r\n{'c' * 999}\t1\r\n"
    system = {"id": "\x1bx"}
    host.finds(inventory=[{"ecosystem": "go", "sources": ["b\n", "a"], "system": system, "packages": lines}])
    assert host.report()["entries"]["demo"]["inventory"] == [
        {
            "ecosystem": "go",
            "sources": ["a", "b\\n"],
            "system": {"id": "\\x1bx"},
            "packages": f"\\x1b[2Jb\t1\na\thttps://***@host/a.tgz\n{'c' * 255}\t1\nz\t1",
        }
    ]


@pytest.mark.parametrize("wrong", [[{"ecosystem": "npm", "packages": ["a"]}], "a 1", 7])
def test_a_malformed_inventory_is_left_out_with_a_word_and_the_updates_stay(host, wrong):
    host.finds("a", inventory=wrong)
    host.plugin("plugin", f"result = Result(inventory={wrong!r})\nresult.add('a', '1', '2')\nreturn result")
    report = host.report()
    assert (report["total_updates"], report["exit"]) == (2, 0)
    for entry in report["checkers"]:
        assert "inventory" not in entry
        assert "malformed" in entry["summary"] and "malformed" in entry["not_inventoried"][0]


def fitted(*entries):
    """As the receiver's own parser takes it."""
    fields = {"hostname": "h", "timestamp": "2026-01-01T00:00:00Z", "has_security": False}
    total = sum(len(entry["updates"]) for entry in entries)
    report = within_limits(Report.model_validate({**fields, "total_updates": total, "checkers": [*entries]}))
    ids = {"run_id": "0" * 16, "previous_run_id": "0" * 16}
    body = report.model_copy(update=ids).model_dump_json(exclude_none=True).encode()
    assert len(body) <= 8 * 1024 * 1024
    return parse_report(body).checkers


@pytest.mark.parametrize(
    "inventory",
    [
        [{"ecosystem": "npm", "sources": ["/huge"], "packages": "é\t1\n" * 1_500_000}, *INVENTORY],
        [{"ecosystem": "npm", "sources": [str(n)], "packages": ""} for n in range(56_000)],
        [{"ecosystem": "npm", "sources": [""] * 700_000, "packages": ""}, *INVENTORY],
    ],
    ids=["bytes", "containers", "values"],
)
def test_the_largest_inventory_gives_way_first_and_says_so(inventory):
    entry = checker(update("a") | {"advisories": ["CVE-2026-1"]})
    large, small = fitted(entry | {"inventory": inventory}, entry | {"inventory": INVENTORY})
    assert 0 < len(large.inventory) < len(inventory) and large.updates[0].advisories and not large.error
    assert "inventory left out" in large.summary and "too large" in large.not_inventoried[0]
    assert (len(small.inventory), small.not_inventoried, small.summary) == (1, None, entry["summary"])


SYSTEM = [{"ecosystem": "deb", "packages": "".join(f"package-{n}\t1.0-1\n" for n in range(3000))}]


@pytest.mark.parametrize("name", ["npm", "our-apps"])
def test_many_checkouts_never_cost_the_system_its_inventory_and_each_loss_is_named(name):
    places = [f"/srv/checkout-{number}" for number in range(1300)]
    inventory = [{"ecosystem": "npm", "sources": [place], "packages": "a\t1.0.0\n" * 800} for place in places]
    many = checker() | {"name": name, "inventory": inventory, "found": places}
    projects, system = fitted(many, checker() | {"inventory": SYSTEM})
    assert [one.packages for one in system.inventory] == [
        SYSTEM[0]["packages"]
    ] and not system.not_inventoried
    kept = [one.sources[0] for one in projects.inventory]
    why = " (npm packages left out: the report would be too large)"
    assert len(kept) > 600 and projects.found == kept
    assert sorted(projects.not_inventoried) == sorted(place + why for place in places if place not in kept)


def test_the_systems_checker_comes_first_in_a_report(host):
    host.finds(name="npm", inventory=INVENTORY)
    host.finds(name="zypper", inventory=[{"ecosystem": "rpm", "packages": "a\t1"}])
    assert list(host.report()["entries"]) == ["zypper", "npm"]


def test_the_system_is_kept_when_it_is_the_largest_and_when_advisories_must_go():
    ids = [str(n) for n in range(800)]
    apt = checker(*(update(f"p{n}") | {"advisories": ids} for n in range(900))) | {"inventory": SYSTEM}
    system, other = fitted(apt, checker() | {"name": "other", "inventory": INVENTORY})
    assert len(system.inventory) == 1 and not system.updates[0].advisories
    assert other.inventory is None and other.not_inventoried[0].startswith("/srv/app (npm packages")


def test_lacking_places_become_a_count_only_when_their_names_do_not_fit():
    lacking = [f"/srv/{number:0200} (why)" for number in range(50_000)]
    [entry] = fitted(checker() | {"inventory": SYSTEM, "not_inventoried": lacking})
    assert entry.not_inventoried == [*lacking[:100], "49900 more (too many to name)"] and entry.inventory


def test_then_the_advisories_give_way_and_no_update():
    ids = [str(n) for n in range(800)]
    updates = (update(f"p{n}") | {"advisories": ids, "source_package": "s"} for n in range(900))
    [entry] = fitted(checker(*updates) | {"inventory": INVENTORY})
    assert (entry.inventory, entry.error, len(entry.updates)) == (None, None, 900)
    assert {(each.advisories, each.source_package) for each in entry.updates} == {(None, "s")}
    assert "advisories left out" in entry.summary


def test_the_outbox_keeps_an_inventory_once_and_sends_it_with_each_report(host):
    def run(url):
        return host.run(
            "run", config='[server]\nretry_for = "0s"', UPDATE_AGENT_URL=url, UPDATE_AGENT_TOKEN="t"
        )

    def kept():
        files = list((host.outbox / "inventories").iterdir())
        for file in files:
            os.utime(file, (0, 0))
        return len(files)

    inventories = [[{**INVENTORY[0], "packages": f"package\t{version}"}] for version in (1, 1, 2, 3, 3)]
    dead = f"http://127.0.0.1:{free_port()}"
    for inventory, files in zip(inventories, (1, 1, 2), strict=False):
        host.finds(inventory=inventory)
        assert (run(dead).returncode, kept()) == (3, files)
    assert not any("package" in path.read_text() for path in host.waiting())
    host.finds(inventory=inventories[-1])
    with WebServer(lambda _: Reply(201, {"status": "ok", "report_id": 1, "machine_id": 1})) as server:
        assert [run(server.url).returncode for _ in range(2)] == [0, 0]
    assert [
        json.loads(request.body)["checkers"][0]["inventory"] for request in server.requests
    ] == inventories
    assert kept() == 1


def test_a_checker_may_still_be_named_inventory(host):
    host.finds("a", name="inventory")
    for config in '[inventory]\ntimeout = "9s"', "inventory = false":
        assert host.report(config=config)["total_updates"] == 1
