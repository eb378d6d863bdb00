"""Which package a program belongs to, and whether the distribution built it."""

import re
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

from checkers import CheckError, Deadline, run
from checkers.toolkit.dpkg_lists import dpkg_owners
from checkers.toolkit.sysroot import family, read_os_release

# The words in the revisions of Debian and Ubuntu. A vendor that keeps the maintainer adds one: pgdg, sury.
_OWN_WORDS = {"b", "bpo", "build", "deb", "esm", "exp", "fips", "nmu", "rpi", "rpt", "u", "ubuntu"}
_LIKELY = r"node|php|python[\d.]*-minimal|postgres|mysql|mariadb"
_RPM_FAMILIES = {"fedora", "rhel", "centos", "suse", "opensuse", "amzn"}


class Package(NamedTuple):
    name: str
    version: str
    source: str
    """What it is built from, which the packages of one runtime share."""
    is_the_distributions: bool


def owners(programs: Sequence[Path], root: Path, deadline: Deadline) -> dict[Path, Package]:
    """The package of each program that has one. Raises CheckError."""
    ids = family(read_os_release(root))
    inside = {
        program: f"/{program.relative_to(root)}" for program in programs if program.is_relative_to(root)
    }
    if ids & {"debian", "ubuntu"}:
        return _of_dpkg(inside, root, ids, deadline)
    if ids & _RPM_FAMILIES:
        return _of_rpm(inside, root, deadline)
    own = re.compile(r"/(usr/(?!local/)|nix/store/)")
    return {program: Package("", "", "", True) for program, path in inside.items() if own.match(path)}


def _of_dpkg(paths: dict[Path, str], root: Path, ids: set[str], deadline: Deadline) -> dict[Path, Package]:
    wanted = {program: [path] for program, path in paths.items() if path.startswith(("/usr/", "/opt/"))}
    names = dpkg_owners(wanted, root, _LIKELY)
    if not names:
        return {}
    query = "--show", "--showformat=${Package} ${Version} ${source:Package} ${Maintainer}\\n"
    done = run(["dpkg-query", f"--admindir={root / 'var/lib/dpkg'}", *query, "--", *names.values()], deadline)
    packages = {}
    for name, version, source, maintainer in re.findall(
        r"^(\S+) (?:\d+:)?(\S+) (\S+) (.*)", done.stdout, re.M
    ):
        words = set(re.findall(r"[a-z]+", version.rpartition("-")[2]))
        is_own = words <= _OWN_WORDS | ids - {"debian"} and any(
            each in maintainer.lower().rpartition("@")[2] for each in {"debian", *ids}
        )
        packages[name] = Package(name, version, source, is_own)
    if not packages.keys() >= set(names.values()):
        raise CheckError(f"Cannot ask dpkg about the runtimes: {done.complaint}. Run `dpkg --audit`.")
    return {program: packages[name] for program, name in names.items()}


def _of_rpm(paths: dict[Path, str], root: Path, deadline: Deadline) -> dict[Path, Package]:
    """The distribution is whoever built the os-release file, or rpm itself."""

    def ask(path: str) -> list[str] | None:
        fields = r"%{NAME}\t%{VERSION}\t%{SOURCERPM}\t%{VENDOR}\n"
        done = run(["rpm", "--root", root, "--query", "--queryformat", fields, "--file", path], deadline)
        return None if done.code else done.stdout.split("\n")[0].split("\t")

    vendors = {row[3] for row in map(ask, ("/etc/os-release", "/usr/bin/rpm") if paths else ()) if row}
    if paths and not vendors:
        raise CheckError("rpm does not know who built this system. Compare with `rpm -qf /etc/os-release`.")
    return {
        program: Package(row[0], row[1], row[2].rsplit("-", 2)[0], row[3] in vendors)
        for program, path in paths.items()
        if (row := ask(path))
    }
