"""Against the real npm: what it lists, what it audits, and whether the hints work in it."""

import json
import os
import re

import pytest

from checkers.npm import Npm
from tests.lab.checking import entry_of, make_checker
from tests.lab.hints import runnable
from tests.lab.npm import npm, npm_json, write_package
from tests.lab.tools import need

OLD = {
    "lodash": ("^4.17.0", "4.17.4"),
    "chalk": ("~2.3.0", "2.3.0"),
    "minimist": ("0.0.8", "0.0.8"),
    "@sindresorhus/is": ("^0.7.0", "0.7.0"),
    "left-pad": ("^1.1.0", "1.1.0"),  # deprecated throughout
    "isarray": ("latest", "1.0.0"),
    "debug": (">=2 <4", "2.6.0"),
    "commander": ("*", "2.9.0"),  # its latest needs a recent Node.js
    "wrappy": ("^1.0.2", "1.0.2"),  # up to date
    "short": ("npm:abbrev@^1.0.0", "npm:abbrev@1.0.9"),
}


def rows_of_npm_outdated(folder, *flags):
    rows = set()
    for key, found in npm_json(folder, "outdated", *flags).items():
        for row in found if isinstance(found, list) else [found]:
            name = re.sub(r".*:(.+)@.*", r"\1", key)
            rows.add((name, row["current"], row["latest" if row["wanted"] == row["current"] else "wanted"]))
    return rows


def rows_of(result):
    return {(update.name, update.current_version, update.new_version) for update in result.updates}


@pytest.mark.system
def test_real_old_packages_from_the_real_registry_equal_npm_outdated(tmp_path):
    need("npm")
    app = write_package(tmp_path / "app", dependencies={name: old for name, (_, old) in OLD.items()})
    npm(app, "install", "--ignore-scripts", "--no-audit")
    write_package(app, dependencies={name: wanted for name, (wanted, _) in OLD.items()})
    result = make_checker(Npm, tmp_path, projects=[str(app)], advisories=False, **{"global": False}).check()
    assert (result.errors, result.not_checked) == ([], [])
    assert rows_of(result) == rows_of_npm_outdated(app)
    assert len(result.updates) >= len(OLD) - 1


@pytest.mark.system
def test_real_old_global_packages_equal_npm_outdated(tmp_path, monkeypatch):
    need("npm")
    monkeypatch.setenv("npm_config_globalconfig", npm(tmp_path, "config", "get", "globalconfig").strip())
    monkeypatch.setenv("npm_config_prefix", str(tmp_path))
    npm(tmp_path, "install", "-g", "--ignore-scripts", "--no-audit", "semver@5.7.0", "mkdirp@0.5.1")
    monkeypatch.setattr("checkers.npm.inventory.prefixes._homes", list)
    monkeypatch.delenv("NVM_DIR", raising=False)
    result = make_checker(Npm, tmp_path, advisories=False).check()
    assert not result.errors
    assert rows_of(result) == rows_of_npm_outdated(tmp_path, "-g")
    assert {update.name for update in result.updates} == {"semver", "mkdirp"}


@pytest.fixture
def monorepo(system_test, host, registry):
    """Installed by npm; then newer versions and advisories come out."""
    for name in (
        "plain",
        "@scope/tool",
        "real",
        "deep",
        "pinned",
        "frozen",
        "packed",
        "dev",
        "hopeless",
    ):
        registry.publish(name, "1.0.0")
    registry.publish("shared", "1.0.0", "2.0.0")
    registry.publish("middle", "1.0.0", dependencies={"deep": "^1.0.0", "shared": "^1.0.0"})
    registry.publish("parent", "1.0.0", dependencies={"middle": "^1.0.0", "pinned": "1.0.0"})
    registry.publish("abandoned", "1.0.0", dependencies={"frozen": "~1.0.0", "hopeless": "*"})
    registry.publish("bundler", "1.0.0", dependencies={"packed": "^1.0.0"}, bundle={"packed": "1.0.0"})
    host.app = host.folder / "it's an $app"
    carets = dict.fromkeys(("plain", "parent", "abandoned", "bundler"), "^1.0.0")
    write_package(
        host.app,
        workspaces=["packages/*"],
        dependencies={**carets, "@scope/tool": "1.0.0", "nick": "npm:real@^1.0.0"},
        devDependencies={"dev": "^1.0.0"},
    )
    write_package(host.app / "packages/a", name="a", version="1.0.0", dependencies={"shared": "^2.0.0"})
    write_package(host.app / "packages/b", dependencies={"shared": "^1.0.0", "a": "*"})
    npm(host.app, "install")
    for name in ("plain", "@scope/tool", "deep", "pinned", "frozen", "packed"):
        registry.publish(name, "1.1.0", "1.2.0")
    for name in ("real", "dev"):
        registry.publish(name, "2.0.0")
    registry.publish("shared", "1.5.0", "3.0.0")
    registry.publish("parent", "2.0.0", dependencies={"middle": "^1.0.0", "pinned": "1.1.0"})
    registry.publish("bundler", "1.1.0", dependencies={"packed": "^1.1.0"}, bundle={"packed": "1.1.0"})
    for name in ("@scope/tool", "deep", "pinned", "frozen", "packed"):
        registry.advise(name, "<1.1.0")
    registry.advise("real", "<2", "critical")
    registry.advise("dev", "<2", "low")
    registry.advise("shared", ">=1.0.0 <1.5.0", "moderate")
    registry.advise("hopeless", "*", "critical")
    return host


def test_workspaces_equal_npm_outdated_and_every_package_of_npm_audit_is_found(monorepo):
    unnamed_workspace = {("shared", "1.0.0", "1.5.0")}  # which npm passes over
    assert monorepo.check(advisories=False).rows == rows_of_npm_outdated(monorepo.app) | unnamed_workspace
    audit = npm_json(monorepo.app, "audit")["vulnerabilities"]
    advised = {
        (via["name"], via["url"]) for entry in audit.values() for via in entry["via"] if isinstance(via, dict)
    }
    found = monorepo.check()
    assert (found.errors, found.not_checked) == ([], [])
    assert {(update.name, update.url) for update in found.updates if update.url} == advised
    assert len(advised) == 9
    assert {update.name: update.phasing for update in found.updates if update.phasing} == {
        "pinned": "needs parent 2.0.0",
        "packed": "needs bundler 1.1.0",
        "frozen": "held by abandoned",
        "hopeless": "no fix yet",
    }


def test_pasting_the_hint_leaves_only_what_has_no_fix(monorepo):
    monorepo.paste(monorepo.check().hint)
    npm(monorepo.app, "ci")
    left = monorepo.check()
    assert {update.name for update in left.updates if update.url} == {"hopeless", "dev"}
    assert not runnable(left.hint)
    manifest = json.loads((monorepo.app / "package.json").read_text())
    assert manifest["dependencies"]["@scope/tool"] == "1.1.0"
    assert manifest["dependencies"]["nick"] == "npm:real@^2.0.0"
    assert manifest["devDependencies"] == {"dev": "^1.0.0"}  # its advisory is a lesser one
    monorepo.paste("\n".join(line[1:] for line in left.hint.splitlines() if line.startswith("#   ")))
    assert monorepo.check().rows == {("hopeless", "1.0.0", "none")}


@pytest.mark.system
def test_the_hint_keeps_a_production_install_without_its_dev_packages(host, registry):
    registry.publish("a", "1.0.0")
    registry.publish("dev", "1.0.0")
    write_package(host.app, dependencies={"a": "^1.0.0"}, devDependencies={"dev": "^1.0.0"})
    npm(host.app, "install", "--omit=dev")
    registry.publish("a", "1.1.0")
    host.paste(host.check().hint)
    assert not host.check().updates
    assert not (host.app / "node_modules/dev").exists()


@pytest.mark.system
def test_global_packages_are_audited_and_their_hint_works(host, registry, monkeypatch):
    registry.publish("inner", "1.0.0")
    registry.publish("tool", "1.0.0", dependencies={"inner": "^1.0.0"})
    registry.publish("real", "1.0.0")
    registry.publish("cowsay", "9.0.0")
    npm(host.folder, "install", "-g", "tool", "cowsay@npm:real")
    registry.publish("inner", "1.1.0")
    registry.publish("tool", "1.5.0", dependencies={"inner": "^1.1.0"})
    registry.publish("real", "1.1.0")
    registry.advise("inner", "<1.1.0")
    found = host.check()
    assert found.rows == {("inner", "1.0.0", "1.1.0"), ("tool", "1.0.0", "1.5.0"), ("real", "1.0.0", "1.1.0")}
    with monkeypatch.context() as admins_shell:
        admins_shell.setenv("npm_config_prefix", str(host.folder / "elsewhere"))
        host.paste(found.hint)
    assert not host.check().updates
    assert sorted(os.listdir(host.prefix / "lib/node_modules")) == ["cowsay", "tool"]


def test_through_the_agent_an_ignored_update_leaves_the_hint(host, registry):
    host.project({"a": "1.0.0", "b": "1.0.0"})
    registry.publish("a", "1.0.0", "1.1.0")
    registry.publish("b", "1.0.0", "1.1.0")
    registry.advise("a", "<1.1.0")
    config = f'[npm]\nglobal = false\nprojects = ["{host.app}"]\n[[ignore]]\nchecker = "npm"\nname = "b"\n'
    entry = entry_of("npm", host.folder, config)
    assert [(update["name"], update["type"]) for update in entry["updates"]] == [("a", "security")]
    assert entry["update_hint"].endswith(" npm update a")
    assert not entry.get("error")
