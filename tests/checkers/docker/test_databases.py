"""Package databases and os-release, as images hold them."""

import pytest
from hypothesis import given
from hypothesis import strategies as st

from checkers.docker.inventory.packages.databases import parse_database, parse_os_release
from checkers.docker.inventory.packages.root import Unreadable
from protocol.inventory import Package, as_lines, read_lines
from protocol.report import System


def dpkg(text):
    return parse_database("deb", [text.encode()])


def test_dpkg_states_sources_and_long_fields():
    listing = dpkg(
        "Package: bsdutils\nStatus: hold ok installed\nSource: util-linux (2.38.1-5)\nVersion: 1:2.38.1-5\n"
        "Description: é\n Package: not-a-field\n .\n\n\n"
        "Package: removed\nStatus: deinstall ok config-files\nVersion: 1\n\n"
        "Package: wanted\nStatus: install ok not-installed\n\n"
        f"package: half\r\nDepends: {'a, ' * 999}\r\nstatus: install ok unpacked\r\nVERSION: 2\r\n"
    )
    assert listing == ([Package("bsdutils", "1:2.38.1-5", "util-linux", "2.38.1-5"), Package("half", "2")], 0)


@pytest.mark.parametrize(
    ("source", "version", "mark"),
    [
        ("linux", "6.1.158-1", "kernel"),
        ("linux-atm", "1:2.5.1-4", ""),
        ("nginx", "1.27.4-1~bookworm", "foreign"),
        ("nginx", "1.22.1-9+deb12u3", ""),
        ("postgresql-17", "17.2-1.pgdg120+1", "foreign"),
        ("mysql-community", "8.0.40-1debian12", "foreign"),
        ("elogind", "246.10-1debian1", ""),
        ("curl", "8.14.1-2~bpo12+1", "foreign"),
        ("openssl", "1.1.1f-1ubuntu2.fips.2", "foreign"),
        ("openssl", "3.0.2-0ubuntu1.12+Fips1", "foreign"),
        ("openssl", "1.1.1f-1ubuntu2.24+esm1", ""),
        ("gcc-12", "12.3.0-1ubuntu1~22.04", ""),
        ("mysql-8.0", "8.0.40-0ubuntu0.22.04.1", ""),
        ("mysql-community", "8.0.40-1ubuntu22.04", "foreign"),
        ("php8.3", "8.3.14-1+ubuntu22.04.1+deb.sury.org+1", "foreign"),
        ("mariadb", "1:10.6.20+maria~deb11", "foreign"),
        ("nodejs", "20.20.2-1nodesource1", "foreign"),
        ("openssl", "3.0.15-1~deb12u1+rpt1", "foreign"),
        ("zfs-linux", "2.2.6-pve1", "foreign"),
        ("curl", "7.88.1-10+deb12u8+local1", "foreign"),
        ("zlib", "1:1.2.13.dfsg-1+b1", ""),
    ],
)
def test_marks(source, version, mark):
    [package] = dpkg(f"Package: a\nSource: {source}\nVersion: {version}\n").packages
    assert package.mark == mark


def test_apk_tells_its_keys_by_case():
    text = (
        b"C:Q1=\nP:musl-utils\nV:1.2.4_git20230717-r4\no:musl\np:cmd:ldd\nF:bin\nR:a\nR:b\n\nP:no-version\n\n"
    )
    assert parse_database("apk", [text]) == ([Package("musl-utils", "1.2.4_git20230717-r4", "musl")], 1)


@pytest.mark.parametrize(
    "entry",
    [
        "Package: a\n",
        "Package: a\tb\nVersion: 1\n",
        "Package: a\nVersion: 1\x1b[2J\n",
        "Package: a\nVersion: 1\nPackage: b\nVersion: 2\n",
        "Package: a\nVersion: 1\n\0\0\0\n",
        "Package: a\nVersion: 1\nSource: b (2\n",
    ],
)
def test_a_damaged_entry_is_counted_and_hides_no_other(entry):
    assert dpkg(f"{entry}\nPackage: good\nVersion: 1\n") == ([Package("good", "1")], 1)


def test_too_many_entries():
    with pytest.raises(Unreadable, match="more than 20,000 entries"):
        dpkg("a\n\n" * 20_001)


def test_os_release_gives_only_its_ids():
    text = (
        b'# ID=no\nID=\'Ubuntu\'\r\nID_LIKE="debian a"\nVERSION_ID="24.04"\nVERSION_CODENAME=$(id)\nKEY=x\n'
    )
    assert parse_os_release(text) == System(id="ubuntu", id_like="debian a", version_id="24.04")
    assert parse_os_release(b"\xff\0root:x:0:0") is None


PIECES = [b"Package: ", b"Version: ", b"Source: ", b"P:", b"V:", b"o:", b"\n", b"\n\n", b"a", b" (1)", b"\t"]


@given(
    st.sampled_from(["deb", "apk"]), st.lists(st.sampled_from(PIECES) | st.binary(max_size=3), max_size=30)
)
def test_any_bytes_make_lines_that_read_back(ecosystem, pieces):
    sound = b"Package: a\nVersion: 1\n" if ecosystem == "deb" else b"P:a\nV:1\n"
    packages = parse_database(ecosystem, [b"".join(pieces) + b"\n\n" + sound]).packages
    read = read_lines(as_lines(packages).split("\n"))
    assert packages[-1] == Package("a", "1")
    assert {(p.name, p.version, p.source) for p in read} == {(p.name, p.version, p.source) for p in packages}
