"""Runtimes on the host: where they are found, which version they have, and who answers for them."""

import os
import re
import shutil
import subprocess
from datetime import timedelta
from pathlib import Path

import pytest

from tests.lab import rpms
from tests.lab.hints import runnable
from tests.lab.systems import sh, write
from tests.lab.tools import need

ELF = b"\x7fELF\0"
NODE = ELF + b"https://nodejs.org/download/release/v16.20.2/node"
PHP = ELF + b"X-Powered-By: PHP/7.4.33\0"
POSTGRES = ELF + b"postgres (PostgreSQL) 9.6.24\n"
PLACES = {
    "usr/local/bin/node": NODE,
    "opt/node-v16.20.2-linux-x64/bin/node": NODE,
    "usr/local/lib/nodejs/node-v16/bin/node": NODE,
    "usr/local/n/versions/node/16.20.2/bin/node": NODE,
    "usr/local/nvm/versions/node/v16.20.2/bin/node": NODE,
    "opt/cpanel/ea-nodejs16/bin/node": NODE,
    "home/dev/.nvm/versions/node/v16.20.2/bin/node": NODE,
    "home/dev/.local/share/fnm/node-versions/v16.20.2/installation/bin/node": NODE,
    "home/dev/.local/share/mise/installs/node/16.20.2/bin/node": NODE,
    "home/dev/.volta/tools/image/node/16.20.2/bin/node": NODE,
    "home/dev/node-v16/bin/node": NODE,
    "opt/plesk/php/7.4/sbin/php-fpm": PHP,
    "opt/remi/php74/root/usr/bin/php": PHP,
    "usr/local/lsws/lsphp74/bin/lsphp": PHP,
    "home/dev/.phpbrew/php/php-7.4.33/bin/php": PHP,
    "home/dev/.pyenv/versions/3.7.17/bin/python3.7": ELF,
    "home/dev/.asdf/installs/python/3.7.17/bin/python3.7": ELF,
    "home/dev/.local/share/uv/python/cpython-3.7.9/bin/python3.7": ELF,
    "home/dev/miniconda3/envs/old/bin/python3.7": ELF,
    "usr/local/pgsql/bin/postgres": POSTGRES,
    "opt/bitnami/postgresql/bin/postgres": POSTGRES,
    "opt/mariadb/10.3/bin/mysqld": ELF + b"\0MySQL 5.7.9\0" + bytes(2**21) + b"10.3.39-MariaDB",
    "opt/mysql/bin/mysqld": ELF + b"\0MySQL 8.0.33\0",
}
DEBIAN, UBUNTU = "Team <team+pkg-php@tracker.debian.org>", "Ubuntu <ubuntu-devel-discuss@lists.ubuntu.com>"


def test_each_usual_place_is_found_once(root, check):
    for path, content in PLACES.items():
        write(root, path, content)
    (root / "opt/node").symlink_to("node-v16.20.2-linux-x64")
    found = check()
    assert sorted(place for *_, place in found.rows) == sorted(str(Path(path).parents[1]) for path in PLACES)
    assert {row[:2] for row in found.rows} == {
        ("Node.js", "16.20.2"),
        ("PHP", "7.4.33"),
        ("Python", "3.7"),
        ("PostgreSQL", "9.6.24"),
        ("MariaDB", "10.3.39"),
        ("MySQL", "8.0.33"),
    }
    assert (len(found.updates), found.errors, found.not_checked) == (len(PLACES), [], [])
    assert runnable(found.hint) == "" and "PostgreSQL 9.6.24 with a newer release. Back up" in found.hint


@pytest.mark.parametrize(
    ("today", "phasing"),
    [
        ("2023-06-12", None),
        ("2023-06-13", "support ends on 2023-09-11"),
        ("2023-09-11", "support ends on 2023-09-11"),
        ("2023-09-12", "support ended on 2023-09-11"),
    ],
)
def test_it_is_listed_from_90_days_before_its_end(root, check, today, phasing):
    write(root, "usr/local/bin/node", NODE)
    found = check(today)
    assert [(u.phasing, u.type, u.priority) for u in found.updates] == [(phasing, "distro", "high")] * bool(
        phasing
    )
    assert all(int(update.new_version) >= 24 for update in found.updates)
    assert re.fullmatch(r"1 runtime found, with dates as of 20\d\d-\d\d-\d\d", *found.notes)


def test_a_release_that_the_table_lacks_and_a_program_without_a_version_are_not_checked(root, check):
    write(root, "opt/python/bin/python3.99", ELF)
    write(root, "opt/node/bin/node", ELF)
    found = check()
    assert found.updates == [] and found.not_checked == [
        f"{root}/opt/node/bin/node (its files name no version)",
        f"Python 3.99 in {root}/opt/python (no date is on record for it)",
    ]


def test_nothing_is_run_and_no_odd_file_stalls_it(root, check):
    write(root, "home/dev/.local/bin/node", f"#!/bin/sh\ntouch {root}/ran; echo v10.0.0").chmod(0o755)
    os.mkfifo(root / "home/dev/.local/bin/php")
    (root / "home/dev/.local/bin/postgres").symlink_to("postgres")
    write(root, "home/dev/node/bin/node", NODE)
    (root / "home/dev/node/include/node").mkdir(parents=True)
    os.mkfifo(root / "home/dev/node/include/node/node_version.h")
    write(root, "home/dev/python-env/bin/python3.7", ELF)
    write(root, "home/dev/python-env/pyvenv.cfg", "")
    assert check().rows == {("Node.js", "16.20.2", "home/dev/node")} and not (root / "ran").exists()


@pytest.mark.parametrize("shift", [*range(-24, 2, 3), *range(76, 102, 3)])
def test_a_version_is_read_whole_wherever_the_pieces_meet(root, check, shift):
    write(root, "opt/php/bin/php", ELF.ljust(2**20 + shift, b"\0") + PHP[5:] + bytes(200))
    assert check().rows == {("PHP", "7.4.33", "opt/php")}


def test_no_time_is_an_error_and_no_clean_answer(root, check):
    write(root, "opt/node/bin/node", NODE)
    assert "Raise this checker's timeout" in check(timeout=timedelta(microseconds=1)).errors[0]


@pytest.mark.system
@pytest.mark.parametrize("program", ["node", "php", "mariadbd", "postgres"])
def test_the_version_is_the_one_that_the_real_program_prints(root, check, program):
    real = need(program) if program != "postgres" else max(Path("/usr/lib/postgresql").glob("*/bin/postgres"))
    said = re.search(r"\d+\.\d+(\.\d+)?", sh(real, "--version"))[0]
    write(root, f"usr/local/bin/{program}", Path(real).read_bytes())
    assert [version for _, version, _ in check().rows] == [said]


def test_headers_give_the_version(root, check):
    name = "python3.7"
    write(root, f"opt/python/bin/{name}", ELF)
    write(root, f"opt/python/include/{name}/patchlevel.h", '#define PY_VERSION              "3.7.17"\r\n')
    for place, version in ("mysql", "5.7.44"), ("mariadb", "10.3.39-MariaDB"):
        write(root, f"opt/{place}/bin/mysqld", ELF)
        header = f'#define MYSQL_SERVER_VERSION\t\t"{version}"\n'
        write(root, f"opt/{place}/include/mysql/mysql_version.h", header)
    assert {row[:2] for row in check().rows} == {
        ("Python", "3.7.17"),
        ("MySQL", "5.7.44"),
        ("MariaDB", "10.3.39"),
    }


def test_one_in_an_unusual_place_is_found_while_it_runs(root, check):
    program = write(root, "srv/shop/runtime/bin/node", Path(shutil.which("sleep")).read_bytes() + NODE)
    program.chmod(0o755)
    assert check().rows == set()
    with subprocess.Popen(["sleep", "60"], executable=program) as process:
        (root / "proc").mkdir()
        (root / f"proc/{process.pid}").symlink_to(f"/proc/{process.pid}")
        rows = check().rows
        process.kill()
    assert rows == {("Node.js", "16.20.2", "srv/shop/runtime")}


@pytest.mark.parametrize(
    ("system", "package", "version", "maintainer", "path", "listed"),
    [
        ("debian", "nodejs", "18.19.0+dfsg-6~deb12u2", DEBIAN, "bin/node", None),
        ("debian", "python3.11-minimal", "3.11.2-6+b1", "M <doko@debian.org>", "bin/python3.11", None),
        ("ubuntu", "php7.4-cli", "7.4.3-4ubuntu2.29+esm1", UBUNTU, "bin/php7.4", None),
        ("kali\nID_LIKE=debian", "php8.2-cli", "8.2.1-1kali1", "K <devel@kali.org>", "bin/php8.2", None),
        ("debian", "nodejs", "16.20.2-1nodesource1", "N <o@nodesource.com>", "bin/node", "Node.js 16.20.2"),
        (
            "debian",
            "php7.4-fpm",
            "1:7.4.33-8+0~20230904.88+debian12~1.gbp87c414",
            DEBIAN,
            "sbin/php-fpm7.4",
            "PHP 7.4.33",
        ),
        (
            "ubuntu",
            "php7.4-cli",
            "1:7.4.33-8+ubuntu22.04.1+deb.sury.org+1",
            DEBIAN,
            "bin/php7.4",
            "PHP 7.4.33",
        ),
        ("ubuntu", "python3.7-minimal", "3.7.17-1+jammy1", UBUNTU, "bin/python3.7", "Python 3.7.17"),
        (
            "debian",
            "postgresql-12",
            "12.22-1.pgdg120+1",
            DEBIAN,
            "lib/postgresql/12/bin/postgres",
            "PostgreSQL 12.22",
        ),
        (
            "ubuntu",
            "mysql-community-server-core",
            "8.0.39-1ubuntu22.04",
            "M <b@oss.oracle.com>",
            "sbin/mysqld",
            "MySQL 8.0.39",
        ),
        (
            "debian",
            "mariadb-server-core-10.4",
            "1:10.4.34+maria~deb10",
            "M <d@lists.mariadb.org>",
            "sbin/mysqld",
            "MariaDB 10.4.34",
        ),
        ("debian", "some-suite", "16.3.0-1", "V <v@example.com>", "local/bin/node", None),
    ],
)
def test_only_a_vendors_deb_is_listed(root, check, system, package, version, maintainer, path, listed):
    need("dpkg-query")
    write(root, "etc/os-release", f"ID={system}\n")
    write(root, f"usr/{path}", NODE)
    fields = (
        f"Package: {package}\nStatus: install ok installed\nMaintainer: {maintainer}\nArchitecture: all\n"
    )
    write(root, "var/lib/dpkg/status", f"{fields}Version: {version}\nDescription: d\n")
    write(root, f"var/lib/dpkg/info/{package}.list", f"/usr\n/usr/{path}\n")
    found = check()
    assert found.rows == ({(*listed.split(), f"package {package}")} if listed else set())
    assert (found.errors, found.not_checked) == ([], [])


@pytest.mark.system
def test_only_a_vendors_rpm_is_listed(root, check, tmp_path):
    def spec(vendor, path):
        return f"Vendor: {vendor}\n%install\ninstall -D /dev/null %buildroot{path}\n%package x\nSummary: s\n%description x\n%files x\n{path}\n"  # noqa: E501

    owned = {
        "release-9-1.noarch": ("Lab", "/etc/os-release"),
        "php-8.0.30-1.noarch": ("Lab", "/usr/bin/php"),
        "postgresql12-12.22-1PGDG.noarch": (
            "PostgreSQL Global Development Group",
            "/usr/pgsql-12/bin/postgres",
        ),
    }
    rpms.build(tmp_path, {name: spec(*rest) for name, rest in owned.items()})
    for _, path in owned.values():
        write(root, path[1:], ELF)
    write(root, "etc/os-release", 'ID=rocky\nID_LIKE="rhel centos fedora"\n')
    assert "rpm does not know who built" in check().errors[0]
    rpms.Root(root).install(tmp_path.glob("RPMS/*/*-x-*.rpm"))
    assert check().rows == {("PostgreSQL", "12.22", "package postgresql12")}


def test_elsewhere_usr_is_the_distributions_but_for_usr_local(root, check):
    write(root, "etc/os-release", "ID=arch\n")
    for place in "usr", "usr/local":
        write(root, f"{place}/bin/node", NODE)
    assert check().rows == {("Node.js", "16.20.2", "usr/local")}
