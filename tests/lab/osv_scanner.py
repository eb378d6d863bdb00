"""The receiver's verdicts beside those of the real osv-scanner, on the same records and inventories."""

import json
import re
import subprocess
from collections import defaultdict
from itertools import zip_longest
from typing import NamedTuple

from tests.lab import feeds
from tests.lab.flaws import DEBIAN, inventory, load, rows
from tests.lab.fleet import checker
from tests.lab.tools import need


class Family(NamedTuple):
    feed: str
    kind: str
    checker: str
    system_id: str = ""


FAMILIES = {
    "Debian": Family("debian", "deb", "apt", "debian"),
    "Alpine": Family("alpine", "apk", "apk", "alpine"),
    "Rocky Linux": Family("rocky", "rpm", "dnf", "rocky"),
    "AlmaLinux": Family("almalinux", "rpm", "dnf", "almalinux"),
    "Red Hat": Family("redhat", "rpm", "dnf", "rhel"),
    "npm": Family("npm", "npm", "npm"),
    "Packagist": Family("packagist", "composer", "composer"),
    "PyPI": Family("pypi", "pypi", "python"),
}


def compare(fleet, folder, family, records, versions_of):
    """For each flaw, ecosystem, package and version: our state, and whether osv-scanner finds it.

    `versions_of` gives the versions to try for an entry of a record's `affected`.
    """
    versions, asked = defaultdict(lambda: defaultdict(set)), defaultdict(set)
    for record in records:
        for one in record["affected"]:
            ecosystem, name = one["package"]["ecosystem"], one["package"]["name"]
            if ecosystem.startswith(family):
                versions[ecosystem][name].update(versions_of(one))
                for flaw in _flaws(record):
                    asked[flaw].add((ecosystem, name))
    theirs = set(_scan(folder, family, records, versions))
    load(fleet, **{FAMILIES[family].feed: records})
    machines = _report(fleet, FAMILIES[family], versions)
    found = {}
    for flaw, packages in asked.items():
        answer = rows(fleet, "vulnerability", "hostname package state", id=flaw, size=1000)
        assert {row[0] for row in answer} == {*machines.values()}
        states = {(hostname, package): state for hostname, package, state in answer}
        for ecosystem, name in packages:
            for version in versions[ecosystem][name]:
                host, key = machines[ecosystem, name, version], (flaw, ecosystem, name, version)
                found[key] = states.get((host, name)) or states.get((host, None), "not_found"), key in theirs
    return found


def differences(compared):
    return {
        key: (ours, theirs)
        for key, (ours, theirs) in compared.items()
        if (ours != "not_found") != theirs or ours == "unknown"
    }


def _flaws(record):
    ids = record["id"], *(id for key in ("aliases", "upstream", "related") for id in record.get(key, ()))
    return sorted({*re.findall(r"CVE-\d+-\d+", " ".join(ids))}) or [record["id"]]


def _report(fleet, family, versions):
    """Gives the machine that has each version. A machine has one of every package."""
    machines, count = {}, 0
    for ecosystem, packages in versions.items():
        for some in zip_longest(*([(name, one) for one in sorted(each)] for name, each in packages.items())):
            lines, hostname = [*filter(None, some)], f"host-{(count := count + 1)}"
            if family.system_id:
                number = re.search(r"\d+(\.\d+)?", ecosystem)[0]
                number += ".1" * (family.kind == "rpm" and "." not in number)
                system, place = {"id": family.system_id, "version_id": number}, {}
            else:
                system, place = DEBIAN, {"sources": ["/srv/app"]}
            result = checker(name=family.checker, inventory=[inventory(family.kind, *lines, **place)])
            fleet.send(result, system=system, hostname=hostname)
            machines |= {(ecosystem, *line): hostname for line in lines}
    return machines


def _scan(folder, family, records, versions):
    """osv-scanner 2.2.2 has rpm's order only for Red Hat, so it reads a rebuild's records under that name."""
    known_as = "Red Hat" if FAMILIES[family].kind == "rpm" else family

    def renamed(data):
        return json.dumps(data).replace(f'"ecosystem": "{family}', f'"ecosystem": "{known_as}')

    (database := folder / "osv-scanner" / known_as).mkdir(parents=True)
    (database / "all.zip").write_bytes(feeds.osv_zip(*json.loads(renamed(records))))
    options = "scan source --offline --all-vulns --format json --lockfile osv-scanner:packages.json"
    for ecosystem, names in versions.items():  # in one run, it would take equal versions for one package
        packages = [
            {"package": {"ecosystem": ecosystem, "name": name, "version": version}}
            for name, some in names.items()
            for version in some
        ]
        (folder / "packages.json").write_text(renamed({"results": [{"packages": packages}]}))
        done = subprocess.run(
            [need("osv-scanner"), *options.split()],
            cwd=folder,
            env={"OSV_SCANNER_LOCAL_DB_CACHE_DIRECTORY": str(folder)},
            capture_output=True,
            text=True,
        )
        assert done.returncode in (0, 1), done.stderr
        yield from (
            (flaw, ecosystem, one["package"]["name"], one["package"]["version"])
            for result in json.loads(done.stdout)["results"]
            for one in result["packages"]
            for record in one.get("vulnerabilities", ())
            for flaw in _flaws(record)
        )
