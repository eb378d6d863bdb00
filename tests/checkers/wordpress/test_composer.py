"""A project laid out as WordPlate's, installed and updated by the real Composer from local packages."""

import json
import random

import pytest

from checkers.wordpress.composer import in_range
from tests.lab.hints import comments, paste, runnable, without_sudo
from tests.lab.systems import sh
from tests.lab.tools import need
from tests.lab.wordpress import add_plugin, make_core, write
from tests.lab.wordpress_real import php

VERSIONS = {"wordpress": ["6.1.1", "6.1.9", "6.4.3"], "inside": ["1.0", "1.5"], "beyond": ["1.0", "2.0"]}
CONFIG = "<?php define('WP_CONTENT_DIR', env('WP_CONTENT_DIR', __DIR__));"


@pytest.fixture
def project(system_test, tmp_path, api, monkeypatch):
    """With no installer plugin, the vendor folder is what puts each package in its place."""
    without_sudo(monkeypatch)
    monkeypatch.setenv("COMPOSER_HOME", str(tmp_path / "home"))
    monkeypatch.setenv("COMPOSER_DISABLE_NETWORK", "1")
    repositories = [{"packagist.org": False}]
    for name, versions in {**VERSIONS, "tool": ["1.0"]}.items():
        for version in versions:
            base = tmp_path / "packages" / version
            folder = (
                make_core(base / name, version)
                if name == "wordpress"
                else add_plugin(base, name, version).parent
            )
            vendor = {"wordpress": "roots", "tool": "dev"}.get(name, "plugins")
            write(folder / "composer.json", json.dumps({"name": f"{vendor}/{name}", "version": version}))
            repositories.append(
                {"type": "path", "url": str(folder), "canonical": False, "options": {"symlink": False}}
            )
        api.plugins[name] = versions[-1]

    bundle = {"name": "our/bundle", "version": "1.0", "type": "metapackage"}
    repositories.append({"type": "package", "package": bundle | {"require": {"plugins/inside": "1.0"}}})

    def install(core, place="project", require=None):
        manifest = {
            "repositories": repositories,
            "config": {"vendor-dir": "public"},
            "require": require
            or {"plugins/beyond": "^1.0", "plugins/inside": "^1.0", "roots/wordpress": core},
            "require-dev": {"dev/tool": "*"},
        }
        folder = write(tmp_path / place / "composer.json", json.dumps(manifest, indent=4)).parent
        sh(need("composer"), "update", "--no-dev", "--prefer-lowest", "--no-audit", "-n", cwd=folder)
        write(folder / "public/roots/wp-config.php", CONFIG.replace("__DIR__", "dirname(__DIR__)"))
        return folder

    return install


def pending(checker):
    result = checker.check()
    assert result.errors == []
    return {update.name: (update.current_version, update.is_security) for update in result.updates}, result


@pytest.mark.parametrize(("core", "afterwards"), [("~6.1.1", "~6.1.1"), ("6.1.1", "6.1.9")])
def test_the_hint_keeps_to_the_ranges_but_for_a_security_fix(project, checker, core, afterwards):
    folder = project(core)
    manifest = json.loads((folder / "composer.json").read_text())
    before, result = pending(one := checker(folder))
    assert before == {"wordpress": ("6.1.1", True), "inside": ("1.0", False), "beyond": ("1.0", False)}
    done = paste(one.hint(result.updates), COMPOSER_ALLOW_SUPERUSER=1, COMPOSER_NO_AUDIT=1)
    after, result = pending(one := checker(folder))
    assert after == {"wordpress": ("6.1.9", False), "beyond": ("1.0", False)}, done.stderr
    manifest["require"]["roots/wordpress"] = afterwards
    assert json.loads((folder / "composer.json").read_text()) == manifest
    assert not (folder / "public/dev").exists()
    sh(need("composer"), "validate", "--check-lock", "--no-check-publish", "--no-check-all", "-n", cwd=folder)

    hint = one.hint(result.updates)
    assert runnable(hint) == ""
    left = [line[1:] for line in comments(hint).splitlines() if line.startswith("#   ")]
    paste(";".join(left), COMPOSER_ALLOW_SUPERUSER=1, COMPOSER_NO_AUDIT=1)
    assert pending(checker(folder))[0] == {}


def test_a_project_inside_the_site_updates_its_own_plugins(tmp_path, project, checker):
    site = make_core(tmp_path / "site")
    project(None, "site/wp-content", {"plugins/inside": "^1.0"})
    write(site / "wp-config.php", "<?php define('WP_CONTENT_DIR', __DIR__ . '/wp-content/public');")
    before, result = pending(one := checker(site))
    paste(one.hint(result.updates), COMPOSER_ALLOW_SUPERUSER=1, COMPOSER_NO_AUDIT=1)
    assert (list(before), pending(checker(site))[0]) == (["inside"], {})


def test_what_another_package_pins_is_said_and_not_tried(project, checker):
    one = checker(project(None, require={"our/bundle": "*", "roots/wordpress": "6.4.3"}))
    hint = one.hint(pending(one)[1].updates)
    assert runnable(hint) == "" and "our/bundle" in hint


def test_a_lock_file_that_git_tracks_is_not_changed(project, checker):
    folder = project("~6.1.1")
    sh(need("git"), "init", "-q", cwd=folder)
    sh("git", "add", "composer.json", "composer.lock", cwd=folder)
    hint = (one := checker(folder)).hint(pending(one)[1].updates)
    assert runnable(hint) == "" and f"git tracks {folder}/composer.lock" in hint


def test_a_manifest_that_cannot_be_read_does_not_let_wp_cli_in(project, checker):
    manifest = project("~6.1.1") / "composer.json"
    manifest.write_text(manifest.read_text()[:-1])
    one = checker(manifest.parent)
    hint = one.hint(pending(one)[1].updates)
    assert f"Cannot read {manifest}" in hint and "wp --path" not in hint


@pytest.mark.parametrize(
    "env",
    [
        "DB_NAME=a",
        '\ufeffA=b\r\nWP_CONTENT_DIR="{moved}" # there\r\n',
        "A=b\r  export\tWP_CONTENT_DIR\t= {moved}\r",
        "WP_CONTENT_DIR=/tmp\nWP_CONTENT_DIR='{moved}'",
    ],
)
def test_env_gives_its_default_unless_the_env_file_sets_it(tmp_path, api, check, env):
    public = tmp_path / "project/public"
    add_plugin(make_core(public / "wordpress") / "wp-content", "unused")
    write(public / "wp-config.php", CONFIG)
    write(public.parent / ".env", env.format(moved=tmp_path / "moved"))
    add_plugin(public, "default"), add_plugin(tmp_path / "moved", "moved")
    api.plugins |= dict.fromkeys(("unused", "default", "moved"), "2.0")
    result = check(public.parent)
    assert ([u.name for u in result.updates], result.errors) == (["moved" if "{" in env else "default"], [])


def test_ranges_are_read_as_composer_reads_them(tmp_path):
    need("composer")
    chance = random.Random(1)

    def version():
        return ".".join(str(chance.randrange(3)) for _ in range(chance.randint(1, 3)))

    def term():
        return chance.choice(["^{}", "~{}", ">={}", "<{}", "{}", "{}.*", "v{}", "!={}", ">{}", "*"]).format(
            version()
        )

    forms = ["{}", "{} || {}", "{}|{}", "{} {}", "{}, {}"]
    cases = [(version(), chance.choice(forms).format(term(), term())) for _ in range(2000)]
    cases = [case for case in cases if not {"*", "*,"} & set(case[1].split()) or case[1] == "*"]
    code = "require 'Composer/Semver/autoload.php'; echo json_encode(array_map("
    code += "fn($c) => Composer\\Semver\\Semver::satisfies(...$c), json_decode(fgets(STDIN))));"
    ours = [in_range(v, text) for v, text in cases]
    assert [
        case for case, a, b in zip(cases, ours, php(code, json.dumps(cases)), strict=True) if a != b
    ] == []
