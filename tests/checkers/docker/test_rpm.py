"""rpm's databases inside containers, as the real rpm wrote them, against what it reads from them."""

import lzma
import sqlite3
from contextlib import closing
from pathlib import Path, PurePath

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from checkers.docker.inventory.packages.contents import read
from checkers.docker.inventory.packages.root import Root
from checkers.docker.inventory.process import Process
from checkers.toolkit.rpm.inventory import MODULAR_QUERY_FORMAT, Inventory, read_builds
from protocol.inventory import Package, as_lines, read_lines
from tests.lab import rpms
from tests.lab.docker_images import layer_of, publish
from tests.lab.systems import sh, write
from tests.lab.tools import need

BERKELEY = lzma.decompress((Path(__file__).parents[2] / "fixtures/rpm-bdb/Packages.xz").read_bytes())
ROCKY = 'ID="rocky"\nID_LIKE="rhel centos fedora"\nVERSION_ID="9.5"\n'
SQLITE = "var/lib/rpm/rpmdb.sqlite"
PACKAGES = {
    "glibc-2.34-1.el9.x86_64": "",
    "glibc-2.34-1.el9.i686": "",
    "httpd-2.4.62-1.el9.x86_64": "%package -n mod_ssl\nEpoch: 1\nSummary: s\n"
    "%description -n mod_ssl\n%files -n mod_ssl\n",
    "nodejs-1:20.18.0-1.module+el9.x86_64": "ModularityLabel: nodejs:20:9050:rhel9",
    "nginx-1.27.4-1.el9.ngx.x86_64": "Vendor: NGINX Packaging",
}


def as_on_a_host(database):
    listing = sh(need("rpm"), "--dbpath", database, "--query", "--all", "--queryformat", MODULAR_QUERY_FORMAT)
    return as_lines(Inventory(read_builds(listing), "rocky").packages())


def contents_of(folder, files=()):
    """With `folder / "root"` standing in for a process's root."""
    write(folder / "root", "etc/os-release", ROCKY)
    for name, data in dict(files).items():
        write(folder / "root", name, "")
        (folder / "root" / name).write_bytes(data)
    with Root(Process(folder, frozenset("/"))) as root:
        return read(root, {}, folder / "copies").contents


@pytest.fixture(scope="module")
def built(system_test, tmp_path_factory):
    """The packages' files, and a database that has them all."""
    folder = tmp_path_factory.mktemp("rpms")
    rpms.build(folder, PACKAGES)
    files = sorted(folder.glob("RPMS/*/*.rpm"))
    sh(need("rpm"), "--dbpath", folder / "db", "--install", "--justdb", "--nodeps", *files)
    return files, folder / "db"


@pytest.mark.debian13
def test_containers_get_the_lines_of_a_host(engine, registry, repo, built, check, tmp_path):
    database = {"/usr/lib/sysimage/rpm/rpmdb.sqlite": (built[1] / "rpmdb.sqlite").read_bytes()}
    dpkg = {"/var/lib/dpkg/status": "Package: one\nVersion: 1\n"}
    for name, files in {
        "nine": {**database, "/var/lib/rpm": PurePath("../../usr/lib/sysimage/rpm"), **dpkg},
        "eight": {"/var/lib/rpm/Packages": BERKELEY},
        "suse": {"/usr/lib/sysimage/rpm/Packages.db": "RpmP"},
    }.items():
        engine.run(name, publish(registry, f"{repo}:{name}", layer_of({"/etc/os-release": ROCKY, **files})))

    result = check(packages=True)

    eight, nine = sorted(result.inventory, key=lambda entry: entry.sources)
    assert (nine.ecosystem, nine.system.id, nine.system.version_id) == ("rpm", "rocky", "9.5")
    assert nine.packages == as_on_a_host(built[1]) and len(eight.packages.splitlines()) == 37
    assert list(read_lines(nine.packages.splitlines())) == [
        Package("glibc", "2.34-1.el9"),
        Package("glibc.i686", "2.34-1.el9", "glibc"),
        Package("httpd", "2.4.62-1.el9"),
        Package("mod_ssl", "1:2.4.62-1.el9", "httpd", "2.4.62-1.el9"),
        Package("nginx", "1.27.4-1.el9.ngx", mark="foreign"),
        Package("nodejs", "1:20.18.0-1.module+el9", mark="stream:20"),
    ]
    assert result.not_inventoried == [
        "suse (/usr/lib/sysimage/rpm/Packages.db is in SUSE's ndb format, which the agent cannot read)"
    ]
    assert not result.errors and not any((tmp_path / "cache/copies").iterdir())


def test_what_is_still_in_sqlites_log_counts_and_nothing_is_written(built, tmp_path):
    contents_of(tmp_path, {SQLITE: (built[1] / "rpmdb.sqlite").read_bytes()})
    file = tmp_path / "root" / SQLITE
    with closing(sqlite3.connect(file, isolation_level=None)) as writer:
        writer.execute("DELETE FROM Packages WHERE hnum > 2")
        before = {each: each.stat().st_ctime_ns for each in file.parent.iterdir()}
        assert Path(f"{file}-wal").stat().st_size

        assert len(contents_of(tmp_path).lines.splitlines()) == 2

        assert {each: each.stat().st_ctime_ns for each in file.parent.iterdir()} == before


def test_a_damaged_header_is_counted_and_hides_no_other(built, tmp_path):
    contents_of(tmp_path, {SQLITE: (built[1] / "rpmdb.sqlite").read_bytes()})
    with closing(sqlite3.connect(tmp_path / "root" / SQLITE)) as database, database:
        database.execute("INSERT INTO Packages (blob) VALUES (x'00'), ('text'), (7), (zeroblob(8))")
    contents = contents_of(tmp_path)
    assert (contents.lines, contents.lacking) == (as_on_a_host(built[1]), f"/{SQLITE} is damaged in 4 places")


@pytest.mark.parametrize(
    "schema",
    [
        "CREATE VIEW Packages AS WITH n(blob) AS (SELECT 1 UNION SELECT blob + 1 FROM n) SELECT * FROM n",
        "CREATE TABLE Packages (hnum, blob AS (zeroblob(999999999)))",
        "CREATE TABLE Other (blob)",
    ],
)
def test_no_query_of_the_containers_is_run(schema, tmp_path):
    contents_of(tmp_path, {SQLITE: b""})
    with closing(sqlite3.connect(tmp_path / "root" / SQLITE)) as database:
        database.execute(schema)
    assert contents_of(tmp_path).lacking == f"/{SQLITE} is not rpm's"


def test_berkeley_db_reads_as_rpm_reads_it(tmp_path):
    contents = contents_of(tmp_path, {"var/lib/rpm/Packages": BERKELEY})
    assert contents.lines == as_on_a_host(tmp_path / "root/var/lib/rpm") and not contents.lacking
    assert {
        Package("lib5", "0:1.5-1.el8"),
        Package("lib40", "7:1.40-1.el8"),
        Package("lib7", "1.7-1.el8", mark="stream:20"),
        Package("lib9", "1.9-1.el8", mark="foreign"),
    } < set(read_lines(contents.lines.splitlines()))
    assert "is damaged" in contents_of(tmp_path, {"var/lib/rpm/Packages": BERKELEY[:-4096]}).lacking


@settings(max_examples=40)
@given(page=st.integers(0, len(BERKELEY) // 4096 - 1), at=st.integers(8, 40), noise=st.binary(max_size=8))
def test_any_damage_to_berkeley_db_is_survived(tmp_path_factory, page, at, noise):
    data = bytearray(BERKELEY)
    data[page * 4096 + at : page * 4096 + at + len(noise)] = noise
    contents = contents_of(tmp_path_factory.getbasetemp() / "damage", {"var/lib/rpm/Packages": data})
    assert contents.lines or "is damaged" in contents.lacking
