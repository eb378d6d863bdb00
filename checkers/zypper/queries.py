"""The questions that zypper is asked."""

import re
from collections.abc import Mapping, Sequence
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
    is_medium: bool


class Plan(NamedTuple):
    changes: list[Pending]
    dropped: list[str]
    """Removed, and replaced by nothing."""
    other_vendor: list[str]


class Patch(NamedTuple):
    name: str
    severity: str
    fixes: list[Fix]
    advisories: Sequence[str] = ()
    """Its name, and its CVEs."""


def enabled_repositories(zypper: Session) -> list[Repository]:
    return [
        Repository(
            row.attrib["alias"],
            row.get("name", ""),
            int(row.get("priority", 99)),
            row.findtext("url", "").startswith(("cd:", "dvd:", "iso:", "hd:")),
        )
        for row in zypper.ask("repos").iterfind(".//repo[@enabled='1']")
    ]


def repository_titles(zypper: Session, updates: list[Pending]) -> dict[tuple[str, ...], str]:
    """By name, architecture and version."""
    found = zypper.ask("search", "--details", "--match-exact", "--", *(update.name for update in updates))
    return {
        (row.attrib["name"], row.attrib["arch"], row.attrib["edition"]): row.attrib["repository"]
        for row in found.iter("solvable")
    }


def is_offered(zypper: Session, update: Pending) -> bool:
    """Whether a repository has the installed version."""
    title = repository_titles(zypper, [update]).get((update.name, update.arch, update.installed))
    return title not in (None, "(System Packages)")


def listed_updates(zypper: Session, *options: str) -> dict[tuple[str, str], Pending]:
    rows = zypper.ask("list-updates", *options).iterfind(".//update[@kind='package']")
    updates = (_pending(row, source.get("alias", "")) for row in rows for source in row.iter("source"))
    return {(update.name, update.arch): update for update in updates}


def plan(zypper: Session, verb: str) -> Plan:
    """What a dry run of `update` or `dist-upgrade` would change."""
    summary = zypper.ask(verb, *_DRY_RUN)

    def rows(kind: str) -> list[Element]:
        return summary.findall(f"install-summary/to-{kind}/solvable[@type='package']")

    arriving = {_identity(row): _pending(row, row.get("repository", "")) for row in rows("install")}
    changes = {
        _identity(row): _pending(row, row.get("repository", ""))
        for row in rows("upgrade") + rows("downgrade")
    }
    dropped = []
    for retired in rows("remove"):
        name = retired.attrib["name"]
        found = zypper.ask("search", "--details", "--obsoletes", "--match-exact", "--", name)
        successors = {_identity(row) for row in found.iter("solvable")} & {*arriving, *changes}
        for key in successors:
            change = changes.get(key) or arriving[key]._replace(
                installed=retired.attrib["edition"], replaces=name
            )
            changes[key] = change._replace(removes=[*change.removes, name])
        if not successors:
            dropped.append(name)
    return Plan(list(changes.values()), dropped, [row.attrib["name"] for row in rows("change-vendor")])


def vendor_changes(zypper: Session) -> set[str]:
    """The packages whose update waits only for leave to change their vendor."""
    try:
        summary = zypper.ask("update", "--allow-vendor-change", *_DRY_RUN)
    except Failed:  # then they are all listed as kept back
        return set()
    return {row.attrib["name"] for row in summary.iterfind("install-summary/to-change-vendor/solvable")}


def locks(zypper: Session) -> list[str]:
    rows = zypper.ask("locks").iter("lock")
    return [row.findtext("name", "") for row in rows if row.findtext("type", "package") == "package"]


def security_patches(zypper: Session) -> list[Patch]:
    """Those that the system needs."""
    # While a patch for zypper itself waits, the others are in a second list; .// reads both.
    needed = zypper.ask("list-patches").iterfind(".//update[@category='security']")
    patches = {}
    for row in needed:
        name, cves = row.attrib["name"], row.iterfind("issue-list/issue[@type='cve']")
        patches[name] = Patch(name, row.get("severity", ""), [], [name, *(cve.get("id", "") for cve in cves)])
    described = _described(zypper, {name: patch.advisories for name, patch in patches.items()})
    return list((patches | described).values())


def fixes_for(zypper: Session, packages: set[str]) -> list[Fix]:
    """From every security patch, as zypper calls none "needed" whose package is another vendor's."""
    found = zypper.ask("search", "--type", "patch", "--conflicts", "--", *packages)
    patches = _described(zypper, {row.attrib["name"]: () for row in found.iter("solvable")})
    return [fix for patch in patches.values() for fix in patch.fixes if fix.name in packages]


def _described(zypper: Session, names: Mapping[str, Sequence[str]]) -> dict[str, Patch]:
    """The security patches among these, given with their ids. Only this text names a patch's packages."""
    if not names:
        return {}
    patches = {}
    for message in zypper.ask("info", "--type", "patch", "--", *sorted(names)).iter("message"):
        head, _, conflicts = (message.text or "").rpartition("\nConflicts ")
        fields = dict(reversed(re.findall(r"^(\w+) +: (\S+)", head, re.M)))
        if fields.get("Category") == "security":
            name, severity = fields["Name"], fields.get("Severity", "")
            rows = _CONFLICT.findall(conflicts)
            ids = names.get(name) or [name]
            fixes = [
                Fix(package, arch or "noarch", version, severity, ids) for package, arch, version in rows
            ]
            patches[name] = Patch(name, severity, fixes, ids)
    return patches


def _identity(row: Element) -> tuple[str | None, ...]:
    return row.get("name"), row.get("edition"), row.get("arch")


def _pending(row: Element, repository: str) -> Pending:
    return Pending(
        row.attrib["name"], row.attrib["arch"], row.get("edition-old", ""), row.attrib["edition"], repository
    )
