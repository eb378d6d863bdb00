"""Whatever is lost of the feeds or of a report, no affected machine turns `not_found`."""

import json
import lzma
import random
from dataclasses import dataclass, replace
from datetime import timedelta

import pytest

from server_stub.store import tables
from tests.lab import feeds
from tests.lab.flaws import ALPINE, DEBIAN, JAMMY, ROCKY, apt, inventory, rows
from tests.lab.fleet import START, checker

CURL, LODASH, REQUESTS, PLUGIN, UNRELATED = (f"CVE-2026-100{n}" for n in range(5))
ONLY_FIXES = "alpine", "rocky"
OF_A_FEED = "missing", "old"
OF_A_RECORD = "absent", "of another type", "cut short", "without its end", "with an end that has no order"
OF_A_PLACE = "named as lacking", "failed", "not sent", "a version without order", "a vendor's"


@dataclass(eq=False)
class Case:
    """A flaw as one feed has it, and a machine with version 1 in one place. Version 2 has the fix."""

    flaw: str
    feed: str
    release: str
    package: str
    checker: str
    ecosystem: str
    system: dict | None = None

    @property
    def hostname(self):
        return f"{self.feed}-{self.package}".replace("/", "-")


CASES = [
    Case(CURL, "debian", "Debian:12", "curl", "apt", "deb", DEBIAN),
    Case(CURL, "ubuntu-jammy", "", "curl", "docker", "deb", JAMMY),
    Case(CURL, "alpine", "Alpine:v3.22", "curl", "docker", "apk", ALPINE),
    Case(CURL, "rocky", "Rocky Linux:9", "curl", "dnf", "rpm", ROCKY),
    Case(LODASH, "npm", "npm", "lodash", "npm", "npm"),
    Case(LODASH, "debian", "Debian:12", "node-lodash", "docker", "deb", DEBIAN),
    Case(REQUESTS, "pypi", "PyPI", "requests", "python", "pypi"),
    Case(REQUESTS, "rocky", "Rocky Linux:9", "python-requests", "docker", "rpm", ROCKY),
    Case(PLUGIN, "wordfence", "", "seo", "wordpress", "wordpress-plugin"),
]


def send(fleet, case, damage=None, version="1.0.0"):
    """A host whose own system is not the case's has a Debian without the flaw."""
    version = "unknown" if damage == "a version without order" else version
    line = case.package, version, "", "", "foreign" * (damage == "a vendor's")
    is_own = case.checker in ("apt", "dnf")
    where = {} if is_own else {"sources": ["/app"], "system": case.system}
    fields = {
        "named as lacking": {"inventory": [], "not_inventoried": ["/app (unreadable)"]},
        "failed": {"error": "It broke."},
        "not sent": {},
    }.get(damage, {"inventory": [inventory(case.ecosystem, line, **where)]})
    results = [checker(name=case.checker, **fields), *[apt()] * (not is_own)]
    fleet.send(*results, hostname=case.hostname, system=case.system if is_own else DEBIAN)


def osv_record(case, end, damage, published):
    prefix = {"rocky": "RLSA-2026:", "npm": "GHSA-aaaa-aaaa-", "pypi": "GHSA-bbbb-bbbb-"}.get(case.feed)
    listed = [feeds.affected(case.release, case.package, end)]
    record = {
        "id": prefix + case.flaw[-4:] if prefix else case.flaw,
        "published": published,
        "affected": [None] if damage == "of another type" else listed,
        "aliases": [case.flaw],
    }
    return record["id"], json.dumps(record)[: 60 if damage == "cut short" else None]


def content(feed, damages, published):
    """An old flaw of each package keeps the feed from being empty, or from not knowing the package."""
    listed = []
    for case in (case for case in CASES if case.feed == feed):
        damage = damages.get(case)
        end = {"without its end": None, "with an end that has no order": "soon"}.get(damage, "2.0.0")
        listed.append((replace(case, flaw=f"{UNRELATED}{CASES.index(case)}"), "0.1.0", None))
        listed += [(case, end, damage)] * (damage != "absent")
    broken = [case for case, _, damage in listed if damage in ("of another type", "cut short")]
    if feed == "wordfence":
        return feeds.wordfence(
            *(
                feeds.wordfence_record(case.package, end, cve=case.flaw)
                | ({"software": None} if case in broken else {})
                for case, end, _ in listed
            )
        )
    if feed == "ubuntu-jammy":
        fixes = (
            feeds.ubuntu_fix(c.flaw, c.package, 2 if c in broken else end, pocket=None)
            for c, end, _ in listed
        )
        whole = json.loads(lzma.decompress(feeds.ubuntu("jammy", *fixes)))
        for record in whole["security_issues"]["cves"].values():
            record["published_at"] = published
        return json.dumps(whole).encode()
    return feeds.zip_of({f"{id}.json": text for id, text in (osv_record(*one, published) for one in listed)})


def load(fleet, feed, damages, published):
    if damages.get(feed) == "missing":
        fleet.change(lambda db: db.execute(tables.feed_blocks.delete().filter_by(feed=feed)))
        fleet.change(lambda db: db.execute(tables.feeds.delete().filter_by(name=feed)))
    elif damages.get(feed) == "old":  # from before the flaws were known
        before = content(feed, dict.fromkeys(CASES, "absent"), published)
        feeds.load(fleet.database, feed, before, START - timedelta(days=40), force=True)
    else:
        feeds.load(fleet.database, feed, content(feed, damages, published), START, force=True)


def states(fleet, flaw):
    found = rows(fleet, "vulnerability", "hostname state reason", id=flaw)
    assert all("; " in reason for _, state, reason in found if state == "unknown"), "a remedy is missing"
    own = {case.hostname for case in CASES if case.flaw == flaw}
    return {(hostname, state) for hostname, state, _ in found if hostname in own}


@pytest.mark.parametrize(
    ("seed", "rounds"), [(0, 8), *(pytest.param(n, 40, marks=pytest.mark.system) for n in (1, 2))]
)
def test_no_affected_machine_turns_not_found(fleet, seed, rounds):
    """Once a flaw is a week old, a feed that also lists unfixed flaws is believed when it has no record."""
    pick, is_news = random.Random(seed), seed % 2 == 0
    published = f"{START - timedelta(days=1 if is_news else 400):%F}"
    for feed in dict.fromkeys(case.feed for case in CASES):
        load(fleet, feed, {}, published)
    for version, are_clean in ("2.0.0", True), ("1.0.0", False):
        for case in CASES:
            send(fleet, case, version=version)
        for flaw in CURL, LODASH, REQUESTS, PLUGIN:
            assert {state == "not_found" for _, state in states(fleet, flaw)} == {are_clean}

    for _ in range(rounds):
        flaw = pick.choice(CASES).flaw
        cases = [case for case in CASES if case.flaw == flaw]
        chosen = pick.sample(cases, pick.randint(1, len(cases)))
        damages, places = {}, {}
        for case in chosen:
            of_a_record = OF_A_RECORD[not (is_news or case.feed in ONLY_FIXES or len(cases) == 1) :]
            damage = pick.choice([*OF_A_FEED, *of_a_record, *OF_A_PLACE])
            (places if damage in OF_A_PLACE else damages)[case.feed if damage in OF_A_FEED else case] = damage
        for kept, seen in (damages, places), ({}, {}):
            for case in chosen:
                if case in places:
                    send(fleet, case, seen.get(case))
                else:
                    load(fleet, case.feed, kept, published)
            if kept or seen:
                assert not [one for one in states(fleet, flaw) if one[1] == "not_found"], (damages, places)
