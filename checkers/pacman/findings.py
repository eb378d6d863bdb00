"""How urgent each update is, as far as arch-audit knows."""

import re
import shutil
from pathlib import Path

from checkers import CheckError, Deadline, Result, run
from checkers.pacman.database import Database
from checkers.pacman.plan import Plan
from checkers.toolkit.sysroot import RootSettings
from protocol.text import redact, some_of


def add_updates(
    result: Result, plan: Plan, database: Database, settings: RootSettings, deadline: Deadline
) -> None:
    shadowed = plan.shadowed()
    audits = _audits(database.path, bool(plan.pending or shadowed), result, deadline)
    fixes = {
        update.name: update
        for update in reversed(shadowed)
        if update.name in audits
        and run(["vercmp", update.offered, update.installed], deadline).stdout.strip() == "1"
    }
    # The advisory is about the distribution's build, and an earlier repository still offers another's.
    if others := sorted(name for name, update in fixes.items() if database.is_of_another_publisher(update)):
        result.notes.append(f"newer only from another publisher: {some_of(others)}")
    plan.pending += [update for name, update in fixes.items() if name not in others]
    for update in plan.pending:
        severity, cves = audits.get(update.name, ("", []))
        urgent = "critical" if severity == "critical" else settings.security_priority([update.name])
        result.add(
            update.name,
            update.installed,
            update.offered,
            type="security" if severity else "regular",
            priority=urgent if severity else "normal",
            source=update.repository,
            phasing=f"replaces {update.removes[0]}"
            if update.removes and not update.phasing
            else update.phasing,
            source_package=plan.source_packages.get(update.name),
            advisories=cves,
        )


def _audits(
    database: Path, needed: bool, result: Result, deadline: Deadline
) -> dict[str, tuple[str, list[str]]]:
    """The severity and CVEs of each package that has a fix. pacman's repositories carry no advisories."""
    if not shutil.which("arch-audit"):
        result.notes.append("security unknown (install arch-audit)")
        return {}
    if not needed:
        return {}
    command = ["arch-audit", "--upgradable", f"--dbpath={database}", "--color=never", "--format=%n %s %c"]
    try:
        done = run(command, deadline.part(0.9))
        if done.code != 0:
            raise CheckError(f"arch-audit failed: {redact(done.complaint)}. See whether it works by hand.")
    except CheckError as error:
        result.errors.append(str(error))
        result.notes.append("security unknown")
        return {}
    audits: dict[str, tuple[str, list[str]]] = {}
    for name, severity, rest in re.findall(r"^(\S+) (\w+)(.*)", done.stdout, re.M):
        worst, cves = audits.get(name, ("", []))
        worst = worst if worst == "critical" else severity.lower()
        audits[name] = worst, cves + re.findall(r"CVE-\d+-\d+", rest)
    return audits
