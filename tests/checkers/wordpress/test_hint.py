"""Hints are pasted into a real shell, with stand-ins for sudo and WP-CLI. test_composer.py runs Composer."""

import json
import os
import pwd
import shutil
import subprocess

import pytest

from tests.lab.checking import entry_of
from tests.lab.hints import comments
from tests.lab.tools import need, need_root
from tests.lab.wordpress import add_plugin, add_theme, make_bedrock, make_core, write


@pytest.fixture
def tools(tmp_path, monkeypatch):
    for name in ("sudo", "wp", "composer"):
        own = "" if name == "sudo" else name
        write(tmp_path / "bin" / name, f"#!/bin/sh\nprintf '%s|' {own} \"$@\"; echo").chmod(0o755)
    monkeypatch.setenv("PATH", str(tmp_path / "bin"))
    return tmp_path / "bin"


@pytest.fixture
def git():
    return need("git")


def pasted(hint):
    """The arguments of each sudo."""
    lines = subprocess.check_output(["/bin/sh", "-c", hint], text=True).splitlines()
    return [line.split("|")[:-1] for line in lines]


def hint_of(checker):
    return checker.hint(checker.check().updates)


def owned(path):
    if os.geteuid() == 0:
        os.chown(path, pwd.getpwnam("nobody").pw_uid, -1)
    return ["-H", "-u", path.owner()] if os.geteuid() == 0 else []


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
    hint = hint_of(checker(site))
    assert all(f"Left out: {name} in" in comments(hint) for name in ("--all", "blocked", "closed"))
    assert pasted(hint) == [
        [*wp, "core", "update", "--version=6.4.3", "--locale=en_US"],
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
    composer = [*owned(project), "composer", f"--working-dir={project}"]
    api.plugins["akismet"] = "1.5"
    hint = hint_of(checker(project))
    assert pasted(hint) == [[*composer, "update", "--with-dependencies", "wpackagist-plugin/akismet"]]
    assert "require --with-dependencies roots/wordpress:6.4.3" in comments(hint)


@pytest.mark.system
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
    assert hint.startswith("# Update in wp-admin, or install WP-CLI and run:\n#   ") and "core update" in hint
    assert pasted(hint) == []


# As WP-CLI does, it asks for a build in the site's language unless told otherwise.
WP_IN_HEBREW = """#!/bin/sh
case "$*" in
    *broken*) exit 1 ;;
    *"core update --"*--locale=en_US*) ;;
    *"core update --"*) exit 1 ;;
esac
shift; [ "$1" = --allow-root ] && shift
printf '%s|' "$@"; echo
"""


def test_fixes_come_first_and_neither_a_language_nor_a_broken_site_stops_the_rest(
    tmp_path, api, checker, tools
):
    (tools / "sudo").unlink()
    (tools / "wp").write_text(WP_IN_HEBREW)
    sites = [make_core(tmp_path / name, version) for name, version in (("a", "6.4.3"), ("b", "6.1.1"))]
    sites.append(make_core(tmp_path / "a-broken", "6.1.1"))
    add_plugin(sites[0] / "wp-content", "akismet")
    api.plugins["akismet"] = "2.0"
    assert [line[:3] for line in pasted(hint_of(checker(*sites)))] == [
        ["core", "update", "--version=6.1.9"],
        ["core", "update-db"],
        ["core", "update", "--version=6.4.3"],
        ["core", "update-db"],
        ["plugin", "update", "akismet"],
    ]


def test_a_linked_plugin_or_a_checkout_is_not_replaced(tmp_path, site, content, api, checker, tools):
    write(add_plugin(content, "checkout").parent / ".git/HEAD")
    (content / "plugins/linked").symlink_to(add_plugin(site / "shared", "linked").parent)
    api.plugins |= {"checkout": "2.0", "linked": "2.0"}
    hint = hint_of(checker(site))
    assert pasted(hint) == [] and "checkout in" in hint and "linked in" in hint


def test_only_what_git_does_not_track_is_updated(tmp_path, api, checker, git, tools):
    site = make_core(tmp_path / "site", "6.2")
    for slug in ("tracked", "track"):
        add_plugin(site / "wp-content", slug)
        api.plugins[slug] = "2.0"
    for words in ["init", "-q"], ["add", "wp-includes", "wp-content/plugins/tracked"]:
        subprocess.run([git, *words], cwd=site, check=True)
    hint = hint_of(checker(site))
    assert [line[-3:] for line in pasted(hint)] == [["plugin", "update", "track"]]
    assert comments(hint).count("git tracks") == 2


def test_in_a_deploy_tools_release_only_the_shared_folders_are_updated(tmp_path, api, checker, tools):
    site = make_core(tmp_path / "releases/7", "6.2")
    (tmp_path / "current").symlink_to(site)
    add_theme(site / "wp-content", "plain")
    add_plugin(tmp_path / "shared", "akismet")
    shutil.rmtree(site / "wp-content/plugins", ignore_errors=True)
    (site / "wp-content/plugins").symlink_to(tmp_path / "shared/plugins")
    api.plugins["akismet"] = api.themes["plain"] = "2.0"
    hint = hint_of(checker(tmp_path / "current"))
    assert [line[-3:] for line in pasted(hint)] == [["plugin", "update", "akismet"]]
    assert comments(hint).count("release of a deploy tool") == 2


def test_a_plugin_that_needs_the_new_core_is_in_the_next_hint(tmp_path, api, checker, tools):
    site = make_core(tmp_path / "site", "6.2")
    add_plugin(site / "wp-content", "blocks")
    api.plugins["blocks"] = {"new_version": "2.0", "requires": "6.4"}
    hint = hint_of(checker(site))
    assert all("core" in line for line in pasted(hint)) and "check again" in comments(hint)
    assert [line[-1] for line in pasted(hint_of(checker(make_core(site, "6.4.3"))))] == ["blocks"]
