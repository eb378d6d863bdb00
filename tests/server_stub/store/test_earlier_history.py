"""A history that the last release wrote gives true deadlines and proof after the upgrade."""

import json
import subprocess
import sys
from contextlib import closing
from datetime import timedelta

import pytest

from server_stub.findings.job import catch_up
from server_stub.store.schema import open_database
from tests.lab.deadlines import day, fix
from tests.lab.flaws import DEBIAN, apt, rows
from tests.lab.fleet import START, Fleet, checker, report, update
from tests.lab.systemd_software import LAST_RELEASE, released_source

pytestmark = pytest.mark.system

WRITE = """
import json, sys
from server_stub.store.schema import open_database
from tests.lab.fleet import Fleet

with Fleet(open_database(sys.argv[1], create=True)) as fleet:
    for reports in json.load(sys.stdin):
        for one in reports:
            assert fleet.post(one).status_code == 201
        fleet.wait(days=20)
    print(fleet.reader)
"""
PENDING, OLD, NEW = apt(fix("curl")), *(apt(installed=[("libcurl", one, "curl")]) for one in ("1-1", "2-1"))
REBOOT = checker(update("kernel", "6.1", "6.2", type="security", source="libcurl"), name="restart")
HISTORIES = {  # 20 days apart
    "waiting": [PENDING, checker(error="No answer."), apt(fix("curl", new="3-1"))],
    "stepped": [apt(fix("curl", f"{number}-1", f"{number + 1}-1")) for number in (1, 2, 3)],
    "regular-first": [apt(fix("curl", type="regular")), PENDING, apt(fix("curl", priority="critical"))],
    "board": [PENDING] * 3,
    "withdrawn": [PENDING, OLD, OLD],
    "back": [PENDING, OLD, PENDING],
    "back-and-patched": [PENDING, OLD, PENDING, NEW],
    "reboot-later": [PENDING, NEW, (NEW, REBOOT)],
}


def reports_of(step):
    for name, history in HISTORIES.items():
        for found in history[step : step + 1]:
            made = START.replace(year=1970) if (name, step) == ("board", 0) else START + timedelta(20 * step)
            checkers = found if isinstance(found, tuple) else [found]
            yield report(*checkers, hostname=name, timestamp=made, system=DEBIAN)


def test_deadlines_and_proof_follow_the_stored_reports(db):
    steps = json.dumps([list(reports_of(step)) for step in range(4)])
    command = sys.executable, "-c", WRITE, db
    reader = subprocess.check_output(command, cwd=released_source(LAST_RELEASE), input=steps, text=True)
    with closing(open_database(db)) as database:
        fleet = Fleet(database)
        fleet.reader, fleet.now = reader.strip(), START + timedelta(61)
        catch_up(database, lambda: fleet.now)
        with fleet.client:
            due, patched = (
                rows(fleet, "findings", "hostname due_at"),
                rows(fleet, "patched", "hostname fixed_at"),
            )
    assert {name: day(time) for name, time in due} == {
        "waiting": 30,
        "stepped": 70,
        "regular-first": 47,
        "board": 30,
        "back": 30,
        "reboot-later": 70,
    }
    assert [(name, day(time)) for name, time in patched] == [("back-and-patched", 60), ("reboot-later", 20)]
