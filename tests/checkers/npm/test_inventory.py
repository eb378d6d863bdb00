"""What a receiver is told beside the updates: advisory ids, and every package of every tree."""

import pytest

from tests.lab.npm import Registry, put, write_package


def by_source(result):
    assert {inventory.ecosystem for inventory in result.inventory} <= {"npm"}
    return {source: one.packages.split("\n") for one in result.inventory for source in one.sources}


def test_an_update_names_what_it_cures_and_one_without_a_fix_what_it_has(host, registry):
    host.project({"a": "1.0.0", "b": "1.0.0", "c": "1.0.0"})
    for name in "abc":
        registry.publish(name, "1.0.0", "1.1.0")
    for name, affected in ("a", "<1.1.0"), ("a", "1.0.0"), ("a", "*"), ("b", "*"):
        registry.advise(name, affected)
    found = {update.name: update.advisories for update in host.check().updates}
    assert found == {"a": ["GHSA-1", "GHSA-2"], "b": ["GHSA-4"], "c": None}


@pytest.mark.parametrize(("fixing", "advisories"), [("1.2.0", ["GHSA-1"]), ("2.0.0", None)])
def test_a_parent_names_the_advisory_only_if_its_listed_version_brings_the_fix(
    host, registry, fixing, advisories
):
    host.project({}, dependencies={"parent": "^1.0.0"})
    put(host.app, "parent", "1.0.0", dependencies={"child": "1.0.0"})
    put(host.app, "child", "1.0.0")
    registry.publish("parent", "1.0.0", "1.1.0", dependencies={"child": "1.0.0"})
    registry.publish("parent", fixing, dependencies={"child": "1.0.1"})
    registry.publish("child", "1.0.0", "1.0.1")
    registry.advise("child", "1.0.0")
    found = {update.name: update.advisories for update in host.check().updates}
    assert found == {"child": ["GHSA-1"], "parent": advisories}


def test_the_whole_tree_is_listed_under_the_sources_of_its_updates(host, registry):
    wanted = {"a": "*", "alias": "npm:real@1", "git": "github:x/y", "@corp/b": "*", "linked": "file:../lib"}
    put(put(host.app, "a", "1.0.0", dependencies={"deep": "*"}), "deep", "2.0.0")
    put(host.app, "real", "1.0.0", key="alias")
    put(host.app, "git", "3.0.0")
    put(host.app, "@corp/b", "1.0.0")
    put(write_package(host.folder / "lib", name="linked", version="1.0.0"), "unseen", "1.0.0")
    (host.app / "node_modules/linked").symlink_to(host.folder / "lib")
    write_package(host.app / "web", name="web", version="0.1.0")
    put(put(host.prefix / "lib", "tool", "1.0.0", dependencies={"deep": "*"}), "deep", "2.0.0")
    for name in "a", "real", "tool", "deep":
        registry.publish(name, "1.0.0", "1.1.0", "2.0.0", "2.0.1")
    registry.advise("deep", "2.0.0")
    with Registry() as private:
        private.publish("@corp/b", "1.0.0")
        host.project({}, f"@corp:registry={private.url}", dependencies=wanted, workspaces=["web"])
        result = host.check()
        assert host.check().inventory == result.inventory
    found = by_source(result)
    [tools] = (source for source, lines in found.items() if lines == ["tool\t1.0.0"])
    assert found == {
        str(host.app): [
            "@corp/b\t1.0.0\t\t\tforeign",
            "a\t1.0.0",
            "deep\t2.0.0",
            "git\t3.0.0\t\t\tforeign",
            "linked\t\t\t\tforeign",
            "web\t0.1.0\t\t\tforeign",
        ],
        f"{host.app} (as alias)": ["real\t1.0.0"],
        tools: ["tool\t1.0.0"],
        f"{tools} (inside tool)": ["deep\t2.0.0"],
    }
    assert len(result.updates) == 5
    assert all(
        f"{update.name}\t{update.current_version}" in found[update.source] for update in result.updates
    )
    assert result.not_inventoried == [f"{host.folder / 'lib'} (linked from {host.app})"]


def test_a_tree_that_cannot_be_read_by_its_nature_is_named(host):
    host.project({})
    (host.app / ".pnp.cjs").touch()
    result = host.check()
    assert (result.inventory, result.not_inventoried) == ([], [f"{host.app} (Yarn Plug'n'Play)"])
