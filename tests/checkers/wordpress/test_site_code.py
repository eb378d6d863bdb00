"""`run_site_code`, on a real WordPress with a real database."""

import itertools
import os
import pwd
import subprocess

import pytest

from checkers import CheckError
from checkers.wordpress.inventory.site import runner, sites_of
from tests.lab.tools import need_root
from tests.lab.web import Reply
from tests.lab.wordpress import add_plugin, add_theme, make_core, write
from tests.lab.wordpress_real import HOST, RealSite, mariadb, open_folder

# Like most vendors' updaters, it loads only for an administrator in wp-admin.
PREMIUM = """
add_action('admin_init', function () {
    if (!is_admin() || !current_user_can('update_plugins')) return;
    update_option('premium_seen', microtime());
    add_filter('pre_set_site_transient_update_plugins', function ($updates) {
        if (empty($updates->checked)) return $updates;
        $who = ['uid' => posix_geteuid(), 'gid' => posix_getegid(), 'env' => getenv()];
        $reply = wp_remote_post('https://vendor.test/vendor', ['body' => json_encode($who)]);
        if ($offer = json_decode(wp_remote_retrieve_body($reply))) {
            $list = $offer->new_version === '1.0' ? 'no_update' : 'response';
            $updates->{$list}['premium/premium.php'] = $offer;
        }
        return $updates;
    });
});
"""
NAMES = (f"site{number}" for number in itertools.count())


def give(path, user="www-data"):
    if os.geteuid() == 0:
        subprocess.run(["chown", "-R", f"{user}:", path], check=True)


def activate(site, slug, code="", **more):
    add_plugin(site.content, slug, code=code, **more)
    site.run(
        f"update_option('active_plugins', [...get_option('active_plugins'), '{slug}/{slug}.php']);",
        before="define('WP_INSTALLING', true);",  # loads no plugin
    )


def versions(result):
    return {update.name: update.new_version for update in result.updates if update.type != "core"}


@pytest.fixture(scope="module")
def database(system_test):
    with mariadb() as server:
        yield server


@pytest.fixture
def real(database, api):
    api.plugins["akismet"] = "99.0"
    api.replies["/vendor"] = Reply(body={"new_version": "2.0", "package": "https://vendor.test/?key=LICENCE"})
    with open_folder() as folder:
        site = RealSite(folder / next(NAMES), database, api.url)
        activate(site, "premium", PREMIUM)
        give(site.path)
        api.requests.clear()
        yield site


def test_site_code_is_not_run_unless_asked(real, api, check):
    result = check(real.path)
    assert "premium (not on wordpress.org)" in result.not_checked
    assert api.asked("/vendor") == []


def test_premium_update_is_found_as_the_owner_without_a_trace(real, api, check, database, monkeypatch):
    monkeypatch.setenv("UPDATE_AGENT_TOKEN", "top-secret")
    monkeypatch.setenv("OTHER_SECRET", "top-secret")
    before = database.checksums(real.name)
    result = check(real.path, run_site_code=True)
    assert (versions(result), result.errors) == ({"akismet": "99.0", "premium": "2.0"}, [])
    assert result.not_checked == ["stay-local (must-use plugin)"]
    owner = pwd.getpwuid(real.path.stat().st_uid)
    assert owner.pw_uid != 0
    for request in api.asked("/vendor"):
        assert f'"uid":{owner.pw_uid},' in request.body.decode()
        assert b'"gid":0' not in request.body
        assert b"top-secret" not in request.body
    assert "LICENCE" not in repr(result)
    assert database.checksums(real.name) == before
    others = [request for request in api.requests if request.path != "/vendor"]
    assert not any(HOST in str(request.headers) for request in others)


def test_stale_update_cache_of_the_site_is_not_believed(real, api, check):
    real.run(
        "set_site_transient('update_plugins', (object) ['last_checked' => time(),"
        " 'checked' => wp_list_pluck(get_plugins(), 'Version'),"
        " 'response' => ['premium/premium.php' => (object) ['new_version' => '7']]]);"
    )
    api.replies["/vendor"] = Reply(body={"new_version": "1.0"})
    result = check(real.path, run_site_code=True)
    assert (versions(result), result.errors) == ({"akismet": "99.0"}, [])
    assert result.not_checked == ["stay-local (must-use plugin)"]


def test_unruly_plugins_hide_nothing(real, api, check):
    activate(real, "welcome", "add_action('admin_init', function () { wp_redirect('/hi'); exit; }, 1);")
    activate(real, "noisy", "echo 'Notice: {'; ob_start(); register_shutdown_function('print_r', 'bye');")
    activate(real, "hiding", "add_filter('all_plugins', '__return_empty_array');")
    activate(
        real,
        "modern",
        "add_filter('update_plugins_vendor.test', fn () => ['version' => '3.0']);"
        "add_filter('site_transient_update_themes', function ($updates) {"
        "  if ($updates) $updates->response['paid'] = ['new_version' => '4.0']; return $updates; });"
        "add_filter('site_transient_update_plugins', function ($updates) {"
        "  if ($updates) $updates->no_update['akismet/akismet.php'] = (object) ['new_version' => '1'];"
        "  return $updates; });",
        headers="Update URI: https://vendor.test/modern",
    )
    add_theme(real.content, "paid")
    give(real.path)
    api.closed["premium"] = "author-request"
    result = check(real.path, run_site_code=True)
    assert versions(result) == {"akismet": "99.0", "premium": "2.0", "modern": "3.0", "paid": "4.0"}
    assert {update.phasing for update in result.updates} == {None}
    assert "hiding (not on wordpress.org)" in result.not_checked
    assert result.errors == []


def test_network_is_asked_through_its_main_site(real, check):
    real.become_network()
    result = check(real.path, run_site_code=True)
    assert (versions(result), result.errors) == ({"akismet": "99.0", "premium": "2.0"}, [])


def test_vendor_that_is_down_is_an_error(real, api, check):
    api.replies["/vendor"] = Reply(503)
    result = check(real.path, run_site_code=True)
    [error] = result.errors
    assert "got no answer from 127.0.0.1" in error
    assert "premium (not on wordpress.org)" in result.not_checked


@pytest.mark.parametrize(
    ("config", "cause"),
    [
        ("no_such_function();", "undefined function no_such_function"),
        ("echo DB_NAME; exit;", "its code called exit"),
        ("sleep(600);", "did not finish in time"),
        ("$table_prefix = 'none_';", "is it set up?"),
    ],
)
def test_site_that_fails_is_an_error_and_its_files_are_still_checked(real, check, config, cause):
    real.configure(config)
    result = check(real.path, run_site_code=True, timeout="4s" if "sleep" in config else "60s")
    [error] = result.errors
    assert str(real.path) in error
    assert cause in error
    assert versions(result) == {"akismet": "99.0"}


def test_database_that_is_away_is_named_without_its_account(real, check, database):
    config = real.path / "wp-config.php"
    write(config, config.read_text().replace(str(database.socket), f"{real.path}/absent"))
    [error] = check(real.path, run_site_code=True).errors
    assert "(Error establishing a database connection)" in error


def test_missing_php_is_an_error(real, check, monkeypatch):
    monkeypatch.setenv("PATH", str(real.path))
    [error] = check(real.path, run_site_code=True).errors
    assert "php is not installed" in error


@pytest.mark.parametrize(
    ("owners", "cause"),
    [
        ({".": "root"}, "belongs to root"),
        ({"wp-content/plugins": "nobody"}, "several users"),
        ({"..": "nobody", ".": "www-data"}, "several users"),
    ],
)
def test_site_is_never_run_as_root_or_with_the_rights_of_another(real, api, check, owners, cause):
    need_root()
    for part, user in owners.items():
        give(real.path / part, user)
    result = check(real.path, run_site_code=True)
    [error] = result.errors
    assert cause in error
    assert api.asked("/vendor") == []
    assert versions(result) == {"akismet": "99.0"}
    for part in owners:  # the remedy
        give(real.path / part, "www-data")
    assert check(real.path, run_site_code=True).errors == []


@pytest.mark.system
def test_refusal_is_no_error_where_the_directory_knows_everything(site, content, api, check):
    need_root()
    write(site / "wp-config.php")
    add_plugin(content, "akismet")
    api.plugins["akismet"] = "1.0"
    assert check(site, run_site_code=True).errors == []


@pytest.mark.system
def test_an_agent_that_is_not_root_runs_only_its_own_sites(tmp_path, monkeypatch):
    need_root()
    give(make_core(tmp_path / "site"))
    [site] = sites_of(tmp_path / "site")
    monkeypatch.setattr(os, "geteuid", lambda: pwd.getpwnam("www-data").pw_uid)
    assert runner(site) is None
    monkeypatch.setattr(os, "geteuid", lambda: 4321)
    with pytest.raises(CheckError, match="belongs to www-data"):
        runner(site)
