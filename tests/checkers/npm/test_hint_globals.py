"""The hint for global packages, pasted with the real npm."""

import os

import pytest

from tests.lab.hints import paste, runnable
from tests.lab.npm import npm, put
from tests.lab.tools import need


@pytest.mark.system
def test_installing_the_same_version_again_repairs_a_dependency(host, registry):
    for name in ("inner", "packed"):
        registry.publish(name, "1.0.0")
    registry.publish("middle", "1.0.0", dependencies={"inner": "^1.0.0"})
    needs = {"middle": "^1.0.0", "packed": "^1.0.0"}
    registry.publish("tool", "1.0.0", dependencies=needs, bundle={"packed": "1.0.0"})
    npm(host.folder, "install", "-g", "tool")
    for name in ("inner", "packed"):
        registry.publish(name, "1.0.1")
        registry.advise(name, "<1.0.1", "critical")
    found = host.check()
    assert (found.by_name["inner"].type, found.by_name["inner"].priority) == ("security", "critical")
    host.paste(found.hint)
    left = host.check()
    assert (left.rows, left.hint) == ({("packed", "1.0.0", "none")}, None)


@pytest.mark.system
def test_a_withdrawn_tool_goes_back_a_major_waits_and_one_failure_stops_nothing(host, registry):
    registry.publish("evil", "1.0.0", "1.0.1")
    for name in ("broken", "major", "plain"):
        registry.publish(name, "1.0.0")
    npm(host.folder, "install", "-g", "evil", "broken", "major", "plain")
    registry.unpublish("evil", "1.0.1")
    registry.advise("evil", "1.0.1", "critical")
    for name, version in (("broken", "1.1.0"), ("major", "2.0.0"), ("plain", "1.1.0")):
        registry.publish(name, version)
    del registry.tarballs["/broken/-/1.1.0.tgz"]
    hint = host.check().hint
    assert hint.index("evil@1.0.0") < hint.index("broken@")
    paste(hint)
    assert host.check().rows == {("broken", "1.0.0", "1.1.0"), ("major", "1.0.0", "2.0.0")}


@pytest.mark.system
@pytest.mark.parametrize("had_it", [True, False], ids=["corepack", "new command"])
def test_a_command_stays_with_the_package_that_has_it(host, registry, had_it):
    programs = {"corepack": "corepack.js", "yarn": "yarn.js"}
    registry.publish("corepack", "0.34.0", bin=programs if had_it else {"corepack": "corepack.js"})
    registry.publish("yarn", "1.0.0", bin={"yarn": "yarn.js"})
    npm(host.folder, "install", "-g", "corepack")
    (host.prefix / "bin/yarn").unlink(missing_ok=True)  # as Node.js ships it
    npm(host.folder, "install", "-g", "yarn")
    registry.publish("corepack", "0.34.1", bin=programs)
    registry.publish("yarn", "1.1.0", bin={"yarn": "yarn.js"})
    hint = host.check().hint
    assert "corepack would take over the command yarn" in hint
    host.paste(hint)
    assert host.check().rows == {("corepack", "0.34.0", "0.34.1")}
    assert os.readlink(host.prefix / "bin/yarn") == "../lib/node_modules/yarn/yarn.js"


def test_what_a_package_of_the_system_installed_is_left_to_it(host, registry, monkeypatch):
    need("dpkg-query")
    for name in ("npm", "tool"):
        put(host.prefix / "lib", name, "1.0.0")
        registry.publish(name, "1.0.0", "1.1.0")
    database = host.folder / "dpkg"
    (database / "info").mkdir(parents=True)
    (database / "status").write_text("Package: nodejs\nStatus: install ok installed\nVersion: 1\n")
    (database / "info/nodejs.list").write_text(f"{host.prefix}/lib/node_modules/npm/package.json\n")
    monkeypatch.setenv("DPKG_ADMINDIR", str(database))
    monkeypatch.setattr("checkers.npm.inventory.claims._PACKAGED", str(host.prefix))
    hint = host.check().hint
    assert runnable(hint) == f"npm install -g --prefix {host.prefix} tool@1.1.0"
    assert "npm belongs to a package of the system" in hint


@pytest.mark.system
def test_a_global_folder_that_is_a_link_stays_one(host, registry):
    registry.publish("tool", "1.0.0")
    npm(host.folder, "install", "-g", "tool")
    registry.publish("tool", "1.1.0")
    link = host.prefix / "lib/node_modules"
    link.symlink_to(link.rename(host.prefix / "lib/moved"))
    host.paste(hint := host.check().hint)
    assert link.is_symlink() and f"{link} is a link" in hint
