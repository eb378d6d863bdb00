"""Root looks at trees and settings that other users wrote."""

import os
import pwd
import shlex
import subprocess
import sys
import tempfile
from pathlib import Path
from types import SimpleNamespace

import pytest

from tests.lab.hints import runnable, with_sudo
from tests.lab.npm import Registry, put, write_package
from tests.lab.tools import need, need_root
from tests.lab.web import Reply, WebServer

ALICE = 54321
ROOT = Path(__file__).parents[3]


@pytest.fixture
def alice(system_test, host, monkeypatch):
    """Her home."""
    need_root()
    home = host.folder / "alice"
    home.mkdir()
    host.homes.append(home)
    accounts = {ALICE: SimpleNamespace(pw_name="alice", pw_dir=str(home))}
    monkeypatch.setattr(pwd, "getpwuid", accounts.__getitem__)
    return home


def give(*folders, uid=ALICE):
    subprocess.run(["chown", "-hR", f"{uid}:{uid}", *folders], check=True)


def logins(server):
    return {request.headers["Authorization"] for request in server.requests}


def make_huge(path):
    with path.open("wb") as file:
        file.truncate(10**10)


@pytest.mark.parametrize(
    "spoil",
    [os.mkfifo, os.mkdir, make_huge, lambda path: path.symlink_to(path.name)],
    ids=["fifo", "folder", "huge", "loop"],
)
@pytest.mark.parametrize(
    "name", ["package.json", ".npmrc", "node_modules/a/package.json", "pnpm-workspace.yaml"]
)
def test_a_file_that_is_none_is_an_error_and_hides_no_other_tree(host, registry, spoil, name):
    host.project({"a": "1.0.0"})
    put(host.prefix / "lib", "tool", "1.0.0")
    registry.publish("tool", "2.0.0")
    (host.app / name).unlink(missing_ok=True)
    spoil(host.app / name)
    found = host.check()
    assert f"Cannot read {host.app / name}" in found.error
    assert found.rows == {("tool", "1.0.0", "2.0.0")}


@pytest.mark.parametrize("text", ["s3cret", "[]", "[" * 100_000, ""], ids=["words", "list", "deep", "empty"])
def test_a_broken_manifest_is_named_but_not_quoted(host, registry, text):
    host.project({"a": "1.0.0", "b": "1.0.0"})
    registry.publish("b", "1.1.0")
    (host.app / "node_modules/a/package.json").write_text(text)
    found = host.check()
    assert "node_modules/a/package.json is not" in found.error
    assert "s3cret" not in found.error
    assert found.rows == {("b", "1.0.0", "1.1.0")}


def test_fields_of_any_shape_break_nothing_and_odd_names_are_not_asked_for(host, registry):
    host.project(
        {},
        dependencies={"a": "*", "c": "*"},
        workspaces=[1, "\0"],
        overrides=[],
        peerDependencies={"b": 5},
        devDependencies="x",
    )
    put(host.app, "../-/whoami", "1.0.0", key="a")
    put(host.app, "c", {"no": 1}, dependencies=[1], bundleDependencies=7)
    found = host.check()
    assert found.not_checked == ["a (no valid name and version)", "c (no valid name and version)"]
    assert registry.requests == []


def test_loops_of_links_and_of_dependencies_end(host, registry):
    host.project({}, dependencies={"a": "*"}, workspaces=["**"])
    a = put(host.app, "a", "1.0.0", dependencies={"b": "*"})
    put(host.app, "b", "1.0.0", dependencies={"a": "*", "b": "*"})
    (a / "node_modules").symlink_to("..")
    (host.app / "self").symlink_to(".")
    (host.app / "node_modules/loop").symlink_to("loop")
    registry.publish("a", "1.0.0", dependencies={"b": "*"})
    registry.publish("b", "1.1.0")
    registry.advise("b", "<1.1.0")
    found = host.check()
    assert found.rows == {("b", "1.0.0", "1.1.0")}
    [error] = found.errors
    assert f"Cannot read {host.app}/node_modules/loop" in error


def test_a_workspace_pattern_that_never_ends_hides_no_other_tree(host, registry):
    host.project({}, workspaces=["*/" * 30])
    for name in "abcdef":
        (host.app / name).symlink_to(".")
    other = write_package(host.folder / "other", dependencies={"a": "*"})
    put(other, "a", "1.0.0")
    registry.publish("a", "1.1.0")
    found = host.check(projects=[str(host.app), str(other)], timeout="4s")
    assert "No time was left to search" in found.error
    assert found.rows == {("a", "1.0.0", "1.1.0")}


@pytest.mark.parametrize(
    "link", ["package.json", "node_modules", "node_modules/a", "node_modules/a/package.json"]
)
def test_a_link_shows_nothing_of_another_users_files(host, registry, alice, link):
    private = write_package(host.folder / "private", dependencies={"s3cret": "*"})
    put(private, "s3cret", "1.0.0", key="a")
    put(private, "s3cret", "1.0.0")
    registry.publish("s3cret", "2.0.0")
    host.project({"a": "1.0.0"})
    subprocess.run(["rm", "-r", host.app / link], check=True)
    (host.app / link).symlink_to(private / link)
    give(host.app)
    found = host.check()
    assert "another user's files" in found.error or "Not a regular file" in found.error
    assert "s3cret" not in repr(found)
    assert registry.requests == []


def test_links_among_one_users_own_files_are_followed(host, registry, alice):
    write_package(host.app, dependencies={"a": "^1.0.0"})
    put(alice / "shared", "a", "1.0.0", dependencies={"b": "*"})
    put(alice / "shared", "b", "1.0.0")
    (host.app / "node_modules").symlink_to(alice / "shared/node_modules")
    registry.publish("a", "1.1.0")
    give(host.app, alice)
    assert host.check().rows == {("a", "1.0.0", "1.1.0")}
    assert registry.audited == {"a", "b"}


@pytest.mark.parametrize("owner", [0, ALICE])
def test_a_projects_npmrc_is_never_filled_from_roots_environment(host, registry, alice, monkeypatch, owner):
    monkeypatch.setenv("SECRET", "s3cret")
    lines = f"registry={registry.address}${{SECRET?}}\n{registry.key}:_authToken=${{SECRET}}"
    host.project({"a": "1.0.0"}, npmrc=lines)
    (alice / ".npmrc").write_text(lines)
    give(host.app, alice, uid=owner)
    host.check()
    assert logins(registry) == {None}
    assert not any("s3cret" in request.path for request in registry.requests)


def test_roots_login_reaches_neither_a_projects_registry_nor_its_proxy(host, registry, alice):
    (host.home / ".npmrc").write_text(f"{registry.key}:_authToken=roots")
    with WebServer(lambda _: Reply(404)) as chosen:
        for line in (f"registry={chosen.url}", f"proxy={chosen.url}"):
            host.project({"a": "1.0.0"}, npmrc=line)
            give(host.app)
            host.check()
    assert (logins(chosen), logins(registry)) == ({None}, {"Bearer roots"})


def test_a_project_cannot_make_roots_login_travel_in_the_clear(host, alice):
    with WebServer(lambda _: Reply(404)) as proxy:
        own = f"proxy={proxy.url}\n//npm.example/:_authToken=roots\n"
        (host.home / ".npmrc").write_text(own)
        host.project({"a": "1.0.0"}, npmrc="registry=http://npm.example/")
        give(host.app)
        host.check()
        assert logins(proxy) == {None}
        (host.home / ".npmrc").write_text(own + "@corp:registry=http://npm.example/")
        host.check()
        assert "Bearer roots" in logins(proxy)


def test_roots_npmrc_and_keys_cannot_be_borrowed_by_link_or_by_name(host, registry, alice):
    (host.home / "secret").write_text(f"{registry.key}:_authToken=roots")
    host.project(
        {"a": "1.0.0"}, npmrc=f"{registry.key}:certfile={host.home}/secret\n{registry.key}:keyfile=x"
    )
    give(host.app)
    assert "another user's files" in host.check().error
    (host.app / ".npmrc").unlink()
    (host.app / ".npmrc").symlink_to(host.home / "secret")
    assert "another user's files" in host.check().error
    assert registry.requests == []


def test_a_ca_file_that_is_a_fifo_does_not_hang(host):
    host.project({"a": "1.0.0"}, npmrc="cafile=fifo")
    os.mkfifo(host.app / "fifo")
    assert "Not a regular file" in host.check().error


def test_a_users_tree_is_checked_with_her_settings_and_updated_as_her(host, alice, monkeypatch):
    with_sudo(monkeypatch)
    with Registry() as hers:
        (alice / ".npmrc").write_text(f"registry={hers.address}\n{hers.key}:_authToken=alices")
        hers.publish("a", "1.1.0")
        host.project({"a": "1.0.0"})
        give(host.app, alice)
        found = host.check()
    assert logins(hers) == {"Bearer alices"}
    assert shlex.split(found.hint) == [
        "sudo",
        "-H",
        "-u",
        "alice",
        "env",
        "-C",
        str(host.app),
        "npm",
        "update",
        "a",
    ]


@pytest.mark.system
@pytest.mark.parametrize("uid", [65534, ALICE], ids=["account", "no-account"])
def test_the_hint_runs_npm_as_the_owner_and_not_as_root(host, registry, uid):
    need_root()
    with tempfile.TemporaryDirectory() as folder:  # that user cannot enter the tests' own
        host.app = Path(folder)
        host.project({"a": "1.0.0"}, npmrc=f"registry={registry.address}\ncache={folder}/cache")
        registry.publish("a", "1.1.0")
        give(folder, uid=uid)
        host.paste(f"PATH=$PATH:/usr/sbin\n{host.check().hint}")
        assert host.check().updates == []
        assert (host.app / "node_modules/a/package.json").stat().st_uid == uid


def test_a_node_that_another_user_could_replace_is_never_run(host, registry, alice, monkeypatch):
    prefix = alice / ".nvm/versions/node/v16.0.0"
    put(prefix / "lib", "tool", "1.0.0", scripts={"preinstall": f"touch {host.folder}/ran"})
    (prefix / "bin").mkdir()
    for name in ("node", "npm"):
        (prefix / "bin" / name).write_text(f"#!/bin/sh\n: > {host.folder}/ran\necho v99.0.0\n")
        (prefix / "bin" / name).chmod(0o755)
    give(alice)
    monkeypatch.setenv("PATH", f"{prefix}/bin:{os.environ['PATH']}")
    registry.publish("tool", "1.1.0")
    registry.publish("tool", "2.0.0", engines={"node": ">=18"})
    found = host.check()
    assert found.rows == {("tool", "1.0.0", "1.1.0")}
    assert found.hint.startswith("runuser -u alice -- env PATH=")
    assert not (host.folder / "ran").exists()


def test_roots_own_node_is_asked_for_its_version(host, registry):
    put(host.prefix / "lib", "tool", "1.0.0")
    (host.prefix / "bin").mkdir()
    (host.prefix / "bin/node").write_text("#!/bin/sh\necho v999.0.0\n")
    (host.prefix / "bin/node").chmod(0o755)
    registry.publish("tool", "1.1.0", engines={"node": ">=999"})
    registry.publish("tool", "2.0.0", engines={"node": "<999"})
    assert host.check().rows == {("tool", "1.0.0", "1.1.0")}


@pytest.mark.parametrize("locked", ["srv/a", "srv/a/app/node_modules", "home/.nvm/versions"])
def test_a_folder_that_cannot_be_read_is_an_error(host, locked):
    put(write_package(host.folder / "srv/a/app", dependencies={"x": "*"}), "x", "1.0.0")
    put(host.home / ".nvm/versions/node/v20.0.0/lib", "x", "1.0.0")
    script = f"""
import checkers.npm.inventory.prefixes
from tests.lab.checking import make_checker
checkers.npm.inventory.prefixes.homes = list
print(make_checker(checkers.npm.Npm, "/", projects=["{host.folder}/srv/*/app"]).check().errors)"""
    as_any_user = (
        [need("setpriv"), "--bounding-set=-dac_override,-dac_read_search"] if os.geteuid() == 0 else []
    )
    (host.folder / locked).chmod(0)
    errors = subprocess.check_output([*as_any_user, sys.executable, "-c", script], cwd=ROOT, text=True)
    (host.folder / locked).chmod(0o755)
    assert f"Cannot read {host.folder / locked}: Permission denied" in errors


def test_a_folders_name_never_becomes_an_option_or_a_keystroke_in_the_hint(host, registry):
    host.project({}, dependencies={"--global": "npm:a@^1.0.0"})
    put(host.app, "a", "1.0.0", key="--global")
    put(host.prefix / "lib", "a", "1.0.0", key="x\x03y")
    registry.publish("a", "1.1.0")
    found = host.check()
    assert len(found.updates) == 2
    assert runnable(found.hint) == f"env -C {host.app} npm update -- --global"
    assert "\x03" not in found.hint
