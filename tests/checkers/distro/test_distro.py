import shutil
from datetime import date, datetime, timedelta, timezone
from pathlib import Path

import pytest

from checkers import CheckError
from checkers.distro import Distro
from checkers.distro.support import from_distro_info
from checkers.toolkit.hints import command
from checkers.toolkit.sysroot import read_os_release
from tests.lab.checking import entry_of, make_checker
from tests.lab.hints import paste, runnable, without_sudo
from tests.lab.systems import rows, sh, speak, write
from tests.lab.tools import missing

DEBIAN = 'ID=debian\nVERSION_ID="12"\nVERSION_CODENAME=bookworm\n'
UBUNTU = 'ID=ubuntu\nID_LIKE=debian\nVERSION_ID="22.04"\nVERSION_CODENAME=jammy\n'


def day(offset):
    return datetime.now(timezone.utc).date() + timedelta(days=offset)


@pytest.fixture
def host(tmp_path, monkeypatch):
    monkeypatch.setattr(Distro, "root", tmp_path)
    monkeypatch.setattr("platform.machine", lambda: "x86_64")
    return tmp_path


def debian(host, eol, lts, elts=2000):
    write(host, "etc/os-release", DEBIAN)
    write(
        host,
        "usr/share/distro-info/debian.csv",
        "version,codename,series,created,release,eol,eol-lts,eol-elts\n"
        f"12,Bookworm,bookworm,2000-01-01,{day(-2000)},{day(eol)},{day(lts)},{day(elts)}\n"
        f"13,Trixie,trixie,2000-01-01,{day(-100)}\n14,Forky,forky,2000-01-01\n,Sid,sid,1993-08-16\n",
    )


def ubuntu(host, eol):
    write(host, "etc/os-release", UBUNTU)
    write(
        host,
        "usr/share/distro-info/ubuntu.csv",
        "version,codename,series,created,release,eol,eol-server,eol-esm,eol-legacy\n"
        f"22.04 LTS,Jammy,jammy,2000-01-01,{day(-2000)},{day(eol)},{day(eol)},{day(1000)},{day(2000)}\n"
        f"24.04 LTS,Noble,noble,2000-01-01,{day(-900)},{day(900)}\n"
        f"24.10,Oracular,oracular,2000-01-01,{day(-100)},{day(200)}\n"
        f"26.04 LTS,Resolute,resolute,2000-01-01,{day(10)},{day(3000)}\n",
    )


def check(host, **settings):
    return make_checker(Distro, host, **settings).check()


def priorities(host):
    return [update.priority for update in check(host).updates]


def test_a_supported_release_only_names_the_newer_one(host):
    debian(host, eol=-10, lts=500)
    result = check(host)
    assert not result.updates
    assert (result.headline, result.notes) == (
        f"Debian 12 has LTS until {day(500)}",
        ["Debian 13 is available"],
    )
    assert rows(check(host, newer_release=True)) == {"Debian": ("12", "13", "distro", "low", None)}


@pytest.mark.parametrize(("left", "expected"), [(91, []), (90, ["high"]), (0, ["high"]), (-1, ["critical"])])
def test_priority_by_the_days_left(left, expected, host):
    debian(host, eol=-500, lts=left)
    assert priorities(host) == expected


def test_lts_does_not_cover_every_architecture(host, monkeypatch):
    debian(host, eol=-10, lts=500)
    monkeypatch.setattr("platform.machine", lambda: "s390x")
    assert priorities(host) == ["critical"]


STANZA = (
    "Types: deb\nURIs: https://mirror.example/ubuntu\nSuites: jammy-infra-updates\n jammy-infra-security\n"
)


@pytest.mark.parametrize(
    ("file", "text", "credited"),
    [
        (
            "esm.list",
            "deb [arch=amd64 trusted=no] https://mirror.example/ubuntu jammy-infra-security main\n",
            True,
        ),
        ("esm.list", "# deb https://mirror.example/ubuntu jammy-infra-security main\n", False),
        ("esm.list", "deb https://mirror.example/ubuntu jammy-apps-security main\n", False),
        ("esm.list", "deb https://mirror.example/ubuntu focal-infra-security main\n", False),
        ("esm.list.save", "deb https://mirror.example/ubuntu jammy-infra-security main\n", False),
        ("esm.sources", f"# by pro\n{STANZA}".replace("\n", "\r\n"), True),
        ("esm.sources", f"{STANZA}enabled: No\n", False),
        ("esm.sources", f"Enabled: no\n{STANZA}\n{STANZA}", True),
    ],
)
def test_esm_counts_only_where_it_is_enabled(file, text, credited, host):
    ubuntu(host, eol=-10)
    write(host, f"etc/apt/sources.list.d/{file}", text)
    assert priorities(host) == ([] if credited else ["critical"])


@pytest.mark.parametrize(
    "source", ["https://mirror.example/elts bookworm-lts", "https://x.example/extended-lts bookworm"]
)
def test_elts_counts_only_where_it_is_enabled(source, host):
    debian(host, eol=-900, lts=-10)
    write(host, "etc/apt/sources.list", "deb https://mirror.example/debian bookworm main\n")
    assert priorities(host) == ["critical"]
    write(host, "etc/apt/sources.list", f"deb {source} main\n")
    assert check(host).headline == f"Debian 12 has ELTS until {day(2000)}"


def test_an_lts_release_is_offered_the_newest_released_lts(host):
    ubuntu(host, eol=30)
    write(host, "usr/bin/do-release-upgrade", "")
    checker = make_checker(Distro, host)
    result = checker.check()
    assert rows(result) == {"Ubuntu": ("22.04 LTS", "24.04 LTS", "distro", "high", None)}
    hint = checker.hint(result.updates)
    assert hint.endswith(f"#   {command('do-release-upgrade')}") and "apt-get" not in hint


def hint_of(host):
    checker = make_checker(Distro, host)
    return checker.hint(checker.check().updates)


def test_pasting_the_hint_starts_no_upgrade(host, monkeypatch):
    ubuntu(host, eol=-1)
    without_sudo(monkeypatch)
    write(host, "usr/bin/do-release-upgrade", f"#!/bin/sh\ntouch {host}/upgraded\n").chmod(0o755)
    hint = hint_of(host)
    done = paste(hint, PATH=f"{host}/usr/bin:/usr/bin:/bin")
    assert (done.returncode, done.stderr, (host / "upgraded").exists()) == (0, "", False)
    assert "do-release-upgrade" in hint and "sudo" not in hint


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_the_hint_names_what_would_stop_do_release_upgrade(encoding, host):
    ubuntu(host, eol=-1)
    settings = "[DEFAULT]\r\n# Prompt=never\r\nPrompt = {}\r\n"
    write(host, "etc/update-manager/release-upgrades", settings.format("lts").encode(encoding))
    assert "install ubuntu-release-upgrader-core" in hint_of(host) and "Prompt" not in hint_of(host)
    write(host, "etc/update-manager/release-upgrades", settings.format("Never").encode(encoding))
    assert "Prompt=never" in hint_of(host)


def test_proxmox_is_sent_to_its_own_guide(host):
    debian(host, eol=-500, lts=-1)
    write(host, "usr/bin/pveversion", "")
    assert "guide of Proxmox VE" in hint_of(host) and not runnable(hint_of(host))


def test_lts_on_a_rare_architecture_is_not_vouched_for(host, monkeypatch):
    debian(host, eol=-10, lts=500)
    assert not check(host).not_checked
    monkeypatch.setattr("platform.machine", lambda: "ppc64le")
    assert "ppc64le" in check(host).not_checked[0]


def test_a_release_without_an_announced_end_is_supported(host):
    debian(host, eol=1, lts=1)
    write(host, "etc/os-release", "ID=debian\nVERSION_ID=13\n")
    result = check(host, newer_release=True)
    assert (result.updates, result.headline) == ([], "Debian 13 has no announced end of support")
    assert "distro-info-data" in result.not_checked[0]


@pytest.mark.parametrize(
    "release",
    [
        "ID=debian\nVERSION_CODENAME=forky",
        "ID=debian\nVERSION_ID=99",
        "ID=alpine",
        "ID=x\nID_LIKE=debian\nVERSION_ID=12",
        "",
    ],
)
def test_an_unknown_release_is_not_checked(release, host):
    debian(host, eol=-1, lts=-1)
    write(host, "etc/os-release", release)
    result = check(host)
    assert (len(result.not_checked), result.updates, result.errors) == (1, [], [])


@pytest.mark.parametrize("content", [None, "", "version,series,release,eol\n12,bookworm,soon,later\n"])
def test_missing_or_damaged_dates_are_an_error(content, host):
    write(host, "etc/os-release", DEBIAN)
    if content is not None:
        write(host, "usr/share/distro-info/debian.csv", content)
    with pytest.raises(CheckError, match=r"debian\.csv.*install --reinstall distro-info-data"):
        check(host)


@pytest.mark.parametrize(
    ("file", "text"),
    [
        ("usr/bin/pveversion", ""),
        ("etc/rpi-issue", ""),
        ("etc/os-release", "ID=linuxmint\nID_LIKE=debian\nVERSION_CODENAME=faye\nDEBIAN_CODENAME=bookworm"),
    ],
)
def test_a_derivative_says_that_the_date_is_its_bases(file, text, host):
    debian(host, eol=100, lts=500)
    write(host, file, text)
    expected = (
        f"Debian 12 (this system's base) has security support until {day(100)}, then LTS until {day(500)}"
    )
    assert check(host).headline == expected
    assert "own end of support" in check(host).not_checked[0]


@pytest.mark.parametrize(("offset", "expected"), [(92, []), (1, ["high"]), (0, ["critical"])])
def test_support_end_is_the_first_day_without_support(offset, expected, host):
    write(
        host, "etc/os-release", f'NAME="Fedora Linux"\nID=fedora\nVERSION_ID=43\nSUPPORT_END={day(offset)}\n'
    )
    assert priorities(host) == expected


def test_a_support_end_that_is_no_date_is_named(host):
    write(host, "etc/os-release", "ID=x\nSUPPORT_END=31.12.2030\n")
    with pytest.raises(CheckError, match=r"31\.12\.2030.*YYYY-MM-DD"):
        check(host)
    write(host, "etc/os-release", "ID=x\nSUPPORT_END=2030-12-31\n")
    assert "2030-12-30" in check(host).headline


@pytest.mark.only_debian13
@pytest.mark.parametrize(
    "damage", ["echo >/usr/share/distro-info/debian.csv", "dpkg -r --force-depends $name"]
)
def test_the_remedy_brings_the_dates_back(damage, tmp_path):
    """The installed package is packed again, into a source that apt has not yet read."""
    prepare = f"""
    name=distro-info-data; mkdir -p package/DEBIAN; chmod 755 package/DEBIAN
    cp -r --parents /usr/share/distro-info package
    dpkg-query --status $name | grep -v ^Status >package/DEBIAN/control
    dpkg-deb --build package . && dpkg-scanpackages . >Packages
    echo "deb [trusted=yes] file:$PWD ./" >/etc/apt/sources.list
    {damage}
    """
    sh("sh", "-ec", prepare, cwd=tmp_path)
    with pytest.raises(CheckError) as error:
        check(tmp_path)
    done = paste(str(error.value).partition("Run: ")[2])
    assert check(tmp_path).headline.startswith("Debian 13 has"), done


def test_a_rolling_release_has_no_end(host):
    write(host, "etc/os-release", 'NAME="Manjaro"\nID=manjaro\nID_LIKE=arch\n')
    result = check(host)
    assert (result.headline, result.not_checked) == ("Manjaro is a rolling release", [])


@pytest.mark.parametrize(
    ("system", "expected"),
    [
        ({"ID": "debian", "VERSION_CODENAME": "buster"}, (date(2024, 6, 30), "12")),
        ({"ID": "ubuntu", "VERSION_ID": "18.04"}, (date(2023, 5, 31), "24.04 LTS")),
    ],
)
def test_the_real_distro_info_data(system, expected, host):
    if not Path("/usr/share/distro-info").is_dir():
        missing("distro-info-data")
    shutil.copytree("/usr/share/distro-info", host / "usr/share/distro-info")
    support = from_distro_info(system, host, date(2025, 1, 1))
    assert (support.last_day, support.newer) == expected


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "latin-1"])
def test_os_release_as_editors_save_it(encoding, tmp_path):
    text = '# c=d\r\nID=lab\r\nNAME="Größe \\"1\\""\r\nVERSION=\'2 (b)\'\r\nODD="open\r\n'
    write(tmp_path, "usr/lib/os-release", text.encode(encoding))
    assert read_os_release(tmp_path) == {"ID": "lab", "NAME": 'Größe "1"', "VERSION": "2 (b)", "ODD": "open"}


def test_an_images_absolute_link_does_not_lead_to_the_host(tmp_path):
    (tmp_path / "etc").mkdir()
    (tmp_path / "etc/os-release").symlink_to("/usr/lib/os-release")
    assert read_os_release(tmp_path) == {}


def test_another_language_gives_the_same_entry(tmp_path, monkeypatch):
    english = entry_of("distro", tmp_path)
    speak(monkeypatch, "fr_FR.UTF-8")
    assert entry_of("distro", tmp_path) | {"duration_ms": 0} == english | {"duration_ms": 0}
