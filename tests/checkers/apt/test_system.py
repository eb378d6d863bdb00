"""Green needs a source for the system itself, and for its security fixes where it has them apart."""

import pytest

from tests.lab.apt import DEBIAN, DEBIAN_12, SECURITY, package

pytestmark = pytest.mark.debian13

CORE = [package(name, "2", Essential="yes") for name in ("base-files", "dpkg", "bash")]


def archive(origin, suite, codename, label=None):
    return {"Origin": origin, "Label": label or origin, "Suite": suite, "Codename": codename}


UBUNTU = {"ID": "ubuntu", "VERSION_ID": "24.04", "VERSION_CODENAME": "noble"}
MINT = {"ID": "linuxmint", "VERSION_ID": "22", "VERSION_CODENAME": "wilma", "UBUNTU_CODENAME": "noble"}
NOBLE, NOBLE_SECURITY = (archive("Ubuntu", suite, "noble") for suite in ("noble", "noble-security"))
BULLSEYE_SECURITY = archive("Debian", "oldstable-security", "bullseye-security", "Debian-Security")
MIRROR = archive("Acme", "bookworm", "bookworm")

# Its os-release, the archive that holds the system, and the others.
SOUND = {
    "debian": (DEBIAN_12, DEBIAN, SECURITY, BULLSEYE_SECURITY),
    "debian 10": (
        {**DEBIAN_12, "VERSION_CODENAME": "buster"},
        archive("Debian", "oldoldstable", "buster"),
        archive("Debian", "oldoldstable", "buster", "Debian-Security"),
    ),
    "ubuntu": (UBUNTU, NOBLE, NOBLE_SECURITY),
    "mint": (MINT, NOBLE, NOBLE_SECURITY, archive("linuxmint", "wilma", "wilma")),
    "unnamed base": ({"ID": "acme", "VERSION_CODENAME": "one"}, DEBIAN, SECURITY),
    "kali": (
        {"ID": "kali", "VERSION_CODENAME": "kali-rolling"},
        archive("Kali", "kali-rolling", "kali-rolling"),
    ),
    "sid": ({"ID": "debian", "VERSION_CODENAME": "forky"}, archive("Debian", "unstable", "sid"), SECURITY),
    "sid in a freeze": (DEBIAN_12, archive("Debian", "unstable", "sid")),
    "testing in a freeze": (DEBIAN_12, archive("Debian", "testing", "bookworm")),
    "raspbian": ({**DEBIAN_12, "ID": "raspbian"}, archive("Raspbian", "stable", "bookworm")),
    "64-bit pi": (DEBIAN_12, DEBIAN, SECURITY, archive("Raspberry Pi Foundation", "stable", "bookworm")),
    "merged mirror": (DEBIAN_12, MIRROR),
    "mirror that keeps the origin": (DEBIAN_12, archive("Debian", "bookworm", "bookworm", ". bookworm")),
    "renamed mirror": (DEBIAN_12, archive("Acme", "prod", "prod"), archive("Acme", "x", "prod-security")),
    "mirror of security": (DEBIAN_12, DEBIAN, archive("Acme", "x", "prod-security")),
}
# The same, after the archive that it lacks.
LACKING = {
    "none": (SECURITY, DEBIAN_12, DEBIAN),
    "leftover": (SECURITY, DEBIAN_12, DEBIAN, BULLSEYE_SECURITY),
    "leftover, no os-release": (SECURITY, {}, DEBIAN, BULLSEYE_SECURITY),
    "leftover on a mirror": (SECURITY, DEBIAN_12, MIRROR, archive("Acme", "x", "bullseye-security")),
    "only esm": (NOBLE_SECURITY, UBUNTU, NOBLE, archive("UbuntuESMApps", "noble-apps-security", "noble")),
    "mint": (NOBLE_SECURITY, MINT, NOBLE),
}


def set_up(apt, os_release, base, *others):
    apt.identify(os_release)
    apt.install(*CORE)
    apt.publish("base", base, *CORE)
    for number, fields in enumerate(others):
        apt.publish(f"other{number}", fields, package("absent", "1"))


@pytest.mark.parametrize("name", SOUND)
def test_a_sound_system_is_green(apt, check_once, name):
    set_up(apt, *SOUND[name])
    assert check_once().errors == []


@pytest.mark.parametrize("name", LACKING)
def test_it_is_an_error_until_the_own_security_archive_is_added(apt, check_once, name):
    lacking, *system = LACKING[name]
    set_up(apt, *system)
    assert f"Add {lacking['Codename'].removesuffix('-security')}-security" in check_once().error
    apt.publish("security", lacking, package("absent", "1"))
    assert check_once().errors == []


def test_a_security_archive_can_be_named_instead(apt, check):
    set_up(apt, DEBIAN_12, DEBIAN, archive("Acme", "fixes", "fixes"))
    assert "security_archives" in check().error
    assert check(security_archives=["fixes"]).errors == []


def test_a_security_archive_with_nothing_in_it_yet_will_do(apt, check):
    set_up(apt, DEBIAN_12, DEBIAN)
    apt.publish("security", SECURITY)
    assert check().errors == []


@pytest.mark.parametrize(
    ("left", "holding"),
    [
        (archive("Docker", "bookworm", "bookworm"), CORE[:1]),
        (archive("Debian", "oldstable", "bullseye"), [{**p, "Version": "1"} for p in CORE]),
        (archive("Debian", "stable", "trixie"), [{**p, "Version": "3"} for p in CORE]),
        (archive("Debian", "stable-updates", "bookworm-updates"), CORE[:1]),
        (DEBIAN, []),
    ],
    ids=["vendor", "last release", "next release", "pocket", "emptied"],
)
def test_it_is_an_error_until_a_source_offers_the_system(apt, check, left, holding):
    apt.identify(DEBIAN_12)
    apt.install(*CORE, package("curl", "1"))
    apt.publish("left", left, *holding)
    apt.publish("security", SECURITY, package("curl", "2"))
    result = check()
    assert "No source offers the packages of Debian 12 itself" in result.error
    assert result.by_name["curl"].type == "security"
    apt.publish("mirror", MIRROR, *CORE)
    assert check().errors == []
