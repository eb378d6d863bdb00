"""What a receiver is told of each site's core, plugins and themes."""

from tests.lab.web import Reply
from tests.lab.wordpress import add_plugin, add_theme, make_core, write


def listed(result):
    return {(one.ecosystem, *one.sources): one.packages.split("\n") for one in result.inventory}


def test_everything_is_listed_by_its_slug_and_sites_share_what_is_equal(api, site, content, check, tmp_path):
    other = make_core(tmp_path / "other")
    api.plugins = {"hello-dolly": "2.0", "akismet": "1.0"}
    add_plugin(content, "hello", file="hello.php")
    add_plugin(content, "akismet")
    add_plugin(content, "premium", "3.1", headers="Update URI: https://vendor.example")
    add_theme(content, "plain", "1.2")
    write(content / "mu-plugins/loader.php", "<?php")
    result = check(site, other)
    assert listed(result) == {
        ("wordpress-core", str(other), str(site)): ["wordpress\t6.4.3"],
        ("wordpress-plugin", str(site)): ["akismet\t1.0", "hello-dolly\t1.0", "premium\t3.1"],
        ("wordpress-theme", str(site)): ["plain\t1.2"],
    }
    assert [(update.name, update.source) for update in result.updates] == [("hello-dolly", str(site))]
    assert result.not_inventoried == [f"{content / 'mu-plugins'} (must-use plugins)"]


def test_a_namesake_and_a_fork_are_foreign(api, site, content, check):
    write(site / "wp-includes/version.php", "<?php $wp_version = '6.2.6'; $cp_version = '2.4.1';")
    write(content / "plugins/shop/shop.php", "<?php /*\nPlugin Name: Acme Intranet\nVersion: 1.0\n*/")
    add_plugin(content, "forms")
    closed = {slug: {"error": "closed", "closed": True, "name": slug} for slug in ("shop", "forms")}
    api.replies["/plugins/info/"] = Reply(200, closed)
    assert listed(check(site)) == {
        ("wordpress-core", str(site)): ["wordpress\t6.2.6\t\t\tforeign"],
        ("wordpress-plugin", str(site)): ["forms\t1.0", "shop\t1.0\t\t\tforeign"],
    }
