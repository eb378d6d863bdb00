"""Rocky, AlmaLinux and RHEL. The agent's own code makes the inventories, from what rpm would list."""

import re
from pathlib import Path

import pytest

import server_stub
from checkers.toolkit.rpm.inventory import Inventory, read_builds
from protocol.inventory import as_lines
from server_stub.feeds.schedule import needed_feeds
from server_stub.findings.needs import needs_of
from tests.lab.feeds import affected, debian, kev
from tests.lab.flaws import DEBIAN, apt, load, rows
from tests.lab.fleet import checker, update

CVE = "CVE-2024-7347"
FAMILIES = {
    "rocky": ("rocky", "RLSA", "Rocky Linux:9"),
    "almalinux": ("almalinux", "ALSA", "AlmaLinux:9"),
    "rhel": ("redhat", "RHSA", "Red Hat:enterprise_linux:9::appstream"),
}
each_family = pytest.mark.parametrize(
    "family", ["rocky", *(pytest.param(id, marks=pytest.mark.system) for id in ("almalinux", "rhel"))]
)


def build(name, version, source=None, stream=None, source_version=None, arch="x86_64", vendor="Own"):
    source_rpm = f"{source or name}-{source_version or version.rpartition(':')[2]}.src.rpm"
    return "\t".join(
        [name, arch, version, source_rpm, vendor, f"module:{stream}:1:a" if stream else "(none)"]
    )


def packages(*builds, booted=None):
    installed = read_builds("\n".join([build("glibc", "2.34-1.el9"), build("rpm", "4.16-1.el9"), *builds]))
    return {"ecosystem": "rpm", "packages": as_lines(Inventory(installed, "rhel", booted).packages())}


def send(fleet, hostname, id, *builds, updates=(), booted=None, version="9.4", others=()):
    result = checker(*updates, name="dnf", inventory=[packages(*builds, booted=booted)])
    fleet.send(result, *others, hostname=hostname, system={"id": id, "version_id": version})


def pending(name, current, new, **fields):
    return update(name, current, new, ecosystem="rpm", **fields)


def advisory(family, source, fixed, *binaries, number=1, topic=None, cves=(CVE,), ecosystem=None):
    """Rocky lists the source. The others list binaries, each a name or a name with its own version."""
    _, prefix, usual = FAMILIES[family]
    fixes = {source: fixed}
    if family != "rocky":
        fixes |= dict((one, fixed) if isinstance(one, str) else one for one in binaries)
    zero = "0:" * (family != "almalinux")
    return {
        "id": f"{prefix}-2025:{number}",
        "summary": f"Important: {topic or source} security update",
        "related" if family == "almalinux" else "upstream": list(cves),
        "affected": [
            affected(ecosystem or usual, name, end if ":" in end else zero + end)
            for name, end in fixes.items()
        ],
    }


def publish(fleet, family, *records):
    load(fleet, **{FAMILIES[family][0]: list(records)}, kev=kev(CVE))


def states(fleet, id=CVE):
    found = {}
    for hostname, state in sorted(set(rows(fleet, "vulnerability", "hostname state", id=id))):
        found[hostname] = f"{found.get(hostname, '')} {state}".strip()
    return found


def exploited(fleet):
    return sorted(machine["hostname"] for machine in fleet.machines() if machine["exploited"])


@each_family
def test_epochs_and_the_names_of_subpackages(fleet, family):
    publish(
        fleet,
        family,
        advisory(family, "httpd", "2.4.57-8.el9", ("mod_ssl", "1:2.4.57-8.el9")),
        advisory(family, "lvm2", "9:2.03.23-2.el9", ("device-mapper", "9:1.02.197-2.el9"), number=2),
        advisory(family, "perl", "4:5.32.1-481.el9", ("perl-Errno", "1.30-481.el9"), number=3),
        advisory(family, "podman", "2:4.4-1.el9", number=4),
    )
    old_and_new = {
        "higher-epoch": [build("mod_ssl", f"1:2.4.57-{n}.el9", "httpd") for n in (7, 8)],
        "lower-epoch": [
            build("perl-Errno", f"1.30-{n}.el9", "perl", source_version=f"5.32.1-{n}.el9") for n in (480, 481)
        ],
        "own-version": [
            build("device-mapper", f"9:1.02.197-{n}.el9", "lvm2", source_version=f"2.03.23-{n}.el9")
            for n in (1, 2)
        ],
        "raised-epoch": [build("podman", "1:5.0-1.el9"), build("podman", "3:4.0-1.el9")],
    }
    for name, (old, new) in old_and_new.items():
        send(fleet, name, family, old)
        send(fleet, f"{name}-fixed", family, new)
    assert states(fleet) == {
        **dict.fromkeys(old_and_new, "fix_not_offered"),
        **{f"{name}-fixed": "not_found" for name in old_and_new},
    }
    assert exploited(fleet) == sorted(old_and_new)


@each_family
def test_a_module_is_compared_within_its_stream(fleet, family):
    def module(version, number):
        return f"{version}.module{'_' if family == 'almalinux' else '+'}el9.5.0+{number}+8c633b18"

    def node(version, number, stream):
        return (
            build("nodejs", module(f"1:{version}-1", number), stream=stream),
            build("nodejs-nodemon", module("3.0.1-1", number), stream=stream),
        )

    def fix(stream, version, number):
        record = advisory(family, "nodejs", module(version, number), number=number, topic=f"nodejs:{stream}")
        record["affected"] += advisory(family, "nodejs-nodemon", module("3.0.1-1", number))["affected"]
        return record

    tools = advisory(family, "podman", module("4:4.9.4-1", 9), topic="container-tools:rhel8")
    publish(fleet, family, fix(20, "1:20.19.2-1", 200), fix(22, "1:22.16.0-1", 220), tools)
    send(fleet, "18", family, *node("18.20.0", 100, "18"))
    send(fleet, "20", family, *node("20.18.0", 100, "20"))
    send(fleet, "20-fixed", family, *node("20.19.2", 200, "20"))
    send(fleet, "24", family, *node("24.1.0", 300, "24"))
    send(fleet, "no-module", family, build("nodejs", "1:16.20.2-8.el9"))
    send(fleet, "no-label", family, *node("20.18.0", 100, None))
    send(fleet, "rolling", family, build("podman", module("3:4.6.1-1", 5), stream="rhel8"))
    assert states(fleet) == {
        **dict.fromkeys(["18", "24", "no-module"], "unknown"),
        **dict.fromkeys(["20", "rolling"], "fix_not_offered"),
        "20-fixed": "not_found",
        "no-label": "fix_not_offered unknown",
    }
    assert set(rows(fleet, "vulnerability", "fixed_version", id=CVE, hostname="20")) <= {
        module(version, 200) for version in ("1:20.19.2-1", "3.0.1-1", "0:3.0.1-1")
    }


def test_a_containers_stream_is_not_the_hosts(fleet):
    old, new = (f"1:{version}-1.module+el9.5.0+1+a" for version in ("20.18.0", "20.19.2"))
    publish(fleet, "rocky", advisory("rocky", "nodejs", new, topic="nodejs:20"))
    inside = packages(build("nodejs", "1:18.1.0-1.module+el9.5.0+1+a", stream="18"))
    inside |= {"sources": ["app"], "system": {"id": "rocky", "version_id": "9.4"}}
    others, updates = [checker(name="docker", inventory=[inside])], [pending("nodejs", old, new)]
    send(fleet, "web", "rocky", build("nodejs", old, stream="20"), updates=updates, others=others)
    assert rows(fleet, "patch_first", "package cves") == [("nodejs", [CVE])]


def test_no_system_is_judged_by_anothers_feed(fleet):
    publish(fleet, "rhel", advisory("rhel", "curl", "7.76.1-31.el9"))
    others = "rocky", "almalinux", "centos", "ol", "amzn", "fedora", "sles", "opensuse-leap"
    for id in "rhel", *others:
        send(fleet, id, id, build("curl", "7.76.1-30.el9"))
        send(fleet, f"{id}-fixed", id, build("curl", "7.76.1-31.el9"))
    send(fleet, "vendor", "rhel", build("curl", "8.0-1.el9", vendor="Other"))
    judged = {hostname: state for hostname, state in states(fleet).items() if state != "unknown"}
    assert judged == {"rhel": "fix_not_offered", "rhel-fixed": "not_found"}
    assert exploited(fleet) == ["rhel"]


def test_almalinux_kitten_is_not_almalinux(fleet):
    publish(fleet, "almalinux", advisory("almalinux", "curl", "8.9-5.el10_0", ecosystem="AlmaLinux:10"))
    for version in "10", "10.1":
        send(fleet, version, "almalinux", build("curl", "8.9-6.el10"), version=version)
    assert states(fleet) == {"10": "unknown", "10.1": "not_found"}


def test_extended_support_has_its_own_fixes(fleet):
    def fix(version, number, product):
        return advisory("rhel", "podman", version, number=number, ecosystem=f"Red Hat:{product}")

    publish(
        fleet,
        "rhel",
        fix("2:4.9.4-13.el9_4", 1, "enterprise_linux:9::appstream"),
        fix("2:4.4.1-21.el9_2", 2, "rhel_eus:9.2::appstream"),
        fix("3:5.2.2-1.rhaos4.17.el9", 3, "openshift:4.17::el9"),
    )
    for version in "4.4.1-20.el9_2", "4.4.1-21.el9_2", "4.6.1-8.el9_3", "4.9.4-13.el9_4":
        send(fleet, version, "rhel", build("podman", f"2:{version}"))
    assert rows(fleet, "vulnerability", "hostname state fixed_version", id=CVE, sort="hostname") == [
        ("4.4.1-20.el9_2", "fix_not_offered", "2:4.4.1-21.el9_2"),
        ("4.4.1-21.el9_2", "not_found", None),
        ("4.6.1-8.el9_3", "fix_not_offered", "2:4.9.4-13.el9_4"),
        ("4.9.4-13.el9_4", "not_found", None),
    ]


@each_family
def test_a_flaw_without_an_advisory_is_unknown(fleet, family):
    publish(fleet, family, advisory(family, "curl", "2-1.el9", cves=["CVE-2020-1000"]))
    load(fleet, debian=[debian(CVE, "apache2", "2")])
    send(fleet, "web", family, build("httpd", "2.4.57-8.el9"))
    assert states(fleet) == {"web": "unknown"}


@each_family
def test_a_pending_update_is_tied_to_the_feeds_flaws(fleet, family):
    """dnf names none here, as where a repository has lost its advisories."""
    old, new = "1:3.0.7-1.el9", "1:3.0.7-3.el9"
    publish(fleet, family, advisory(family, "openssl", "1:3.0.7-2.el9", "openssl-libs"))
    builds = [build("openssl-libs", old, "openssl", arch=arch) for arch in ("x86_64", "i686")]
    updates = [
        pending(name, old, new, source_package="openssl") for name in ("openssl-libs", "openssl-libs.i686")
    ]
    send(
        fleet, "web", family, build("openssl", old), *builds, updates=[pending("openssl", old, new), *updates]
    )
    assert rows(fleet, "patch_first", "package exploited severity cves") == [("openssl", True, "high", [CVE])]
    assert rows(fleet, "vulnerability", "state package current_version fixed_version", id=CVE) == [
        ("update_pending", "openssl", old, "1:3.0.7-2.el9")
    ]
    assert exploited(fleet) == ["web"]


def test_dnfs_own_advisory_counts_where_the_feed_has_only_another_stream(fleet):
    old, new = "1:1.20.1-14.el9", "1:1.20.1-20.el9"
    publish(fleet, "rocky", advisory("rocky", "nginx", "1:1.22.1-8.module+el9.6.0+1+a", topic="nginx:1.22"))
    updates = [pending("nginx", old, new, type="security", advisories=["RLSA-2025:2", CVE])]
    send(fleet, "web", "rocky", build("nginx", old), updates=updates)
    assert rows(fleet, "patch_first", "package exploited cves") == [("nginx", True, [CVE])]
    assert rows(fleet, "vulnerability", "state fixed_version", id=CVE) == [("update_pending", new)]


@each_family
@pytest.mark.parametrize("variant", ["", "-rt"])
def test_only_the_running_kernel_counts(fleet, family, variant):
    old, new, image = "5.14.0-427.1.el9_4", "5.14.0-427.2.el9_4", f"kernel{variant}"
    publish(fleet, family, advisory(family, "kernel", new, image, f"{image}-core", "kernel-headers"))

    def boot(hostname, running, *versions, headers=old, updates=()):
        builds = [build(name, version, "kernel") for name in (image, f"{image}-core") for version in versions]
        booted = f"{running}.x86_64{variant.replace('-', '+')}"
        builds.append(build("kernel-headers", headers, "kernel"))
        send(fleet, hostname, family, *builds, booted=booted, updates=updates)

    boot("pending", old, old, updates=[pending(image, old, new, source_package="kernel")])
    boot("only-headers", old, old, headers=new)
    boot("installed", old, old, new)
    boot("rebooted", new, old, new)
    assert states(fleet) == {
        "pending": "update_pending",
        "only-headers": "fix_not_offered",
        "installed": "needs_restart",
        "rebooted": "not_found",
    }
    assert exploited(fleet) == ["installed", "only-headers", "pending"]


def test_every_cve_of_a_kernels_long_advisory_counts(fleet):
    cves = [*(f"CVE-2023-{number}" for number in range(50_000, 51_000)), CVE]
    publish(fleet, "rhel", advisory("rhel", "kernel", "5.14.0-503.el9", cves=cves))
    send(fleet, "web", "rhel", build("kernel", "5.14.0-427.el9"), booted="5.14.0-427.el9.x86_64")
    assert (states(fleet), exploited(fleet)) == ({"web": "fix_not_offered"}, ["web"])


def test_a_feed_is_needed_only_for_a_system_that_the_fleet_has(fleet):
    def needed():
        with fleet.database.read() as connection:
            return set(needed_feeds(connection, needs_of(connection))) - {"kev", "epss"}

    for id in "centos", "sles":
        send(fleet, id, id)
    assert needed() == set()
    send(fleet, "db", "rocky")
    assert needed() == {"rocky"}
    inside = packages() | {"sources": ["ubi"], "system": {"id": "rhel", "version_id": "9.4"}}
    fleet.send(apt(), checker(name="docker", inventory=[inside]), system=DEBIAN)
    assert needed() == {"rocky", "debian", "redhat"}


@pytest.mark.parametrize(
    ("module", "words"),
    [
        ("rocky", "rocky|R[LX]SA"),
        ("almalinux", "alma|ALSA"),
        ("redhat", "red ?hat|rhel|RHSA"),
        ("packagist", "packagist|composer"),
        ("pypi", "pypi(?!\\))|PYSEC"),
    ],
)
def test_a_family_is_one_file_and_nothing_else_names_it(module, words):
    """A remark may give an example, and an install hint says that we are "not on PyPI)"."""
    top = Path(server_stub.__file__).parent
    naming = [
        path.relative_to(top).as_posix()
        for path in top.rglob("*")
        if path.suffix in (".py", ".html", ".js")
        and re.search(rf"(?i)\b({words})", re.sub(r'(?s)""".*?"""|# [^\n]*', "", path.read_text()))
    ]
    assert naming == [f"ecosystems/{module}.py"]
