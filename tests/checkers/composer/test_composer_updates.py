"""What is listed for a project, from files as Composer writes them."""

import json
import os
import re

import pytest

from checkers.composer import Composer
from tests.lab.checking import make_checker
from tests.lab.composer import Repository, write_project
from tests.lab.web import Reply


def test_releases_within_and_beyond_the_constraints(packagist, app, check):
    for name in "within", "beyond", "inner", "old-php":
        packagist.publish(f"lab/{name}", "1.0.0", "2.0.0", "2.1.0-beta1")
    packagist.publish("lab/within", "v1.10.0", "1.9.0")
    packagist.publish("lab/old-php", "1.1.0", "2.0.0", require={"php": ">=8.1"})
    installed = dict.fromkeys(["lab/within", "lab/inner", "lab/old-php"], "1.0.0")
    installed["lab/beyond"] = {"version": "1.0.0", "require": {"lab/inner": "^1.0"}}
    required = dict.fromkeys(["Lab/Within", "lab/beyond", "lab/old-php"], "^1.0")
    write_project(app, installed, require=required, config={"platform": {"php": "7.4"}, "vendor-dir": "lib"})
    result = check()
    assert result.rows == {
        "lab/within": ("v1.10.0", "regular", "normal", None),
        "lab/beyond": ("2.0.0", "regular", "low", "held by composer.json"),
    }
    assert result.notes == ["4 packages in 1 project", "held back by PHP or its extensions: lab/old-php"]
    assert {(update.source, update.ecosystem) for update in result.updates} == {(str(app), "composer")}


def test_php_is_asked_only_about_newer_releases_and_only_once(packagist, app, check, monkeypatch):
    asked = []
    monkeypatch.setattr("checkers.composer.php.host_platform", lambda _: asked.append(1) or {"php": "8.0.0"})
    packagist.publish("lab/a", "1.0.0")
    write_project(app, {"lab/a": "1.0.0"}, require={"lab/a": "^1"})
    assert (check().new, asked) == ({}, [])
    packagist.publish("lab/a", "1.1.0", require={"php": ">=8.0"})
    packagist.publish("lab/a", "1.2.0", require={"php": ">=8.1"})
    assert (check().new, asked) == ({"lab/a": "1.1.0"}, [1])


def test_a_release_that_requires_what_the_project_forbids_is_not_within_range(packagist, app, check):
    packagist.publish("lab/a", "1.1.0")
    packagist.publish("lab/a", "1.2.0", require={"lab/b": "^2"})
    packagist.publish("lab/b", "1.0.0", "2.0.0")
    write_project(app, {"lab/a": "1.0.0", "lab/b": "1.0.0"}, require={"lab/a": "^1", "lab/b": "^1"})
    assert check().new["lab/a"] == "1.1.0"


@pytest.mark.parametrize(
    ("affected", "severity", "row"),
    [
        ("<1.0.1", "critical", ("1.1.0", "security", "critical", None)),
        ("<1.0.1|>=1.1,<1.2", None, ("1.0.1", "security", "high", None)),
        ("<1.0.1", "low", ("1.1.0", "regular", "low", None)),
        ("<2", "medium", ("2.0.0", "security", "normal", "held by composer.json")),
        ("<3", "high", ("3.0.0", "security", "high", "needs php >=99")),
        ("*", "critical", ("none", "regular", "high", "no fix yet")),
    ],
)
def test_advisories(packagist, app, check, affected, severity, row):
    packagist.publish("lab/a", "1.0.0", "1.0.1", "1.1.0", "2.0.0", "2.1.0")
    packagist.publish("lab/a", "3.0.0", require={"php": ">=99"})
    cve = packagist.advise("lab/a", affected, severity)
    write_project(app, {"lab/a": "1.0.0"}, require={"lab/a": "^1.0"}, config={"platform": {"php": "8.2"}})
    result = check()
    assert result.rows == {"lab/a": row}
    assert result.updates[0].advisories == [cve, "GHSA-aaaa-bbbb-1000"]


def test_an_abandoned_package_is_listed_where_the_project_itself_requires_it(packagist, app, check):
    packagist.publish("lab/a", "1.0.0", abandoned="lab/new")
    packagist.publish("lab/b", "1.0.0", abandoned=True)
    write_project(app, {"lab/a": "1.0.0", "lab/b": "1.0.0"}, require={"lab/a": "*"})
    result = check()
    assert result.rows == {"lab/a": ("none", "regular", "low", "abandoned for lab/new")}
    assert "no longer kept: lab/a (abandoned for lab/new), lab/b (abandoned)" in result.notes


def test_what_is_not_packagists_is_foreign_and_a_plugin_is_left_to_wordpress(packagist, app, check, tmp_path):
    public = {"version": "1.0.0", "notification-url": "https://packagist.org/downloads/"}
    installed = {
        "lab/public": public,
        "lab/plugin": public | {"type": "wordpress-plugin"},
        "lab/branch": public | {"version": "dev-main"},
        "lab/linked": {"version": "1.0.0", "dist": {"type": "path", "url": "../linked"}},
        "lab/fork": {"version": "1.0.0", "source": {"url": "https://git.invalid/us/fork.git"}},
    }
    write_project(app, installed, repositories=[{"type": "vcs", "url": "git@git.invalid:us/fork"}])
    for name in installed:
        packagist.publish(name, "2.0.0")
    result = check()
    assert list(result.new) == ["lab/public"] and len(result.not_checked) == 4
    assert [line[0] for line in result.lines if line[-1] == "foreign"] == [
        "lab/branch",
        "lab/fork",
        "lab/linked",
    ]
    asked = len(packagist.requests)
    checker = make_checker(Composer, tmp_path)
    assert checker.read_found(app, checker.context.deadline).inventory == result.inventory
    assert asked == len(packagist.requests) == 3


def test_drupals_modules_are_not_foreign_since_the_feed_has_them(app, tmp_path):
    homes = {
        "drupal/token": "packages.drupal.org/8",
        "drupal/old": "packages.drupal.org/7",
        "us/a": "us.invalid",
    }
    write_project(
        app,
        {
            name: {"version": "1.0.0", "notification-url": f"https://{at}/downloads"}
            for name, at in homes.items()
        },
        repositories=[{"type": "composer", "url": f"https://{at}"} for at in homes.values()],
    )
    checker = make_checker(Composer, tmp_path)
    [inventory] = checker.read_found(app, checker.context.deadline).inventory
    assert [line.split()[0] for line in inventory.packages.split("\n") if "foreign" in line] == [
        "drupal/old",
        "us/a",
    ]


def test_a_module_that_drupals_repository_answers_for_is_not_foreign(packagist, app, check, monkeypatch):
    with Repository() as drupal:
        monkeypatch.setattr("checkers.composer.inventory._DRUPAL", re.compile(f"{re.escape(drupal.url)}.*"))
        drupal.publish("drupal/token", "1.1.0")
        row = {"version": "1.0.0", "notification-url": f"{drupal.url}/downloads"}
        settings = {
            "repositories": [{"type": "composer", "url": drupal.url}],
            "config": {"secure-http": False},
        }
        write_project(app, {"drupal/token": row}, **settings)
        result = check()
    assert (result.lines, result.new) == ([["drupal/token", "1.0.0"]], {"drupal/token": "1.1.0"})


def test_composer_1s_record_and_an_application_without_composer_json_are_found(app, tmp_path):
    write_project(app, {})
    (app / "composer.json").unlink()
    (app / "vendor/composer/installed.json").write_text(json.dumps([{"name": "lab/a", "version": "v1.2"}]))
    checker = make_checker(Composer, tmp_path)
    assert checker.marker(str(app), os.listdir(app)) == "vendor/composer/installed.json"
    assert checker.read_found(app, checker.context.deadline).inventory[0].packages == "lab/a\tv1.2"


@pytest.mark.parametrize("file", ["composer.json", "auth.json", "vendor/composer/installed.json"])
@pytest.mark.parametrize("fault", ["fifo", "huge", "cut", "shape"])
def test_a_file_that_cannot_be_read_is_named_and_nobody_is_asked(packagist, app, check, file, fault):
    path = write_project(app, {"lab/a": "1.0.0"}) / file
    path.write_text("[1]" if fault == "shape" else '{"packages": [')
    if fault == "fifo":
        path.unlink(), os.mkfifo(path)
    elif fault == "huge":
        os.truncate(path, 2**30)
    assert str(path) in check().error and not packagist.requests


@pytest.mark.parametrize("path", ["/packages.json", "/p2/", "/api/"])
@pytest.mark.parametrize("reply", [Reply(403), Reply(404), Reply(200, "<html>"), Reply(200, {"a": 1})])
def test_a_bad_answer_never_passes_for_clean(packagist, app, check, path, reply):
    packagist.publish("lab/a", "1.0.0")
    packagist.intercept = lambda request: request.path.startswith(path) and reply
    write_project(app, {"lab/a": "1.0.0"})
    result = check()
    assert len(result.errors) == 1 and result.lines == [["lab/a", "1.0.0"]]


def test_a_mirror_without_advisories_is_an_error_until_they_are_turned_off(packagist, app, check):
    row = {"name": "lab/a", "version": "1.1.0"}
    packagist.root = {"packages": [], "includes": {"all.json": {}}}  # as Satis writes it
    packagist.intercept = lambda r: (
        r.path == "/all.json" and Reply(200, {"packages": {"lab/a": {"1.1.0": row}}})
    )
    write_project(app, {"lab/a": "1.0.0"})
    assert "[composer] advisories = false" in check().error
    result = check(advisories=False)
    assert (result.new, result.errors) == ({"lab/a": "1.1.0"}, [])
