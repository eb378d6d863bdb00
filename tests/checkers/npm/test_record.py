"""A found project's inventory is the same from npm's record as from its packages' own files."""

import json
import os
import shutil
import time
from datetime import timedelta

import pytest

from checkers import Deadline
from checkers.npm.inventory.projects import project_location
from checkers.npm.inventory.record import RECORD, recorded_packages
from tests.lab.npm import npm, put, write_package


def is_read(host):
    deadline = Deadline(timedelta(seconds=60))
    return recorded_packages(project_location(host.app, deadline), deadline) is not None


def inventory(host):
    result = host.checker().read_found(host.app, Deadline(timedelta(seconds=60)))
    return result.inventory, result.errors


def assert_as_without_the_record(host):
    found = inventory(host)
    (host.app / RECORD).write_text("{}")
    assert found[0] and found == inventory(host)


def record(host, **fields):
    row = {"version": "1.0.0", "resolved": f"{host.registry.address}a/-/a-1.0.0.tgz", **fields}
    time.sleep(0.02)  # past a tick of the file system's clock
    (host.app / RECORD).write_text(json.dumps({"packages": {"node_modules/a": row}}))


def rewrite_as_rsync_does(app):
    for path in put(app, "a", "0.9.0"), app / "node_modules/a/package.json":
        os.utime(path, (0, 0))


CHANGES = {
    "rewritten": rewrite_as_rsync_does,
    "added": lambda app: put(app, "@s/b", "2.0.0"),
    "nested": lambda app: put(app / "node_modules/a", "b", "2.0.0"),
    "linked": lambda app: (app / "node_modules/b").symlink_to(app / "node_modules/a"),
    "removed": lambda app: shutil.rmtree(app / "node_modules/a"),
}


@pytest.mark.parametrize("change", CHANGES)
def test_a_tree_that_changed_since_is_scanned(host, change):
    host.project({"a": "1.0.0"})
    record(host)
    assert is_read(host)
    CHANGES[change](host.app)
    assert not is_read(host)


@pytest.mark.parametrize(
    "fields",
    [{"resolved": "git+ssh://git.invalid/a/-/a.git"}, {"resolved": None}, {"version": 1}, {"name": "b"}],
)
def test_a_record_with_an_unusual_package_is_not_used(host, fields):
    host.project({"a": "1.0.0"})
    record(host, **fields)
    assert not is_read(host)


@pytest.mark.system
@pytest.mark.parametrize("more", [{}, {"other": "npm:b@1"}, {"packed": "1"}, {"own": "file:own"}])
def test_after_a_real_install(host, more):
    host.registry.publish("b", "1.0.0", "2.0.0")
    host.registry.publish("@s/a", "1.0.0", dependencies={"b": "1"})
    host.registry.publish("packed", "1.0.0", dependencies={"b": "1"}, bundle={"b": "1.0.0"})
    write_package(host.app / "own", name="own", version="1.0.0")
    npm(write_package(host.app, dependencies={"@s/a": "1", "b": "2", **more}), "install")
    time.sleep(0.02)
    os.utime(host.app / RECORD)  # so small a tree can be written within one tick
    assert is_read(host) == (not more)
    (host.app / ".npmrc").write_text("@s:registry=https://private.invalid/\n")
    assert_as_without_the_record(host)
