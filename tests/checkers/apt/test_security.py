"""What counts as security."""

import shutil

import pytest

from tests.lab.apt import DEBIAN, DEBIAN_12, SECURITY, AptRoot, package

pytestmark = pytest.mark.debian13


def release(origin, label, suite, codename):
    return {"Origin": origin, "Label": label, "Suite": suite, "Codename": codename}


ARCHIVES = {
    "debian": (SECURITY, "security"),
    "debian-10": (release("Debian", "Debian-Security", "oldoldstable", "buster"), "security"),
    "ubuntu": (release("Ubuntu", "Ubuntu", "noble-security", "noble"), "security"),
    "esm": (release("UbuntuESM", "Ubuntu", "focal-infra-security", "focal"), "security"),
    "esm-legacy": (release("UbuntuESMApps", "Ubuntu", "xenial-apps-legacy-security", "xenial"), "security"),
    "devuan": (release("Devuan", "Devuan-Security", "stable-security", "daedalus-security"), "security"),
    "mirror": (release("Acme, Inc.", "aptly", "prod", "bookworm-security"), "security"),
    "elts": (release("Freexian", "Freexian-Extended-LTS", "buster-lts", "buster-lts"), "security"),
    "vendor-lts": (release("Acme", "Acme", "tool-lts", "tool-lts"), "regular"),
    "release": (DEBIAN, "regular"),
    "updates": (release("Debian", "Debian", "stable-updates", "bookworm-updates"), "regular"),
    "fips": (release("UbuntuFIPSUpdates", "Ubuntu", "jammy-updates", "jammy"), "regular"),
    "mod-security": (release("security team", "security tools", "security-tools", "tools"), "regular"),
}


def test_release_fields_alone_decide(apt, check):
    apt.install(*(package(name, "1") for name in ARCHIVES))
    for name, (fields, _) in ARCHIVES.items():
        apt.publish(name, fields, package(name, "2"))
    result = check()
    assert {u.name: u.type for u in result.updates} == {name: kind for name, (_, kind) in ARCHIVES.items()}
    assert result.by_name["mirror"].source == "Acme, Inc. bookworm-security"
    assert result.by_name["ubuntu"].source == "Ubuntu noble-security"
    assert not result.errors


@pytest.mark.parametrize(
    ("in_security", "kind"), [("7.1", "security"), ("7.2", "security"), ("7", "regular"), ("6", "regular")]
)
def test_a_fix_counts_between_the_installed_version_and_the_candidate(apt, check, in_security, kind):
    apt.install(package("glib", "7"))
    apt.publish("main", DEBIAN, package("glib", "7.2"))
    apt.publish("security", SECURITY, package("glib", in_security))
    [update] = check().updates
    assert (update.new_version, update.type) == ("7.2", kind)


@pytest.mark.parametrize("identified", [True, False])
@pytest.mark.parametrize("by", ["pin", "default release"])
def test_a_blocked_fix_is_a_pinned_security_update(apt, check, by, identified):
    apt.identify(DEBIAN_12 if identified else {})
    apt.install(package("moving", "1"), package("openssl", "1"))
    apt.publish("main", DEBIAN, package("moving", "2"), package("openssl", "1"))
    apt.publish("security", SECURITY, package("moving", "3"), package("openssl", "3"))
    if by == "pin":
        apt.pin("*", "release l=Debian-Security", -1)
    else:
        apt.configure('APT::Default-Release "bookworm";')
    result = check()
    assert {u.name: (u.new_version, u.type, u.priority, u.phasing) for u in result.updates} == {
        "moving": ("3", "security", "high", "pinned"),
        "openssl": ("3", "security", "critical", "pinned"),
    }
    assert not result.errors


@pytest.mark.parametrize("origin", ["Debian", "Mirror"])
def test_another_releases_archive_at_a_low_priority_is_silent(apt, check, origin):
    apt.identify(DEBIAN_12)
    apt.install(package("curl", "1"))
    apt.publish("main", DEBIAN, package("curl", "1"))
    apt.publish("security", SECURITY, package("other", "1"))
    apt.publish("next", {**SECURITY, "Origin": origin, "Codename": "trixie-security"}, package("curl", "9"))
    apt.pin("*", "release n=trixie-security", 50)
    result = check()
    assert (result.updates, result.errors, result.notes) == ([], [], ["lists refreshed within the hour"])


def test_priorities(apt, check):
    names = ["libssl3", "linux-image-amd64", "sudo", "curl"]
    apt.install(*(package(name, "1") for name in [*names, "systemd"]), package("libc6", "1", "i386"))
    apt.publish("security", SECURITY, *(package(name, "2") for name in names), package("libc6", "2", "i386"))
    apt.publish("main", DEBIAN, package("systemd", "2"))
    assert {u.name: u.priority for u in check().updates} == {
        **dict.fromkeys(["libssl3", "linux-image-amd64", "sudo", "libc6:i386"], "critical"),
        "curl": "high",
        "systemd": "normal",
    }
    assert [u.name for u in check(critical=["cu*"]).updates if u.priority == "critical"] == ["curl"]


def test_a_publisher_with_no_security_archive_reads_as_unknown(apt, check):
    apt.install(package("browser", "1"), package("wget", "1"))
    apt.publish("main", DEBIAN, package("wget", "2"))
    apt.publish("security", SECURITY, package("other", "2"))
    apt.publish("vendor", release("Acme LLC", "Acme", "stable", "stable"), package("browser", "2"))
    assert "security unknown for 1 from Acme LLC" in check().said


def test_a_host_with_no_security_archive_says_so_until_one_is_named(apt, check):
    apt.install(package("wget", "1"))
    apt.publish("pi", release("Raspbian", "Raspbian", "stable", "Pi-Hotfixes"), package("wget", "2"))
    assert "security unknown: no source is a security archive" in check().said
    result = check(security_archives=["*-hotfixes"])
    assert result.by_name["wget"].type == "security"
    assert "unknown" not in result.said


def test_fixes_that_need_ubuntu_pro_are_counted_and_not_listed(apt, check, tmp_path):
    apt.install(package("ffmpeg", "1"), package("wget", "1"))
    apt.publish("main", DEBIAN, package("ffmpeg", "1"), package("wget", "1"))
    esm = AptRoot(tmp_path / "esm")
    esm.publish("apps", ARCHIVES["esm"][0], package("ffmpeg", "1+esm1"), package("absent", "2"))
    esm.run("apt-get", "update")
    shutil.copytree(esm.root, apt.root / "var/lib/ubuntu-advantage/apt-esm")
    result = check()
    assert (result.updates, result.errors) == ([], [])
    assert "a security fix needs Ubuntu Pro for 1: ffmpeg" in result.said


def test_so_are_those_that_an_older_pro_client_pins_out_of_reach(apt, check):
    apt.install(package("ffmpeg", "1"))
    apt.publish("apps", ARCHIVES["esm"][0], package("ffmpeg", "1+esm1"))
    apt.pin("*", "release o=UbuntuESM", -32768)
    result = check()
    assert (result.updates, result.errors) == ([], [])
    assert "a security fix needs Ubuntu Pro for 1: ffmpeg" in result.said


def test_debians_archives_are_not_the_own_ones_of_a_derivative_that_only_borrows(apt, check):
    apt.identify({"ID": "kali", "VERSION_CODENAME": "kali-rolling"})
    apt.install(package("curl", "1"))
    apt.publish("kali", release("Kali", "Kali", "kali-rolling", "kali-rolling"), package("curl", "1"))
    apt.publish("main", DEBIAN, package("other", "1"))
    apt.publish("security", SECURITY, package("curl", "2"))
    apt.pin("*", "release o=Debian", 50)
    result = check()
    assert (result.updates, result.errors) == ([], [])


def test_a_candidate_pinned_below_the_highest_version_is_apts(apt, check):
    apt.install(package("ffmpeg", "1"))
    apt.publish("main", DEBIAN, package("ffmpeg", "3"))
    apt.publish("esm", ARCHIVES["esm"][0], package("ffmpeg", "2"))
    apt.pin("*", "release o=UbuntuESM", 510)
    [update] = check().updates
    assert (update.new_version, update.type) == ("2", "security")
