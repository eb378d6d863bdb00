"""The probe's answer is used again only while nothing that apt reads has changed."""

import os

import pytest

from checkers.apt.native import versions
from tests.lab.apt import DEBIAN, package

pytestmark = pytest.mark.parametrize("backend", ["python-apt"], indirect=True)


@pytest.fixture(autouse=True)
def two_releases(apt):
    apt.install(package("curl", "1"))
    apt.publish("main", DEBIAN, package("curl", "2"))
    apt.publish("other", {"Origin": "Other", "Suite": "others"}, package("curl", "3"))


def offered(result):
    assert not result.errors
    return result.by_name["curl"].new_version


def test_an_unchanged_host_starts_no_probe(check, monkeypatch):
    first = check()
    monkeypatch.setattr(versions, "run", lambda *_, **__: pytest.fail("the probe ran"))
    second = check()
    assert offered(second) == "3"
    assert (second.updates, second.inventory, second.hint) == (first.updates, first.inventory, first.hint)


def test_a_pin_that_is_edited_shows_at_once_though_its_size_and_time_stay(apt, check):
    apt.pin("curl", "version 2", 900)
    assert offered(check()) == "2"
    pin = apt.root / "etc/apt/preferences.d/test"
    before = pin.stat()
    pin.write_text(pin.read_text().replace("900", "100"))
    os.utime(pin, ns=(before.st_atime_ns, before.st_mtime_ns))
    assert offered(check()) == "3"


@pytest.mark.parametrize("included", [False, True])
def test_a_new_setting_shows_at_once(apt, check, tmp_path, included):
    file = tmp_path / "elsewhere.conf" if included else apt.root / "etc/apt/apt.conf"
    file.touch()
    if included:
        apt.configure(f'#include "{file}";')
    assert offered(check()) == "3"
    file.write_text('APT::Default-Release "stable";\n')
    assert offered(check()) == "2"


def test_a_new_version_shows_with_the_next_refresh(apt, check):
    assert offered(check()) == "3"
    apt.publish("main", DEBIAN, package("curl", "4"))
    assert offered(check(refresh="always")) == "4"
