"""Hints are pasted into a real shell, with stand-ins for sudo, WP-CLI and Composer."""

import json
import os
import pwd
import subprocess

import pytest

from tests.lab.checking import entry_of
from tests.lab.tools import need_root
from tests.lab.wordpress import add_plugin, add_theme, make_bedrock, make_core, write


@pytest.fixture
def tools(tmp_path, monkeypatch):
    for name in ("sudo", "wp", "composer"):
        write(tmp_path / "bin" / name, "#!/bin/sh\nprintf '%s|' \"$@\"; echo").chmod(0o755)
    monkeypatch.setenv("PATH", str(tmp_path / "bin"))
    return tmp_path / "bin"


def pasted(hint):
    """The arguments of each sudo."""
    lines = subprocess.check_output(["/bin/sh", "-c", hint], text=True).splitlines()
    return [line.split("|")[:-1] for line in lines]


def hint_of(checker):
    return checker.hint(checker.check().updates)


def owned(path):
    if os.geteuid() == 0:
        os.chown(path, pwd.getpwnam("nobody").pw_uid, -1)
    return ["-u", path.owner()]


def test_hint_runs_wp_cli_as_the_owner_with_every_name_quoted(tmp_path, api, checker, tools):
    site = make_core(tmp_path / "it's $(a) site", "6.2")
    write(site / "wp-config.php", "<?php define('MULTISITE', true);")
    for slug in ("a; b", "--all", "line\nbreak", "blocked", "closed", "suite"):
        add_plugin(site / "wp-content", slug.replace("\n", ""), file=f"{slug}/main.php")
        api.plugins[slug] = "2.0"
    add_plugin(site / "wp-content", "extra", "2.0", file="suite/extra.php")
    add_plugin(site / "wp-content", "hello", file="hello.php")
    add_theme(site / "wp-content", "plain")
    api.plugins |= {"hello-dolly": "2.0", "closed": "1.0", "blocked": {"new_version": "2", "requires": "9"}}
    api.themes["plain"], api.closed["closed"] = "2.0", False
    wp = [*owned(site), "wp", f"--path={site}"]
    assert pasted(hint_of(checker(site))) == [
        [*wp, "core", "update", "--version=6.4.3"],
        [*wp, "core", "update-db", "--network"],
        [*wp, "plugin", "update", "a; b", "hello", "suite/main"],
        [*wp, "theme", "update", "plain"],
    ]


def test_ignored_update_is_left_out(tmp_path, site, content, api, tools):
    for slug in ("kept", "wanted"):
        add_plugin(content, slug)
        api.plugins[slug] = "2.0"
    config = f'[wordpress]\nsites = ["{site}"]\napi_url = "{api.url}"\n'
    config += '[[ignore]]\nchecker = "wordpress"\nname = "kept"'
    [command] = pasted(entry_of("wordpress", tmp_path, config)["update_hint"])
    assert command[-3:] == ["plugin", "update", "wanted"]


def test_bedrock_is_updated_by_composer(tmp_path, api, checker, tools):
    project = make_bedrock(tmp_path / "project", "6.2")
    required = {"php": ">=8.1", "roots/wordpress": "6.2", "wpackagist-plugin/akismet": "^1.0"}
    write(project / "composer.json", json.dumps({"require": required}))
    add_plugin(project / "web/app", "akismet")
    api.plugins["akismet"] = "2.0"
    composer = [*owned(project), "composer", f"--working-dir={project}", "require", "--with-all-dependencies"]
    assert pasted(hint_of(checker(project))) == [
        [*composer, "roots/wordpress:6.4.3", "wpackagist-plugin/akismet:^2.0"]
    ]


def test_root_runs_wp_cli_only_where_no_one_else_owns_code(tmp_path, api, checker, tools):
    need_root()
    site = make_core(tmp_path / "site", "6.2")
    add_plugin(site / "wp-content", "akismet")
    api.plugins["akismet"] = "2.0"
    assert pasted(hint_of(checker(site)))[0][:3] == ["wp", f"--path={site}", "--allow-root"]
    wp = [*owned(site / "wp-content"), "wp", f"--path={site}"]
    assert pasted(hint_of(checker(site))) == [[*wp, "plugin", "update", "akismet"]]


def test_without_wp_cli_the_hint_is_a_comment(tmp_path, checker, tools):
    (tools / "wp").unlink()
    hint = hint_of(checker(make_core(tmp_path / "site", "6.2")))
    assert hint.startswith("# Update in wp-admin, or install WP-CLI and run: sudo ")
    assert pasted(hint) == []
