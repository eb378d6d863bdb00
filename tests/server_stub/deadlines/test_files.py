"""A file in an auditor's hands, or in Ansible's."""

import csv
import io

import pytest

from tests.lab.deadlines import fix, send, set_aside
from tests.lab.flaws import rows, run
from tests.lab.fleet import checker, update

RUN = "/api/v1/queries/{}/run?{}"


def table(answer):
    return list(csv.reader(io.StringIO(answer.content.decode("utf-8-sig"))))


def test_even_an_empty_overdue_list_names_its_time_its_filters_and_what_it_left_out(fleet):
    send(fleet, fix("nghttp2"), fix("openssl"), tags=["prod"])
    set_aside(fleet, package="nghttp2", days=60)
    fleet.wait(days=8)
    [heading] = table(fleet.ask(RUN.format("overdue", "tag=prod&format=csv")))
    for words in "as of 2026-03-09T12:00:00Z", "tag=prod", "1 accepted", "unseen on 1 machine":
        assert words in heading[-1]
    fleet.wait(days=30)
    heading, row = table(fleet.ask(RUN.format("overdue", "format=csv")))
    assert len(heading) == len(row) and dict(zip(heading, row, strict=True))["package"] == "openssl"
    assert table(fleet.ask(RUN.format("overdue", "format=csv&fields=package"))) == [["package"], ["openssl"]]


def test_a_file_about_the_past_names_that_time(fleet):
    fleet.send(tags=["prod"])
    fleet.wait(days=9)
    asked = "end_date=2026-03-02&tag=prod&tag=-lab&format="
    answer = fleet.ask(RUN.format("machine_status", asked + "csv&about=true"))
    assert "as of 2026-03-02T23:59:59Z" in table(answer)[0][-1]
    assert "end_date_2026-03-02-tag_prod-tag_not-lab" in answer.headers["Content-Disposition"]
    assert "As of 2026-03-02T23:59:59Z" in fleet.ask(RUN.format("machine_status", asked + "html")).text


def test_a_year_of_security_fixes_has_no_warning_about_other_updates(fleet):
    assert "Other updates are kept for 90d" in run(fleet, "patched", days=365)["warnings"][0]
    for only in {"security": "true"}, {"on_time": "false"}:
        assert "warnings" not in run(fleet, "patched", days=365, **only)
        assert "Security fixes are kept for 400d" in run(fleet, "patched", days=401, **only)["warnings"][0]


def test_a_failed_check_never_reads_plain_ok(fleet, command):
    fleet.send(checker(error="No mirror."))
    asked = "fields=hostname,status&format="
    assert table(fleet.ask(RUN.format("machine_status", asked + "csv")))[1] == ["web-01", "check_failed"]
    assert "<td>check_failed</td>" in fleet.ask(RUN.format("machine_status", asked + "html")).text
    whole = table(fleet.ask(RUN.format("machine_status", "about=true&format=csv")))
    assert whole[1][:2] == ["web-01", "check_failed"]
    assert '"check_failed"' in command("query machine_status end_date=2026-03-01 fields=status --format json")


def test_a_mistyped_tag_gets_a_warning_with_the_nearest(fleet):
    fleet.send(tags=["prod", "web"])
    for key in "overdue", "patched", "machine_status":
        assert (
            run(fleet, key, tag="Prd")["warnings"][0]
            == "No machine has the tag 'Prd' now. The nearest is 'prod'."
        )
    assert "warnings" not in run(fleet, "machine_status", tag=["prod", "-web"])


def test_one_day_has_its_stale_machines_and_a_longer_period_says_that_it_lacks_them(fleet):
    fleet.send(hostname="silent")
    fleet.wait(days=5)
    fleet.send()
    found = rows(fleet, "machine_status", "hostname status", start_date="2026-03-06", end_date="2026-03-06")
    assert found == [("silent", "stale"), ("web-01", "ok")]
    longer = run(fleet, "machine_status", start_date="2026-03-05", end_date="2026-03-06")
    assert len(longer["items"]) == 1 and "1 machine without a report" in longer["warnings"][0]


PATTERNS = [
    "*",
    "all",
    "-oProxyCommand=x",
    "!db",
    "~.*",
    "a,b",
    "a:b",
    "a&b",
    "@file",
    "web[0:9]",
    "a b",
    "u@h",
]


def test_hosts_are_listed_once_each_and_none_that_is_a_pattern_or_an_option(fleet, command):
    for name in "web-02", "db_1.example.com", "allen", *PATTERNS:
        fleet.send(checker(update(), update("vim")), hostname=name)
    answer = fleet.ask(RUN.format("pending_updates", "format=hosts&fields=name"))
    assert (
        answer.text == command("query pending_updates --format hosts") == "allen\ndb_1.example.com\nweb-02\n"
    )
    assert answer.headers["Content-Type"].startswith("text/plain")
    assert "'-oProxyCommand=x'" in answer.headers["Update-Receiver-Warnings"]


@pytest.mark.parametrize("key", ["patch_first", "status_trend"])
def test_a_query_without_hostnames_has_no_list_of_hosts(fleet, command, key):
    assert fleet.ask(RUN.format(key, "format=hosts")).status_code == 422
    assert "no field hostname" in command(f"query {key} --format hosts", 2)
