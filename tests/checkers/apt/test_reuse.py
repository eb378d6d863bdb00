"""Nothing that the agent keeps between checks hides a change."""

import os

import pytest

from tests.lab.apt import DEBIAN, SECURITY, package

pytestmark = pytest.mark.parametrize("backend", ["python-apt"], indirect=True)


@pytest.fixture(autouse=True)
def two_releases(apt):
    apt.install(package("curl", "1"))
    apt.publish("main", DEBIAN, package("curl", "2"))
    apt.publish("other", {"Origin": "Other", "Suite": "others"}, package("curl", "3"))


def offered(result):
    assert not result.errors
    return result.by_name["curl"].new_version


def rewrite(file, old, new):
    """In place, with its size and time kept."""
    before = file.stat()
    file.write_text(file.read_text().replace(old, new))
    os.utime(file, ns=(before.st_atime_ns, before.st_mtime_ns))
    assert file.stat().st_size == before.st_size


def test_a_status_that_is_rewritten_shows_at_once_though_its_size_and_time_stay(apt, check):
    apt.install(package("curl", "1"), package("openssl", "7"))
    apt.publish("security", SECURITY, package("openssl", "7"))
    assert "openssl" not in check().by_name
    rewrite(apt.status, "Version: 7", "Version: 6")
    assert check().by_name["openssl"].type == "security"


def test_so_does_a_list_of_the_hosts(apt, check):
    apt.run("apt-get", "update")
    assert offered(check(refresh="never")) == "3"
    [file] = apt.lists.glob("*other*amd64_Packages")
    rewrite(file, "Version: 3", "Version: 4")
    assert offered(check(refresh="never")) == "4"


def test_a_pin_that_is_edited_shows_at_once_though_its_size_and_time_stay(apt, check):
    apt.pin("curl", "version 2", 900)
    assert offered(check()) == "2"
    rewrite(apt.root / "etc/apt/preferences.d/test", "900", "100")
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
