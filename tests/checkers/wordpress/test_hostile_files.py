"""A site's files are written by strangers."""

import os
import shutil
from datetime import timedelta

import pytest

from checkers import Deadline
from checkers.wordpress.inventory.installed import take_inventory
from checkers.wordpress.inventory.site import sites_of
from tests.lab.tools import need_root
from tests.lab.wordpress import add_plugin, add_theme, make_core, write

SECRET = (
    "<?php\n// Plugin Name: SECRET\n// Theme Name: SECRET\n// Version: 0.SECRET\n$wp_version = '1.SECRET';"
)
READ = [
    "wp-config.php",
    "wp-includes/version.php",
    "wp-content/plugins/x/x.php",
    "wp-content/themes/x/style.css",
]
LISTED = ["wp-content", "wp-content/plugins", "wp-content/plugins/x", "wp-content/themes", "wp-includes"]


def chain(path):
    for number in range(1100):
        path.symlink_to(f".link{number}")
        path = path.with_name(f".link{number}")


TRAPS = {
    "chain": chain,
    "fifo": os.mkfifo,
    "loop": lambda path: path.symlink_to(path.name),
    "dangling": lambda path: path.symlink_to("absent"),
    "device": lambda path: path.symlink_to("/dev/zero"),
}


@pytest.fixture(autouse=True)
def listed(api, content):
    api.plugins = {"akismet": "2.0", "x": "2.0"}
    api.themes = {"x": "2.0"}
    add_plugin(content, "x")
    add_theme(content, "x")


def replace(path, make):
    shutil.rmtree(path) if path.is_dir() else path.unlink(missing_ok=True)
    make(path)


def leaked(result, api):
    return "SECRET" in repr(result) + repr(api.requests) + "".join(str(r.headers) for r in api.requests)


@pytest.mark.parametrize("trap", TRAPS)
@pytest.mark.parametrize("name", READ + LISTED)
def test_trap_is_told_and_hides_no_other_site(tmp_path, site, check, name, trap):
    replace(site / name, TRAPS[trap])
    add_plugin(make_core(tmp_path / "sound") / "wp-content", "akismet")
    result = check(tmp_path / "s*")
    assert "akismet" in [update.name for update in result.updates]
    no_plugin = name == "wp-content/plugins/x" and trap in ("fifo", "device")  # neither a folder nor PHP
    assert bool(result.errors or result.not_checked) != no_plugin


def test_chain_of_links_does_not_stop_the_search_or_the_hint(tmp_path, content, checker):
    chain(tmp_path / "chain")
    chain(content / "mu-plugins")
    wordpress = checker(tmp_path)
    assert "plugin update x" in wordpress.hint(wordpress.check().updates)


def test_unreadable_core_names_its_path_and_the_plugins_are_still_checked(site, check):
    replace(site / "wp-includes/version.php", TRAPS["loop"])
    result = check(site)
    [error] = result.errors
    assert f"{site}/wp-includes/version.php" in error
    assert len(result.updates) == 2


@pytest.mark.parametrize("name", READ)
def test_only_the_start_of_a_huge_file_is_read(site, check, name):
    (site / name).touch()
    os.truncate(site / name, 2**40)
    result = check(site)
    assert (len(result.updates), result.errors) == (2, [])


@pytest.mark.system
@pytest.mark.parametrize("name", READ[1:])
@pytest.mark.parametrize("kind", ["another name", "private file", "private folder"])
def test_link_puts_no_other_file_in_the_report(tmp_path, site, api, check, name, kind):
    secret = write(
        tmp_path / "other" / ("notes" if kind == "another name" else os.path.basename(name)), SECRET
    )
    if kind != "another name":
        (secret if kind == "private file" else secret.parent).chmod(0o700)
        need_root()  # anyone else owns both the site and the secret
    replace(site / name, lambda path: path.symlink_to(secret))
    result = check(site)
    assert not leaked(result, api)
    [error] = result.errors
    assert f"{site / name}" in error


@pytest.mark.system
@pytest.mark.parametrize("way", ["link", "config"])
def test_one_tenant_cannot_have_another_listed(tmp_path, site, content, api, check, way):
    need_root()
    victim = tmp_path / "victim"
    write(victim / "plugins/SECRET/x.php", SECRET)
    write(victim / "mu-plugins/SECRET.php")
    victim.chmod(0o750)
    os.chown(victim, 4002, 4002)
    os.chown(site, 4001, 4001)
    if way == "link":
        replace(content, lambda path: path.symlink_to(victim))
    else:
        write(site / "wp-config.php", f"<?php define('WP_CONTENT_DIR', '{victim}');")
    result = check(site)
    assert not leaked(result, api)
    assert "closed to the site's owner" in result.errors[0]
    os.chown(victim, 4001, 4001)
    assert leaked(check(site), api)


def test_shared_plugins_and_core_files_may_be_links(tmp_path, site, content, check):
    (content / "plugins/akismet").symlink_to(add_plugin(tmp_path / "shared", "akismet").parent)
    shared = make_core(tmp_path / "shared", "6.2") / "wp-includes/version.php"
    replace(site / "wp-includes/version.php", lambda path: path.symlink_to(shared))
    result = check(site)
    assert ([update.name for update in result.updates], result.errors) == (
        ["wordpress", "akismet", "x", "x"],
        [],
    )


@pytest.mark.parametrize(
    "code",
    [
        "$a = 'aa';" + "$a = $a . $a;" * 2000,
        "$a = 'aa';" + '$a = "$a$a$a$a";' * 2000,
        "$a = " + "(" * 50_000,
        "/*" * 50_000,
        "'\\" * 50_000,
        "$a = dirname('/a', 99999999999999);",
        "require '\0'; require '" + "a" * 4000 + "';",
    ],
    ids=range(7),
)
def test_config_built_to_exhaust_is_harmless(site, check, code):
    write(site / "wp-config.php", f"<?php {code}")
    assert len(check(site).updates) == 2


def test_odd_bytes_stay_text(site, content, api, check):
    write(content / os.fsdecode(b"plugins/caf\xe9/a.php"), b"<?php // Plugin Name: \xff")
    add_plugin(content, "x", "1.0\x1b[2J")
    result = check(site)
    assert result.updates[0].current_version == "1.0\\x1b[2J"
    assert result.not_checked == ["caf\ufffd (not on wordpress.org)"]
    assert b"udc" not in api.asked("/plugins/update")[0].body


def test_core_version_cannot_write_a_header(site, api, check):
    write(site / "wp-includes/version.php", "<?php $wp_version = '6.1\nX-SECRET: 1';")
    result = check(site)
    assert "states no $wp_version" in result.errors[0]
    assert not leaked(result, api)


def test_flood_of_files_is_an_error(site, content, check):
    for number in range(5001):
        (content / f"plugins/x/{number}").touch()
    [error] = check(site).errors
    assert "more than 5000 entries" in error


def test_site_that_uses_up_its_time_is_an_error(site):
    [error] = take_inventory(*sites_of(site), Deadline(timedelta(0))).errors
    assert "took too long" in error
