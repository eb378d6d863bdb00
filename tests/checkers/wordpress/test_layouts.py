"""Finding sites, and their content folders."""

import codecs
import errno
import os
import shutil
import subprocess
import sys

import pytest

from checkers.wordpress.inventory import search
from tests.lab.tools import missing
from tests.lab.wordpress import add_plugin, make_bedrock, make_core, write
from tests.lab.wordpress_real import PACKAGE


@pytest.fixture(autouse=True)
def host(tmp_path, api, monkeypatch):
    """Moves the usual places under tmp_path."""
    monkeypatch.setattr(search, "WEB_ROOTS", [str(tmp_path / "www")])
    monkeypatch.setattr(search, "SHARED_ROOTS", [str(tmp_path / "srv")])
    monkeypatch.setattr(search, "homes", lambda: [tmp_path / "home"])
    for core in list(search.PACKAGES):
        monkeypatch.delitem(search.PACKAGES, core)
    monkeypatch.setitem(search.PACKAGES, tmp_path / "share", tmp_path / "etc")
    api.plugins["akismet"] = "2.0"


@pytest.fixture
def forbid(monkeypatch):
    """Root can read everything, so the refusal is staged."""

    def stage(folder):
        def scandir(path, real=os.scandir):
            if os.path.realpath(path) == str(folder):
                raise PermissionError(errno.EACCES, "Permission denied")
            return real(path)

        folder.mkdir(parents=True, exist_ok=True)
        monkeypatch.setattr(os, "scandir", scandir)

    return stage


def found(result, root):
    return [(os.path.relpath(update.source, root), update.name) for update in result.updates]


def test_usual_places_are_searched_without_config(tmp_path, checker):
    served = ["home/example.org", "home/public_html", "srv/shop/public", "www/html", "www/html/blog"]
    served += ["www/vhosts/example.com/httpdocs/news"]
    idle = ["home/Downloads/wordpress", "www/.trash/a", "www/html/wp-content/backup", "www/app/releases/1"]
    for name in [*served, *idle, "www/app/releases/2"]:
        make_core(tmp_path / name, "6.2")
    (tmp_path / "www/app/current").symlink_to("releases/2")
    (tmp_path / "www/alias").symlink_to("vhosts/example.com")
    (tmp_path / "www/loop").symlink_to("loop")
    (tmp_path / "www/html/up").symlink_to("..")
    write(tmp_path / "www/static-export/wp-includes/js/a.js")
    assert checker().applies().value
    result = checker().check()
    assert [path for path, _ in found(result, tmp_path)] == sorted([*served, "www/app/current"])
    assert (result.errors, result.notes) == ([], ["7 sites"])


def test_host_without_wordpress_is_left_alone(tmp_path, checker, forbid):
    write(tmp_path / "www/html/index.html")
    make_core(tmp_path / "share")  # installed as a package, and never set up
    forbid(tmp_path / "srv/database")
    assert not checker().applies().value


def test_applying_imports_no_http():
    code = "import sys, checkers.wordpress; print('requests' in sys.modules)"
    assert subprocess.check_output([sys.executable, "-c", code], text=True) == "False\n"


def test_quick_look_leaves_a_large_tree_to_the_check(tmp_path, checker, monkeypatch):
    make_core(tmp_path / "www/a/b/c/d", "6.2")
    monkeypatch.setattr(search, "_QUICK_LOOK_FOLDERS", 2)
    assert checker().applies() == (True, "the web roots are too large for a quick look")
    assert len(checker().check().updates) == 1


def test_unreadable_folder_is_an_error(tmp_path, checker, forbid):
    forbid(tmp_path / "www/private")
    assert checker().applies().value
    make_core(tmp_path / "www/open/web", "6.2")
    for sites in ([], [tmp_path / "www/*/w*"]):
        result = checker(*sites).check()
        [error] = result.errors
        assert f"{tmp_path}/www/private (Permission denied)" in error
        assert len(result.updates) == 1


def test_unreadable_plugin_folder_is_an_error(site, content, check, forbid):
    add_plugin(content, "akismet")
    forbid(content / "plugins/private")
    result = check(site)
    assert result.errors == [
        f"Cannot read {content}/plugins/private: Permission denied. Run the agent as a user who can."
    ]
    assert len(result.updates) == 1


def test_configured_path_without_a_site_is_an_error(tmp_path, checker):
    site = make_core(tmp_path / "www/a [1]/public", "6.2")
    write(tmp_path / "www/html/index.html")
    assert checker(tmp_path / "typo").applies().value
    result = checker(tmp_path / "www/*", site, tmp_path / "typo", tmp_path / "www/html").check()
    assert found(result, tmp_path) == [("www/a [1]/public", "wordpress")]
    assert result.errors == [
        f"No WordPress site was found at {tmp_path / name}. Correct [wordpress] sites."
        for name in ("typo", "www/html")
    ]


@pytest.mark.parametrize("given", [None, "", "web", "web/wp"])
@pytest.mark.parametrize("config", ["as shipped", "<?php Config::define('WP_CONTENT_DIR', env('CONTENT'));"])
def test_bedrock(tmp_path, check, given, config):
    project = make_bedrock(tmp_path / "www/project")
    if config != "as shipped":
        write(project / "config/application.php", config)
    add_plugin(project / "web/app", "akismet")
    add_plugin(project / "web/wp/wp-content", "unused")
    write(project / "web/app/mu-plugins/autoloader.php")
    write(project / "web/app/mu-plugins/disallow-indexing/plugin.php")
    result = check(*([] if given is None else [project / given]))
    assert (found(result, tmp_path), result.errors) == ([("www/project", "akismet")], [])
    assert result.not_checked == ["autoloader (must-use plugin)", "disallow-indexing (must-use plugin)"]


def test_no_content_folder_is_an_error(tmp_path, check):
    result = check(make_core(tmp_path / "site", "6.2", content=None))
    [error] = result.errors
    assert "has no content folder" in error
    assert len(result.updates) == 1


def test_multisite_is_checked_once(site, content, check, tmp_path):
    write(site / "wp-config.php", "<?php define('MULTISITE', true);")
    add_plugin(content, "akismet", headers="Network: true")
    assert found(check(site), tmp_path) == [("site", "akismet")]


@pytest.mark.parametrize(
    "code",
    [
        "define('WP_CONTENT_DIR', '{root}/moved');",
        "DEFINE ( \"WP_CONTENT_DIR\" , dirname( __FILE__ ) . '/moved' );",
        "const WP_CONTENT_DIR = __DIR__ . DIRECTORY_SEPARATOR . 'moved';",
        "define('WP_CONTENT_DIR', dirname(ABSPATH) . '/moved') ?>",
        "define('WP_CONTENT_DIR', $_SERVER['DOCUMENT_ROOT'] . '/moved');",
        "$base = realpath(dirname(__DIR__ . '/a/b', 2)); define('WP_CONTENT_DIR', \"$base/moved\");",
        "define('WP_PLUGIN_DIR', __DIR__ . '/moved/plugins');",
        "require __DIR__ . '/local.php';",
        "$dir = __DIR__; $dir .= '/moved'; define('WP_CONTENT_DIR', $dir);",
        "// define('WP_CONTENT_DIR', '/a');\n/* define('WP_CONTENT_DIR', '/b'); */ $salt = '/*\\'#';"
        "define('WP_CONTENT_DIR', __DIR__ . '/moved');",
    ],
)
def test_config_one_level_up_moves_the_content(tmp_path, site, check, code):
    write(tmp_path / "wp-config.php", "<?php\n" + code.replace("{root}", str(tmp_path)))
    write(tmp_path / "local.php", "<?php require __FILE__; define('WP_CONTENT_DIR', __DIR__ . '/moved');")
    add_plugin(tmp_path / "moved", "akismet")
    result = check(site)
    assert (found(result, tmp_path), result.errors) == ([("site", "akismet")], [])


@pytest.mark.parametrize(
    ("mark", "encoding"), [(codecs.BOM_UTF8, "utf-8"), (b"", "utf-16"), (b"", "latin-1")]
)
def test_config_as_editors_save_it(tmp_path, site, check, mark, encoding):
    code = "<?php\r\n// für Änderungen\r\ndefine('WP_CONTENT_DIR', __DIR__ . '/moved');\r\n"
    write(site / "wp-config.php", mark + code.encode(encoding))
    add_plugin(site / "moved", "akismet")
    assert found(check(site), tmp_path) == [("site", "akismet")]


@pytest.mark.parametrize("value", ["getenv('CONTENT')", "$a ?: '/tmp'", "'/no/such/folder'"])
def test_content_folder_that_cannot_be_followed_is_an_error(site, content, check, value):
    write(site / "wp-config.php", f"<?php define('WP_CONTENT_DIR', {value});")
    add_plugin(content, "akismet")
    result = check(site)
    [error] = result.errors
    assert error.startswith(f"WP_CONTENT_DIR in {site}/wp-config.php")
    assert len(result.updates) == 1


def test_debian_package_serves_a_site_for_each_config(tmp_path, check):
    if not PACKAGE.is_dir():
        missing("wordpress")
    core = make_core(tmp_path / "share", "6.1.1")
    shutil.copy(PACKAGE / "wp-config.php", core)
    for host, folder in (("a.test", "a"), ("www.a.test", "a"), ("b.test", "b")):
        write(tmp_path / f"etc/config-{host}.php", f"<?php define('WP_CONTENT_DIR', '{tmp_path / folder}');")
        add_plugin(tmp_path / folder, "akismet")
    (tmp_path / "a/plugins/shipped").symlink_to(add_plugin(core / "wp-content", "shipped").parent)
    result = check()
    assert (found(result, tmp_path), result.errors) == ([("a", "akismet"), ("b", "akismet")], [])
    assert sorted(result.not_checked) == ["shipped (a system package)", "wordpress (a system package)"]


@pytest.mark.parametrize(
    "path",
    [
        "home/applications/abc/public_html",
        "home/web/example.org/public_html/web/wp",
        "home/htdocs/example.org/current/web/wp",
        "srv/clients/acme/shop/current/web/wp",
    ],
)
def test_hosting_panels_layouts_are_found(tmp_path, checker, path):
    make_core(tmp_path / path, "6.2")
    assert checker().applies().value
    assert found(checker().check(), tmp_path) == [(path, "wordpress")]


def test_a_site_inside_a_listed_one_is_checked(tmp_path, check):
    make_core(make_core(tmp_path / "shop", "6.2") / "blog", "6.2")
    assert [path for path, _ in found(check(tmp_path / "shop"), tmp_path)] == ["shop", "shop/blog"]


def test_a_place_too_deep_for_the_search_is_said_and_its_remedy_works(tmp_path, check):
    deep = make_core(tmp_path / "www/1/2/3/4/5/6", "6.2")
    make_core(tmp_path / "srv/site").joinpath("a/b/c/d/e").mkdir(parents=True)
    assert check().not_checked == [f"{tmp_path}/www (in part: deeper sites need [wordpress] sites)"]
    assert (len(check(deep).updates), check(deep).not_checked) == (1, [])


def test_an_include_that_cannot_be_followed_is_said_until_the_config_names_the_folder(site, check):
    config = write(site / "wp-config.php", "<?php require __DIR__ . '/' . getenv('STAGE') . '.php';")
    [said] = check(site).not_checked
    assert said.startswith(f"{config} (in part") and "WP_CONTENT_DIR" in said
    config.write_text(config.read_text() + "define('WP_CONTENT_DIR', __DIR__ . '/wp-content');")
    assert check(site).not_checked == []


def test_listing_the_site_ends_the_error_about_a_closed_folder(tmp_path, check, forbid):
    site = make_core(tmp_path / "www/shop", "6.2")
    forbid(tmp_path / "www/private"), forbid(site / "logs")
    assert "set [wordpress] sites" in check().errors[0]
    result = check(site)
    assert (result.errors, result.not_checked) == ([], [f"{site}/logs (Permission denied)"])


def test_listing_the_sites_ends_the_error_about_a_slow_search(tmp_path, check, monkeypatch):
    sites = [make_core(tmp_path / "www" / name, "6.2") for name in "ab"]
    (sites[0] / "images").mkdir()
    monkeypatch.setattr("checkers.wordpress.check.Search", lambda _: search.Search(lambda: False))
    assert "List them in [wordpress] sites" in check().errors[0]
    result = check(*sites)
    assert (len(result.updates), result.errors, len(result.not_checked)) == (2, [], 1)


@pytest.mark.parametrize(
    ("file", "broken", "remedy", "mended"),
    [
        ("wp-config.php", "<?php define('WP_CONTENT_DIR', getenv('A'));", "Write it as", "full path"),
        ("wp-config.php", "<?php define('WP_CONTENT_DIR', '/no/such');", "Write it as", "__DIR__"),
        ("wp-config.php", None, "Repair it", "full path"),
        ("wp-includes/version.php", "<?php", "Restore the file", "release"),
        ("wp-content", "", "Restore it", "folder"),
        ("wp-content/plugins", None, "Repair or remove it", "nothing"),
    ],
)
def test_following_a_remedy_ends_its_error(site, content, check, file, broken, remedy, mended):
    path = site / file
    path.rmdir() if path.is_dir() else None
    path.symlink_to("gone") if broken is None else write(path, broken)
    [error] = check(site).errors
    assert remedy in error
    path.unlink()
    {
        "full path": lambda: write(path, f"<?php define('WP_CONTENT_DIR', '{content}');"),
        "__DIR__": lambda: write(path, "<?php define('WP_CONTENT_DIR', __DIR__ . '/wp-content');"),
        "release": lambda: make_core(site),
        "folder": path.mkdir,
        "nothing": lambda: None,
    }[mended]()
    assert check(site).errors == []
