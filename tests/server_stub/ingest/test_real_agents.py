"""Clones and ignored updates, from real agents to a real receiver."""

import json
import shutil

import pytest

from tests.lab.checking import run_agent
from tests.lab.fleet import update
from tests.lab.receiver import ReceiverProcess

FIX = update("openssl", type="security", priority="critical")
CONFIG = 'hostname = "web-01"\ncheckers = ["demo"]\n'
RULE = '[[ignore]]\nchecker = "demo"\nname = "openssl"\nuntil = 2099-01-31\nreason = "breaks the shop"\n'


@pytest.fixture
def receiver(system_test, db, tmp_path):
    with ReceiverProcess(tmp_path, db=db) as running:
        running.agent_env = {"UPDATE_AGENT_URL": running.url, "UPDATE_AGENT_TOKEN": running.token()}
        yield running


def run(receiver, disk, *updates, rule=""):
    program = disk / "checkers.d/demo"
    program.parent.mkdir(parents=True, exist_ok=True)
    program.write_text(f"#!/bin/sh\necho '{json.dumps({'summary': 'looked', 'updates': updates})}'\n")
    program.chmod(0o755)
    done = run_agent(disk, "run", config=CONFIG + rule, **receiver.agent_env)
    assert done.returncode == 0, done.stderr
    [machine] = receiver.machines()
    return machine["status"], machine["cloned"]


def query(receiver, key, parameters=""):
    return receiver.get(f"/api/v1/queries/{key}/run?{parameters}")["items"]


def test_a_restored_disk_is_no_clone_until_the_original_runs_too(receiver, tmp_path):
    original, copy = tmp_path / "original", tmp_path / "copy"
    run(receiver, original, FIX)
    shutil.copytree(original, copy)
    seen = [run(receiver, original, FIX), run(receiver, copy), run(receiver, copy)]
    assert seen == [("security", False), ("ok", False), ("ok", False)]
    run(receiver, original, FIX)
    assert run(receiver, copy) == ("ok", True)
    assert [row["name"] for row in query(receiver, "pending_updates")] == ["openssl"]
    assert not any(row["count"] for row in query(receiver, "time_to_patch"))


def test_a_rule_takes_the_colour_and_keeps_the_clock(receiver, tmp_path):
    run(receiver, tmp_path, FIX)
    [before] = query(receiver, "pending_updates")
    assert run(receiver, tmp_path, FIX, rule=RULE) == ("ok", False)
    rule = {"ignored_reason": "breaks the shop", "ignored_until": "2099-01-31"}
    assert query(receiver, "pending_updates", "ignored=true") == [before | rule]
    assert run(receiver, tmp_path, FIX) == ("security", False)
    assert query(receiver, "pending_updates") == [before]
    assert not any(row["count"] for row in query(receiver, "time_to_patch"))
