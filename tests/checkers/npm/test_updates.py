"""Which direct dependencies are listed, and with what version."""

import json
import os
import tracemalloc
from datetime import datetime, timezone

import pytest
from pydantic import ValidationError

from tests.lab.npm import put, write_package
from tests.lab.web import Reply


def test_wanted_comes_before_latest_and_beyond_the_range_is_low(host, registry):
    host.project({"a": "1.0.0", "b": "1.0.0", "c": "1.0.0"})
    registry.publish("a", "1.0.0", "1.9.0", "1.10.0", "2.0.0")
    registry.publish("b", "1.0.0", "2.0.0")
    registry.publish("c", "1.0.0")
    found = host.check()
    assert [(u.name, u.new_version, u.type, u.priority, u.source) for u in found.updates] == [
        ("a", "1.10.0", "regular", "normal", str(host.app)),
        ("b", "2.0.0", "regular", "low", str(host.app)),
    ]
    assert (found.errors, found.notes) == ([], ["3 packages in 1 project"])


def test_a_version_ahead_of_latest_is_never_downgraded(host, registry):
    host.project({"vue": "3.1.1"})
    registry.publish("vue", "3.1.1", "2.6.14")
    assert host.check().updates == []


def test_a_latest_that_needs_a_newer_node_is_named_and_not_offered(host, registry):
    host.project({"a": "4.0.0", "b": "5.0.0"})
    for name in "ab":
        registry.publish(name, "4.0.0", "4.1.11")
        registry.publish(name, "5.0.0", engines={"node": ">=999"})
    found = host.check()
    assert found.rows == {("a", "4.0.0", "4.1.11")}
    assert "held back by the Node.js or npm version: a" in found.notes


@pytest.mark.system
@pytest.mark.parametrize(
    ("installed", "wanted", "offered"),
    [("0.0.9", "*", "0.0.10"), ("0.0.10", "^0.0.10", None), ("1.0.0-pre0", "*", "1.0.0-pre1")],
)
def test_a_prerelease_tagged_latest_is_offered_only_to_a_prerelease(
    host, registry, installed, wanted, offered
):
    host.project({"a": installed}, dependencies={"a": wanted})
    registry.publish("a", "0.0.9", "0.0.10", "1.0.0-pre0", "1.0.0-pre1")
    found = host.check()
    assert [update.new_version for update in found.updates] == ([offered] if offered else [])
    if offered == "0.0.10":
        host.paste(found.hint)
        assert json.loads((host.app / "node_modules/a/package.json").read_text())["version"] == "0.0.10"
        assert json.loads((host.app / "package.json").read_text())["dependencies"] == {"a": "*"}


def test_an_alias_is_looked_up_by_its_real_name_and_range(host, registry):
    host.project({}, dependencies={"foo": "npm:abbrev@^1.1.0"})
    put(host.app, "abbrev", "1.1.0", key="foo")
    registry.publish("abbrev", "1.1.0", "1.1.1", "2.0.0")
    registry.publish("foo", "9.0.0")
    [update] = host.check().updates
    assert (update.name, update.new_version, update.source) == ("abbrev", "1.1.1", f"{host.app} (as foo)")


@pytest.mark.parametrize(
    ("spec", "why"),
    [
        ("user/repo#v1", "from git"),
        ("git+ssh://git@git.example/a.git", "from git"),
        ("https://files.example/a.tgz", "from a URL"),
        ("file:../a.tgz", "from a file"),
        ("jsr:@std/a", "not from a registry"),
    ],
)
def test_a_package_from_elsewhere_is_not_mistaken_for_its_namesake(host, registry, spec, why):
    host.project({"inner": "1.0.0"}, dependencies={"a": spec})
    put(host.app, "a", "1.0.0", dependencies={"inner": "^1.0.0"})
    registry.publish("a", "2.0.0")
    registry.advise("a", "*", "critical")
    found = host.check()
    assert (found.updates, found.errors, found.not_checked) == ([], [], [f"a ({why})"])
    assert registry.audited == {"inner"}


def test_npms_own_record_tells_a_git_package_behind_a_plain_range(host):
    host.project({"a": "1.0.0"})
    entry = {"version": "1.0.0", "resolved": "git+ssh://git@git.example/a.git#abc"}
    (host.app / "node_modules/.package-lock.json").write_text(
        json.dumps({"packages": {"node_modules/a": entry}})
    )
    assert host.check().not_checked == ["a (from git)"]


def test_what_is_on_disk_counts_and_not_the_lockfile(host, registry):
    host.project({"a": "1.0.0"})
    for name in ("package-lock.json", "node_modules/.package-lock.json"):
        (host.app / name).write_text(json.dumps({"packages": {"node_modules/a": {"version": "1.1.0"}}}))
    registry.publish("a", "1.0.0", "1.1.0")
    assert host.check().rows == {("a", "1.0.0", "1.1.0")}


def test_linked_private_and_unpublished_globals_are_not_checked(host, registry):
    lib = host.prefix / "lib"
    put(lib, "fine", "1.0.0")
    put(lib, "mine", "1.0.0", private=True)
    put(lib, "inhouse", "1.0.0")
    (lib / "node_modules/linked").symlink_to(
        write_package(host.folder / "src", name="linked", version="1.0.0")
    )
    (lib / "node_modules/dead").symlink_to("/nowhere/at/all")
    (lib / "node_modules/leftover").mkdir()
    for name in ("fine", "mine", "linked", "dead"):
        registry.publish(name, "2.0.0")
    found = host.check()
    assert (found.rows, found.errors) == ({("fine", "1.0.0", "2.0.0")}, [])
    assert found.by_name["fine"].priority == "normal"
    assert set(found.not_checked) == {
        "mine (private)",
        "linked (linked)",
        "dead (linked)",
        "inhouse (not in the registry)",
    }


@pytest.mark.parametrize(
    "workspaces", [["packages/*", "!packages/old"], {"packages": ["./packages/{a,b}/"]}, ["**", "!**/old"]]
)
@pytest.mark.parametrize("configured", ["", "packages/a"])
def test_each_workspace_has_its_own_row_wherever_the_package_was_hoisted(
    host, registry, workspaces, configured
):
    host.project({"x": "1.0.0"}, dependencies={}, workspaces=workspaces)
    for name, wanted in (("a", "^1.0.0"), ("b", "^2.0.0"), ("old", "^1.0.0")):
        write_package(host.app / "packages" / name, dependencies={"x": wanted})
    put(host.app / "packages/b", "x", "2.0.0")
    registry.publish("x", "1.0.0", "1.1.0", "2.0.0", "2.1.0")
    found = host.check(projects=[str(host.app / configured)])
    assert [(update.source, update.new_version) for update in found.updates] == [
        (str(host.app / "packages/a"), "1.1.0"),
        (str(host.app / "packages/b"), "2.1.0"),
    ]
    assert [request.path for request in registry.requests if request.method == "GET"] == ["/x"]


def test_each_node_version_of_a_home_is_a_prefix_with_its_own_engine(host, registry):
    versions = host.home / ".nvm/versions/node"
    for node in ("v16.0.0", "v22.0.0"):
        put(versions / node / "lib", "tool", "1.0.0")
        (versions / node / "bin").mkdir()
        (versions / node / "bin/node").touch()
        (versions / node / "include/node").mkdir(parents=True)
        numbers = zip(("MAJOR", "MINOR", "PATCH"), node[1:].split("."), strict=True)
        header = "".join(f"#define NODE_{part}_VERSION {number}\n" for part, number in numbers)
        (versions / node / "include/node/node_version.h").write_text(header)
    put(host.home / "tools/lib", "tool", "1.1.0")
    (host.home / ".npmrc").write_text("prefix=~/tools\n")
    registry.publish("tool", "1.0.0", "1.1.0")
    registry.publish("tool", "2.0.0", engines={"node": ">=17"})
    found = host.check()
    assert {update.source: update.new_version for update in found.updates} == {
        str(versions / "v16.0.0"): "1.1.0",
        str(versions / "v22.0.0"): "2.0.0",
        str(host.home / "tools"): "2.0.0",
    }
    old = versions / "v16.0.0"
    assert f'env PATH={old}/bin:"$PATH" npm install -g --prefix {old} tool@1.1.0' in found.hint


@pytest.mark.parametrize(
    ("setting", "offered"),
    [
        ("before=2021-06-01", "1.1.0"),
        ("min-release-age=7", "1.2.0"),
        ("min-release-age=7\nmin-release-age-exclude[]=a*", "1.3.0"),
        ("tag=lts", "1.1.0"),
    ],
)
def test_settings_that_hold_versions_back(host, registry, setting, offered):
    host.project({"a": "1.0.0"}, npmrc=setting)
    registry.publish("a", "1.0.0", "1.1.0", date="2021-01-01", tag="lts")
    registry.publish("a", "1.2.0", date="2022-01-01")
    registry.publish("a", "1.3.0", date=datetime.now(timezone.utc).date())
    assert host.check().rows == {("a", "1.0.0", offered)}


def test_a_missing_dependency_is_named_and_an_empty_project_is_an_error(host, registry):
    host.project(
        {}, dependencies={"a": "*", "b": "*"}, optionalDependencies={"c": "*"}, devDependencies={"d": "*"}
    )
    assert f"Nothing is installed in {host.app}" in host.check().error
    put(host.app, "a", "1.0.0")
    registry.publish("a", "1.0.0")
    found = host.check()
    assert (found.errors, found.not_checked) == ([], [f"b (not installed in {host.app})"])


def test_a_project_whose_only_dependencies_are_left_out_is_named(host):
    host.project({}, devDependencies={"d": "*"})
    assert host.check().not_checked == [f"{host.app} (nothing installed)"]


def test_trees_that_cannot_be_read_by_nature_are_named(host):
    host.project({}, dependencies={"a": "*"})
    (host.app / ".pnp.cjs").touch()
    (host.home / ".local/share/pnpm/global").mkdir(parents=True)
    assert host.check().not_checked == [
        f"{host.home}/.local/share/pnpm/global (global packages of pnpm)",
        f"{host.app} (Yarn Plug'n'Play)",
    ]


def test_a_pattern_that_matches_no_project_is_an_error_beside_those_that_do(host, registry):
    host.project({"a": "1.0.0"})
    registry.publish("a", "1.1.0")
    found = host.check(projects=[f"{host.folder}/*", f"{host.folder}/srv/*/app"])
    assert found.rows == {("a", "1.0.0", "1.1.0")}
    assert found.errors == [
        f"No package.json is in {host.folder}/srv/*/app. Correct it in [npm] projects, or take it out."
    ]
    with pytest.raises(ValidationError, match="absolute path"):
        host.checker(projects=["app"])


def test_it_applies_only_where_there_is_something_to_check(host):
    assert not host.checker().applies().value
    assert host.checker(projects=["/nowhere"]).applies().value
    put(host.prefix / "lib", "a", "1.0.0")
    assert host.checker().applies().value
    assert not host.checker(**{"global": False}).applies().value


def test_a_huge_packument_is_never_held_whole(host, registry):
    def pieces():
        yield b'{"dist-tags": {"latest": "1.1999.0"}, "versions": {"0.0.1": {}'
        for minor in range(2000):
            yield f', "1.{minor}.0": {json.dumps({"readme": os.urandom(10_000).hex()})}'.encode()
        yield b"}}"

    host.project({"a": "1.0.0"})
    registry.intercept = lambda request: Reply(200, pieces())
    host.check(projects=[])  # imports are not what is measured
    tracemalloc.start()
    try:
        assert host.check(advisories=False).rows == {("a", "1.0.0", "1.1999.0")}
        assert tracemalloc.get_traced_memory()[1] < 4_000_000  # of 40 MB
    finally:
        tracemalloc.stop()
