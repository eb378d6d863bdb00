"""The questions that zypper is asked."""

import re
from fnmatch import fnmatchcase
from typing import NamedTuple
from xml.etree.ElementTree import Element

from checkers.toolkit.rpm.findings import Fix, Pending
from checkers.zypper.session import Failed, Session

# A noarch package has no suffix here, and its name may hold a dot.
_ARCHES = r"noarch|x86_64\w*|i[3-6]86|aarch64\w*|armv\w+|ppc\w*|s390x?|riscv64|loongarch64|(?:no)?src"
_CONFLICT = re.compile(rf" (\S+?)(?:\.({_ARCHES}))? < (\S+)$", re.M)
_DRY_RUN = ("--dry-run", "--auto-agree-with-licenses")


class Repository(NamedTuple):
    alias: str
    title: str
    priority: int


class Patch(NamedTuple):
    name: str
    severity: str
    fixes: list[Fix]


def enabled_repositories(zypper: Session) -> list[Repository]:
    return [
        Repository(row.attrib["alias"], row.get("name", ""), int(row.get("priority", 99)))
        for row in zypper.ask("repos").iterfind(".//repo[@enabled='1']")
    ]


def repository_titles(zypper: Session, updates: list[Pending]) -> dict[tuple[str, ...], str]:
    """By name, architecture and version."""
    found = zypper.ask("search", "--details", "--match-exact", "--", *(update.name for update in updates))
    return {
        (row.attrib["name"], row.attrib["arch"], row.attrib["edition"]): row.attrib["repository"]
        for row in found.iter("solvable")
    }


def listed_updates(zypper: Session, *options: str) -> dict[tuple[str, str], Pending]:
    rows = zypper.ask("list-updates", *options).iterfind(".//update[@kind='package']")
    updates = (_pending(row, source.get("alias", "")) for row in rows for source in row.iter("source"))
    return {(update.name, update.arch): update for update in updates}


def planned_changes(zypper: Session, command: str) -> list[Pending]:
    """The version changes and replacements in a dry run of `update` or `dist-upgrade`."""
    plan = zypper.ask(command, *_DRY_RUN)
    rows = {
        kind: plan.findall(f"install-summary/to-{kind}/solvable[@type='package']")
        for kind in ("upgrade", "downgrade", "install", "remove")
    }
    changes = [_pending(row, row.get("repository", "")) for row in rows["upgrade"] + rows["downgrade"]]
    arriving = {(row.get("name"), row.get("edition"), row.get("arch")) for row in rows["install"]}
    for retired in rows["remove"] if arriving else []:
        name = retired.attrib["name"]
        for row in zypper.ask("search", "--details", "--obsoletes", "--match-exact", "--", name).iter(
            "solvable"
        ):
            if (row.get("name"), row.get("edition"), row.get("arch")) in arriving:
                successor = _pending(row, row.get("repository", ""))
                changes.append(successor._replace(installed=retired.attrib["edition"], replaces=name))
    return changes


def vendor_changes(zypper: Session) -> set[str]:
    """The packages whose update waits only for leave to change their vendor."""
    try:
        plan = zypper.ask("update", "--allow-vendor-change", *_DRY_RUN)
    except Failed:  # then they are all listed as kept back
        return set()
    return {row.attrib["name"] for row in plan.iterfind("install-summary/to-change-vendor/solvable")}


def why_not_installed(zypper: Session, updates: list[Pending]) -> list[Pending]:
    locks = [name.text or "" for name in zypper.ask("locks").iterfind(".//lock/name")] if updates else []
    return [
        update._replace(
            phasing="held" if any(fnmatchcase(update.name, lock) for lock in locks) else "kept back"
        )
        for update in updates
    ]


def security_patches(zypper: Session) -> list[Patch]:
    """Those that the system needs."""
    # While a patch for zypper itself waits, the others are in a second list; .// reads both.
    needed = zypper.ask("list-patches").iterfind(".//update[@category='security']")
    patches = {row.attrib["name"]: Patch(row.attrib["name"], row.get("severity", ""), []) for row in needed}
    if not patches:
        return []
    # The XML names a patch's packages nowhere but in this text.
    for message in zypper.ask("info", "--type", "patch", "--", *patches).iter("message"):
        head, _, conflicts = (message.text or "").rpartition("\nConflicts ")
        name = re.search(r"^Name +: (\S+)", head, re.M)
        if name and (patch := patches.get(name[1])):
            for package, arch, version in _CONFLICT.findall(conflicts):
                patch.fixes.append(Fix(package, arch or "noarch", version, patch.severity))
    return list(patches.values())


def _pending(row: Element, repository: str) -> Pending:
    return Pending(
        row.attrib["name"], row.attrib["arch"], row.get("edition-old", ""), row.attrib["edition"], repository
    )
