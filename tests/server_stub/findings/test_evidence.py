"""`not_found` needs evidence, and `unknown` says what is lacking and how to get it."""

import json
from datetime import timedelta

from tests.lab import feeds
from tests.lab.feeds import affected, alpine, debian, kev
from tests.lab.flaws import ALPINE, DEBIAN, JAMMY, ROCKY, apt, inventory, load, rows
from tests.lab.fleet import START, checker
from tests.lab.pages import Visitor

CVE, OTHER, GHSA = "CVE-2025-15467", "CVE-2026-1000", "GHSA-jf85-cpcp-j695"
CURL = debian(OTHER, "curl", "2")


def answers(fleet, id=CVE):
    """By hostname, `state: reason`."""
    found = rows(fleet, "vulnerability", "hostname state reason", id=id)
    assert all("; " in reason for _, state, reason in found if state == "unknown"), "a remedy is missing"
    return {hostname: f"{state}: {reason}" for hostname, state, reason in found}


def states(fleet, id=CVE):
    return {hostname: answer.partition(":")[0] for hostname, answer in answers(fleet, id).items()}


def send(fleet, hostname, *others, installed=(), system=DEBIAN):
    fleet.send(apt(installed=installed), *others, hostname=hostname, system=system)


def containers(ecosystem, system, *packages, names=("app",)):
    return checker(name="docker", inventory=[inventory(ecosystem, *packages, sources=names, system=system)])


def project(name, ecosystem, *packages):
    return checker(name=name, inventory=[inventory(ecosystem, *packages, sources=["/srv/app"])])


def advisory(id, release, package, fixed, cve=CVE):
    return {"id": id, "upstream": [cve], "aliases": [cve], "affected": [affected(release, package, fixed)]}


def test_a_flaw_that_no_feed_names_is_unknown_and_the_csv_says_why(fleet):
    load(fleet, debian=[CURL], epss=feeds.epss({CVE: 0.5}))
    send(fleet, "a")
    assert states(fleet, OTHER) == {"a": "not_found"}
    csv = fleet.ask(f"/api/v1/queries/vulnerability/run?id={CVE}&format=csv").text
    assert "unknown" in csv and f"No feed names {CVE}." in csv

    fleet.wait(days=40)
    send(fleet, "a")
    assert states(fleet) == {"a": "unknown"}
    assert answers(fleet, OTHER)["a"].startswith("unknown: The debian feed is 40 days old;")


def test_in_its_first_week_a_feeds_silence_on_a_flaw_proves_nothing(fleet):
    yesterday = f"{START - timedelta(days=1):%F}"
    fresh = alpine(OTHER, "curl", "9-r0", published=f"{yesterday}T06:00:00Z")
    send(fleet, "with", installed=[("curl", "2")])
    send(fleet, "without")
    load(fleet, debian=[debian("CVE-2020-1000", "curl", "2")], alpine=[fresh], kev=kev(CVE, added=yesterday))
    assert states(fleet) == {"with": "unknown", "without": "unknown"}
    assert states(fleet, OTHER) == {"with": "unknown", "without": "not_found"}

    load(fleet, alpine=[fresh | {"published": "2025-01-01T00:00:00Z"}], kev=kev(CVE))
    assert {*states(fleet).values(), *states(fleet, OTHER).values()} == {"not_found"}


def test_an_advisory_whose_flaw_has_no_record_yet_clears_nobody(fleet):
    load(fleet, debian=[CURL, debian(CVE, "openssl", "3.0.18-1", id="DSA-6113-1")], kev=kev(CVE))
    send(fleet, "a", installed=[("openssl", "3.0.1-1")])
    assert states(fleet) == states(fleet, "DSA-6113-1") == {"a": "unknown"}


def test_a_record_that_has_lost_its_aliases_may_be_about_any_flaw(fleet):
    good = json.dumps(feeds.npm("GHSA-2222-2222-2222", "a", "1.0.0", cves=[OTHER]))
    damaged = feeds.zip_of({"good.json": good, f"{GHSA}.json": '{"id": "GH'})
    load(fleet, debian=[debian(CVE, "libwebp", "2")], npm=damaged)
    send(fleet, "a", project("npm", "npm", ("sharp", "0.30.0")))
    assert (states(fleet), states(fleet, OTHER)) == ({"a": "unknown"}, {"a": "not_found"})


def test_a_kev_flaw_may_be_in_a_project_whose_feed_is_missing(fleet):
    load(fleet, debian=[CURL], kev=kev(CVE))
    send(fleet, "php", project("composer", "composer", ("phpunit/phpunit", "4.8.27")))
    send(fleet, "plain")
    assert answers(fleet)["php"].startswith("unknown: The packagist feed is missing;")
    assert states(fleet)["plain"] == "not_found"
    load(fleet, packagist=[advisory(GHSA, "Packagist", "phpunit/phpunit", "4.8.28")])
    assert states(fleet) == {"php": "fix_not_offered", "plain": "not_found"}


def test_a_package_that_only_other_releases_have_is_in_doubt(fleet):
    records = [
        debian(CVE, "php7.4", "7.4.33-1+deb11u6", release="Debian:11"),
        debian(CVE, "php8.2", "8.2.20-1"),
        debian(CVE, "php8.4", "8.4.1-1", release="Debian:13"),
    ]
    load(fleet, debian=records)
    send(fleet, "leftover", installed=[("php7.4-fpm", "7.4.3-1", "php7.4")])
    send(fleet, "vendor", installed=[("php8.4-fpm", "8.4.0-1+0~1.debian12", "php8.4", "", "foreign")])
    send(fleet, "patched", installed=[("php8.2-fpm", "8.2.20-1", "php8.2")])
    send(fleet, "without")
    assert states(fleet) == {
        "leftover": "unknown",
        "vendor": "unknown",
        "patched": "not_found",
        "without": "not_found",
    }


def test_a_feed_that_lists_only_fixes_clears_nobody_by_its_silence(fleet):
    old = alpine(OTHER, "openssl", "3.1.4-r0", release="Alpine:v3.19")
    fixes = [alpine(CVE, "openssl", "3.3.6-r0", release=f"Alpine:v3.{n}") for n in range(20, 24)]
    rocky = [advisory("RLSA-2026:1", "Rocky Linux:9", "curl", "0:8-1.el9", OTHER)]
    load(fleet, debian=[CURL], alpine=[old, *fixes], rocky=rocky)
    alpine_19 = ALPINE | {"version_id": "3.19.9"}
    send(fleet, "3.19", containers("apk", alpine_19, ("libssl3", "3.1.8-r1", "openssl")))
    send(fleet, "3.19-without", containers("apk", alpine_19, ("musl", "1.2.4-r5")))
    send(fleet, "3.22", containers("apk", ALPINE, ("libssl3", "3.5.5-r0", "openssl")))
    send(fleet, "rocky", containers("rpm", ROCKY, ("bash", "5.1.8-9.el9")))
    assert states(fleet) == {
        "3.19": "unknown",
        "3.19-without": "not_found",
        "3.22": "not_found",
        "rocky": "unknown",
    }


def test_a_distributions_build_of_a_registrys_package_is_in_doubt(fleet):
    records = [advisory(GHSA, "PyPI", "requests", "2.32.0")]
    load(fleet, debian=[CURL], alpine=[alpine(OTHER, "curl", "2-r0")], pypi=records)
    send(fleet, "with", containers("apk", ALPINE, ("py3-requests", "2.31.0-r1")))
    send(fleet, "without", containers("apk", ALPINE, ("musl", "1.2.4-r5")))
    assert states(fleet)["with"] == "unknown"
    assert answers(fleet)["without"] == (
        "not_found: No affected version is in the system, 1 container. "
        "In containers, only the distribution's packages are seen."
    )


def test_an_advisory_for_one_package_does_not_clear_another(fleet):
    load(
        fleet,
        debian=[debian(CVE, "nghttp2", "1.52.0-2"), debian(CVE, "nginx", "1.22.1-9")],
        almalinux=[advisory("ALSA-2026:1", "AlmaLinux:9", "nginx", "1:1.20.1-14.el9")],
    )
    patched = [("nginx", "1:1.20.1-20.el9"), ("nginx-core", "1:1.20.1-20.el9", "nginx")]
    for hostname, packages in ("nginx", patched), ("library", [("libnghttp2", "1.43.0-5.el9", "nghttp2")]):
        dnf = checker(name="dnf", inventory=[inventory("rpm", *packages)])
        fleet.send(dnf, hostname=hostname, system=ROCKY | {"id": "almalinux"})
    assert states(fleet) == {"nginx": "not_found", "library": "unknown"}


def test_a_fips_build_is_unknown_in_a_container_as_on_a_host(fleet):
    fips = "libssl1.1", "1.1.1f-1ubuntu2.fips.2", "openssl", "", "foreign"
    fix = feeds.ubuntu_fix(CVE, "openssl", "1.1.1f-1ubuntu2.24")
    load(fleet, ubuntu_jammy=feeds.ubuntu("jammy", fix))
    send(fleet, "host", installed=[fips], system=JAMMY)
    send(fleet, "container", containers("deb", JAMMY, fips), system=JAMMY)
    assert states(fleet) == {"host": "unknown", "container": "unknown"}


def test_too_many_checkouts_do_not_cost_the_system_its_inventory(fleet):
    load(fleet, debian=[debian(CVE, "openssl", "3.0.18-1")], kev=kev(CVE))
    tree = ((f"p{n}", "1.0.0") for n in range(800))
    checkouts = inventory("npm", *tree, sources=[f"/srv/{n}" for n in range(1300)])
    fleet.send(
        checker(name="npm", inventory=[checkouts]), apt(installed=[("openssl", "3.0.1-1")]), system=DEBIAN
    )
    assert states(fleet) == {"web-01": "fix_not_offered"} and fleet.machines()[0]["exploited"]
    assert "too many for the receiver" in Visitor(fleet, fleet.reader).text("/machines/1")


def test_what_was_not_seen_or_has_no_feed_is_named_with_its_remedy(fleet):
    load(fleet, debian=[CURL], npm=[feeds.npm(GHSA, "lodash", "4.17.21", cves=[CVE])])
    suse, buster = {"id": "sles", "version_id": "15.6"}, DEBIAN | {"version_id": "10"}
    lacking = {
        "has no inventory of /srv/app (too large)": checker(
            name="mine", not_inventoried=["/srv/app (too large)"]
        ),
        "`inventory = true`": checker(name="npm"),
        "`packages = true`": checker(name="docker"),
        "npm check failed": checker(name="npm", error="No registry."),
        "No feed describes its rpm packages": containers("rpm", suse, ("bash", "4.4-1")),
        "does not cover Debian:10": containers("deb", buster, ("bash", "5.0-4")),
        "The alpine feed is missing": containers("apk", ALPINE, ("musl", "1.2.4-r5")),
        "cannot be compared": project("npm", "npm", ("lodash", "latest")),
    }
    for number, other in enumerate(lacking.values()):
        send(fleet, f"m{number}", other)
    found = answers(fleet)
    for number, words in enumerate(lacking):
        assert found[f"m{number}"].startswith("unknown") and words in found[f"m{number}"]


def test_single_records_clear_a_project_only_of_their_own_flaws(fleet):
    single = json.dumps(feeds.npm(GHSA, "lodash", "4.17.21")).encode()
    load(fleet, debian=[CURL], kev=kev(CVE), npm=single)
    send(fleet, "a", project("npm", "npm", ("lodash", "4.17.21")))
    assert states(fleet, GHSA) == states(fleet, OTHER) == {"a": "not_found"}
    assert "`update-receiver feeds import npm FILE`" in answers(fleet)["a"]


def test_a_patched_host_is_clean_of_every_fixed_flaw_and_of_what_it_does_not_have(fleet):
    records = [
        debian("CVE-2024-1001", "openssl", "3.0.11-1~deb12u2"),
        debian("CVE-2024-1001", "openssl", "3.2.0-1", release="Debian:13"),
        debian("CVE-2024-1002", "openssl", "1.1.1w-0+deb11u2", release="Debian:11"),
        debian("CVE-2024-1003", "openssl", "0"),
        debian("CVE-2024-1004", "linux", "6.1.5-1"),
        debian("CVE-2024-1005", "exim4"),
        debian("CVE-2024-1006", "node-tar", "6.1.13-1"),
    ]
    load(
        fleet,
        debian=records,
        alpine=[alpine("CVE-2024-1007", "openssl", "3.5.1-r0")],
        npm=[feeds.npm(GHSA, "tar", "6.2.1", cves=["CVE-2024-1008"])],
        wordfence=feeds.wordfence(feeds.wordfence_record("seo", "2.0", cve="CVE-2024-1009")),
        kev=kev("CVE-2024-1010"),
    )
    own = [("libssl3", "3.0.17-1~deb12u3", "openssl"), ("tar", "1.34+dfsg-1.2")]
    kernels = [
        ("linux-image-1", "6.1.1-1", "linux", "", "kernel"),
        ("linux-image-9", "6.1.9-1", "linux", "", "kernel,running"),
    ]
    inside = containers("deb", DEBIAN, *own, names=["db", "web", "cache"])
    send(fleet, "a", inside, project("npm", "npm", ("tar", "7.0.0")), installed=own + kernels)
    clean = "not_found: No affected version is in the system, 3 containers, 1 project."
    for number in range(1001, 1011):
        assert answers(fleet, f"CVE-2024-{number}")["a"].startswith(clean), number
