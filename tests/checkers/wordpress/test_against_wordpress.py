"""The real WordPress is the oracle for the inventory and the requests."""

import random
from datetime import timedelta

import pytest

from checkers import Deadline
from checkers.wordpress import WordPress
from checkers.wordpress.inventory.installed import take_inventory
from checkers.wordpress.inventory.site import sites_of
from tests.lab.checking import make_checker
from tests.lab.wordpress import FakeDirectory, add_plugin, add_theme, form_of, query_of, write
from tests.lab.wordpress_real import HOST, RealSite, mariadb, open_folder

ODD_PLUGINS = {
    "cr/cr.php": b"<?php\r/*\rPlugin Name: Old Mac\rVersion: 1.1\r*/",
    "crlf/crlf.php": b"\xef\xbb\xbf<?php\r\n/*\r\nPLUGIN NAME: Loud\r\nversion:2.0 \r\nNetwork: TRUE\r\n*/",
    "latin/latin.php": b"<?php\n// Plugin Name: Caf\xe9\n// Version: 3\n// Site Wide Only: true",
    "utf16/utf16.php": "<?php\n// Plugin Name: Wide\n".encode("utf-16"),
    "one-line.php": b"<?php /* Plugin Name: One line */ ?>\n# Version: 4 ?> text",
    "late/late.php": b"<?php\n" + "// é\n".encode() * 1400 + b"// Plugin Name: Too late\n",
    "cut/cut.php": b"<?php\n// Plugin Name: Cut\n".ljust(8177) + b"\n// Version: 1.23456",
    "mail/mail.php": b"<?php // a loader without a header",
    "mail/real_mail.php": b"<?php\n// Plugin Name: Mail\n// Version: 1\n// Version: 2",
    "mail/second.php": b"<?php\n// Plugin Name: Second\n// Text Domain: other",
    "mail/deeper/too.php": b"<?php\n// Plugin Name: Too deep",
    "mail/.hidden.php": b"<?php\n// Plugin Name: Hidden",
    ".off/off.php": b"<?php\n// Plugin Name: Off",
    "upper/UPPER.PHP": b"<?php\n// Plugin Name: Upper",
    "folder.php/inside.php": b"<?php\n// Plugin Name: Inside",
    "zero.php": b"<?php\n// Plugin Name: 0",
    "spaced.php": b"<?php\n// Plugin Name : Spaced",
}


def generated_header(dice):
    starts = ["", " * ", "\t", "//", "#", "@", "<?php ", " <?PHP /*", "x", "<?", "\ufeff"]
    labels = ["Plugin Name:", "plugin name:", "Version:", "Version :", "Author:", "Author URI:", "Network:"]
    values = ["", " ", "0", "a", " 1.2", "*/", "?>", "\t", "\0", "\f", "\v", "é", "\xa0", "true", ":"]
    lines = (
        dice.choice(starts) + dice.choice(labels) + "".join(dice.choices(values, k=dice.randint(0, 4)))
        for _ in range(10)
    )
    return "".join(line + dice.choice(["\n", "\r", "\r\n"]) for line in lines)


@pytest.fixture(scope="module")
def directory():
    with FakeDirectory() as api:
        api.plugins = {"akismet": "99.0", "cr": "1.1", "linked": "2.0"}
        api.themes = {"plain": "2.0", "blocks": "1.0"}
        yield api


@pytest.fixture(scope="module")
def real(system_test, directory):
    with mariadb() as database, open_folder() as folder:
        site = RealSite(folder / "oracle", database, directory.url)
        content, dice = site.content, random.Random(2)
        for name, text in ODD_PLUGINS.items():
            write(content / "plugins" / name, text)
        for number in range(300):
            write(content / f"plugins/generated/{number}.php", generated_header(dice))
        (content / "plugins/linked").symlink_to(add_plugin(folder / "shared", "linked").parent)
        (content / "plugins/dangling.php").symlink_to("nowhere")
        add_theme(content, "plain", headers="Author: Someone\nAuthor URI: https://example.com/")
        add_theme(content, "blocks", "<b>1.0</b>", index="templates/index.html")
        add_theme(content, "child", headers="Template: plain", index=None)
        add_theme(content, "group/nested")
        add_theme(content, "group/nested-child", headers="Template: nested", index=None)
        add_theme(content, ".hidden")
        add_theme(content, "no-index", index=None)
        add_theme(content, "orphan", headers="Template: gone")
        add_theme(content, "grandchild", headers="Template: child")
        add_theme(content, "own-parent", headers="Template: own-parent")
        write(content / "mu-plugins/index.php", "<?php // Silence is golden.")
        write(content / "mu-plugins/no-header.php", "<?php")
        yield site


@pytest.fixture(scope="module")
def inventory(real):
    [site] = sites_of(real.path)
    return take_inventory(site, Deadline(timedelta(minutes=1)))


def test_plugins_equal_get_plugins(real, inventory):
    expected = real.run("$out = get_plugins();")
    assert len(expected) > 100
    assert {e.key: e.fields for e in inventory.extensions if e.kind == "plugin"} == expected
    assert inventory.errors == []
    assert inventory.version == real.run("$out = $wp_version;")


def test_themes_equal_wp_get_themes(real, inventory):
    expected = real.run(
        "$about = fn ($theme) => [$theme->get('Name'), $theme->get('Version'), $theme->get_template()];"
        "$out = array_map($about, wp_get_themes());"
    )
    themes = [e for e in inventory.extensions if e.kind == "theme"]
    assert len(expected) == 5
    found = {e.key: [e.fields["Name"], e.version, e.fields["Template"]] for e in themes if not e.broken}
    assert found == expected
    broken = real.run("$out = array_keys(wp_get_themes(['errors' => true]));")
    assert sorted(e.key for e in themes if e.broken) == sorted(broken)


def test_must_use_plugins_equal_get_mu_plugins(real, inventory):
    expected = real.run("$out = array_keys(get_mu_plugins());")
    named = [entry.split()[0] + ".php" for entry in inventory.not_checked if "must-use" in entry]
    assert sorted(named) == sorted(expected) == ["no-header.php", "stay-local.php"]


def test_requests_and_updates_are_those_of_core(real, directory, tmp_path):
    directory.requests.clear()
    native = real.run(
        "wp_version_check([], true); wp_update_plugins(); wp_update_themes();"
        "$out = wp_list_pluck(get_site_transient('update_plugins')->response, 'new_version', 'slug')"
        " + wp_list_pluck(get_site_transient('update_themes')->response, 'new_version', 'theme')"
        " + ['wordpress' => get_preferred_from_update_core()->current];"
    )
    theirs = list(directory.requests)
    directory.requests.clear()
    result = make_checker(WordPress, tmp_path, sites=[str(real.path)], api_url=directory.url).check()
    assert {update.name: update.new_version for update in result.updates} == native
    assert len(native) == 4

    forms = {}
    for request in theirs:
        [ours] = directory.asked(request.path.partition("?")[0])
        assert (ours.method, ours.headers["Content-Type"]) == ("POST", "application/x-www-form-urlencoded")
        assert ours.headers["User-Agent"].split(";")[0] == request.headers["User-Agent"].split(";")[0]
        assert form_of(ours).keys() == form_of(request).keys()
        assert query_of(ours).items() <= query_of(request).items()
        forms[request.path.split("/")[1]] = form_of(ours), form_of(request)
    ours, core = (form["plugins"] for form in forms["plugins"])
    assert ours.keys() == core.keys()
    # Core and Python put different marks in place of a byte that is not UTF-8.
    del ours["plugins"]["latin/latin.php"], core["plugins"]["latin/latin.php"]
    assert ours["plugins"] == core["plugins"]
    ours, core = (form["themes"] for form in forms["themes"])
    assert ours.keys() == core.keys()
    assert ours["themes"].items() >= core["themes"].items()

    assert HOST in str(theirs[0].headers)
    for request in directory.requests:
        sent = f"{request.path}{request.headers}{request.body}"
        assert HOST not in sent
        assert real.name not in sent
