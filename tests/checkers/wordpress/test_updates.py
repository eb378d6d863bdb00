"""What the directory's answers become in the result."""

import time

import pytest

from tests.lab.checking import entry_of, run_agent
from tests.lab.tools import free_port
from tests.lab.web import Reply, WebServer
from tests.lab.wordpress import add_plugin, add_theme, form_of, make_core, query_of, write

ENDPOINTS = [
    "/core/stable-check",
    "/core/version-check",
    "/plugins/update",
    "/themes/update",
    "/plugins/info",
]


def rows(result):
    return [(u.name, u.current_version, u.new_version, u.type, u.priority, u.phasing) for u in result.updates]


def test_agent_reports_core_plugins_and_themes(tmp_path, api):
    site = make_core(tmp_path / "site", "6.1.1")
    add_plugin(site / "wp-content", "hello", "1.6", file="hello.php")
    add_plugin(site / "wp-content", "premium")
    add_theme(site / "wp-content", "plain")
    write(site / "wp-content/mu-plugins/loader.php")
    api.plugins["hello-dolly"], api.themes["plain"] = "1.7.2", "1.10"
    entry = entry_of("wordpress", tmp_path, f'[wordpress]\nsites = ["{site}"]\napi_url = "{api.url}/"')
    assert [
        (u["name"], u["new_version"], u["type"], u["priority"], u["source"]) for u in entry["updates"]
    ] == [
        ("wordpress", "6.4.3", "core", "critical", str(site)),
        ("hello-dolly", "1.7.2", "plugin", "normal", str(site)),
        ("plain", "1.10", "theme", "normal", str(site)),
    ]
    assert entry["updates"][1]["url"] == "https://wordpress.org/plugins/hello-dolly/"
    assert not entry.get("error")
    assert "wordpress.org lists 6.1.1 (but not 6.1.9) as insecure" in entry["summary"]
    assert "premium (not on wordpress.org), loader (must-use plugin)" in entry["summary"]


@pytest.mark.parametrize(
    ("line", "advice"), [('sites = ["www/*"]', "full path"), ('api_url = "api.wordpress.org"', "https://")]
)
def test_bad_setting_is_named(tmp_path, line, advice):
    done = run_agent(tmp_path, "checkers", config=f"[wordpress]\n{line}")
    assert done.returncode == 2
    assert line.split()[0] in done.stderr
    assert advice in done.stderr


@pytest.mark.parametrize(
    ("installed", "priority"),
    [("6.4.3", None), ("6.5-beta1", None), ("6.4.2", "critical"), ("6.1.9", "normal"), ("6.2", "normal")],
)
def test_core(tmp_path, check, installed, priority):
    result = check(make_core(tmp_path / "site", installed))
    assert rows(result) == ([("wordpress", installed, "6.4.3", "core", priority, None)] if priority else [])
    assert result.errors == []


def test_classicpress_is_offered_no_wordpress(site, content, api, check):
    write(site / "wp-includes/version.php", "<?php\n$cp_version = '2.0';\n$wp_version = '6.1.1';")
    add_plugin(content, "akismet")
    api.plugins["akismet"] = "2.0"
    result = check(site)
    assert [update.name for update in result.updates] == ["akismet"]
    assert result.not_checked == ["ClassicPress (not on wordpress.org)"]


def test_every_run_reads_the_files_anew(site, content, api, check):
    api.plugins["akismet"] = "2.0"
    add_plugin(content, "akismet", "1.0")
    assert len(check(site).updates) == 1
    add_plugin(content, "akismet", "2.0")
    assert check(site).updates == []


def test_version_ahead_of_the_directory_is_neither_update_nor_error(site, content, api, check):
    add_plugin(content, "akismet", "3.0")
    api.plugins["akismet"] = "2.0"
    result = check(site)
    assert (result.updates, result.errors, result.not_checked) == ([], [], [])


def test_update_that_needs_a_newer_wordpress(site, content, api, check):
    add_plugin(content, "blocks")
    add_theme(content, "fresh")
    api.plugins["blocks"] = api.themes["fresh"] = {"new_version": "2.0", "requires": "6.5"}
    assert rows(check(site)) == [
        ("blocks", "1.0", "2.0", "plugin", "normal", "needs WordPress 6.5"),
        ("fresh", "1.0", "2.0", "theme", "normal", "needs WordPress 6.5"),
    ]


def test_need_for_a_newer_php_is_told_but_blocks_nothing(site, content, api, check):
    add_plugin(content, "demanding", headers="Requires PHP: 7.4")
    add_plugin(content, "modest", headers="Requires PHP: 7.4")
    api.plugins["demanding"] = {"new_version": "2.0", "requires_php": "8.2"}
    api.plugins["modest"] = {"new_version": "2.0", "requires_php": "7.4"}
    result = check(site)
    assert [update.phasing for update in result.updates] == [None, None]
    assert result.notes == ["1 site", "to update, demanding needs PHP 8.2"]


@pytest.mark.parametrize(
    ("uri", "asked"),
    [("false", False), ("https://vendor.test/x", False), ("https://wordpress.org/plugins/seo/", True)],
)
def test_update_uri_keeps_a_plugin_from_the_directory(site, content, api, check, uri, asked):
    add_plugin(content, "seo", headers=f"Update URI: {uri}")
    api.plugins["seo"] = "2.0"
    result = check(site)
    assert len(result.updates) == asked
    assert result.not_checked == ([] if asked else ["seo (updated elsewhere)"])
    assert bool(api.asked("/plugins/")) == asked


def test_plugin_without_a_version_is_not_checked(site, content, api, check):
    add_plugin(content, "vague", "")
    entry = {"slug": "vague", "new_version": "2.0"}
    api.replies["/plugins/update"] = Reply(body={"plugins": [], "no_update": {"vague/vague.php": entry}})
    result = check(site)
    assert (result.updates, result.not_checked) == ([], ["vague (no version)"])


def test_broken_theme_is_still_checked(site, content, api, check):
    add_theme(content, "orphan", headers="Template: gone")
    api.themes["orphan"] = "2.0"
    assert rows(check(site)) == [("orphan", "1.0", "2.0", "theme", "normal", "broken theme")]


def test_closed_plugins(site, content, api, check):
    api.closed = {"a-hole": "security-issue", "b-left": "author-request", "c-recent": False, "d-fixed": False}
    api.plugins = {"d-fixed": "1.1", "b-left": "1.0"}
    for slug in api.closed:
        add_plugin(content, slug)
    result = check(site)
    assert rows(result) == [
        ("a-hole", "1.0", "none", "plugin", "critical", "closed on wordpress.org: security issue"),
        ("b-left", "1.0", "none", "plugin", "high", "closed on wordpress.org: author request"),
        ("c-recent", "1.0", "none", "plugin", "high", "closed on wordpress.org"),
        ("d-fixed", "1.0", "1.1", "plugin", "high", "closed on wordpress.org"),
    ]
    assert result.updates[0].url == "https://wordpress.org/plugins/a-hole/"
    assert result.not_checked == []


@pytest.mark.parametrize("status", [200, 404])
@pytest.mark.parametrize(("error", "closed"), [("closed", 1), ("Plugin not found.", 0)])
def test_error_body_is_read_whatever_the_status(site, content, api, check, status, error, closed):
    add_plugin(content, "gone")
    api.replies["/plugins/info"] = Reply(status, {"error": error, "reason": False})
    result = check(site)
    assert (len(result.updates), len(result.not_checked), result.errors) == (closed, 1 - closed, [])


def test_sites_share_what_can_be_asked_once(tmp_path, api, check):
    for name in "abc":
        content = make_core(tmp_path / "www" / name) / "wp-content"
        for slug in [*(f"plugin-{number}" for number in range(120)), "No,Slug"]:
            add_plugin(content, slug)
    assert check(tmp_path / "www/*").errors == []
    assert [len(api.asked(path)) for path in ENDPOINTS] == [1, 1, 3, 0, 3]
    assert sum(len(query_of(r)["request[slugs]"].split(",")) for r in api.asked("/plugins/info")) == 120


def test_newer_cores_send_required_plugins(tmp_path, api, check):
    site = make_core(tmp_path / "site", "6.5")
    add_plugin(site / "wp-content", "addon", headers="Requires Plugins: shop")
    check(site)
    [request] = api.asked("/plugins/update")
    assert form_of(request)["plugins"]["plugins"]["addon/addon.php"]["RequiresPlugins"] == "shop"


@pytest.mark.parametrize("path", ENDPOINTS)
@pytest.mark.parametrize(
    "reply",
    [
        Reply(404, "Not found"),
        Reply(403, {"plugins": [], "themes": [], "no_update": []}),
        Reply(200, "<html>Sign in to the network</html>"),
        Reply(200, {"error": "Try again"}),
        Reply(200, []),
        Reply(200, {"offers": [1], "plugins": {"a/a.php": {}}, "themes": 5, "no_update": [], "a": None}),
    ],
)
def test_bad_answer_is_an_error_and_the_rest_is_kept(tmp_path, api, check, path, reply):
    site = make_core(tmp_path / "site", "6.1.1")
    add_plugin(site / "wp-content", "a")
    add_theme(site / "wp-content", "t")
    api.plugins["a"] = api.themes["t"] = "2.0"
    api.replies[path] = reply
    result = check(site)
    [error] = result.errors
    assert api.url.removeprefix("http://") in error
    lost = {"/plugins/update": {"a"}, "/themes/update": {"t"}}.get(path, set())
    assert {update.name for update in result.updates} == {"wordpress", "a", "t"} - lost
    assert result.not_checked == []


def test_network_down_is_an_error(site, content, tmp_path):
    add_plugin(content, "akismet")
    config = f'[wordpress]\nsites = ["{site}"]\napi_url = "http://127.0.0.1:{free_port()}"'
    entry = entry_of("wordpress", tmp_path, config)
    assert entry["error"].count("Cannot reach 127.0.0.1") == 1
    assert entry["summary"].startswith("check incomplete")


def test_answer_that_never_ends_is_an_error_before_the_checker_is_stopped(site, api, tmp_path):
    api.respond = lambda _: Reply(body=iter(lambda: time.sleep(0.05) or b" ", None))
    config = f'[wordpress]\nsites = ["{site}"]\napi_url = "{api.url}"\ntimeout = "3s"'
    entry = entry_of("wordpress", tmp_path, config)
    assert "no answer in time" in entry["error"]
    assert entry["summary"].startswith("check incomplete")


@pytest.mark.parametrize(("installed", "said"), [("5.6.20", True), ("7.0", False)])
def test_a_cores_need_for_a_newer_php_is_told(site, checker, installed, said):
    write(
        site / "wp-includes/version.php", f"<?php $wp_version = '6.2'; $required_php_version = '{installed}';"
    )
    result = (one := checker(site)).check()
    assert ("to update, wordpress needs PHP 7.0.0" in result.notes) == said
    assert ("PHP 7.0.0" in one.hint(result.updates)) == said


@pytest.mark.parametrize(
    ("name", "listed", "same"),
    [
        ("Facets Pro", "Facets", False),
        ("WP Facets", "Facets &#8211; Filter", True),
        ("Fa Cets", "FaCets", True),
    ],
)
def test_a_closed_plugins_slug_is_not_enough(site, content, api, check, name, listed, same):
    write(content / "plugins/facets/facets.php", f"<?php /* Plugin Name: {name}\nVersion: 4.0 */")
    entry = {"error": "closed", "name": listed, "reason": "author-request"}
    api.replies["/plugins/info"] = Reply(body={"facets": entry})
    result = check(site)
    assert (len(result.updates), len(result.not_checked), result.errors) == (same, not same, [])


def test_a_mirror_that_fails_once_and_then_redirects_is_followed(site, content, api, check):
    add_plugin(content, "akismet")
    api.plugins["akismet"] = "2.0"

    def respond(request):
        return Reply(307, headers={"Location": api.url + request.path}) if mirror.requests[1:] else Reply(522)

    with WebServer(respond) as mirror:
        result = check(site, api_url=mirror.url)
    assert ([update.name for update in result.updates], result.errors) == (["akismet"], [])
