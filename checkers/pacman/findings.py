"""How urgent each update is, as far as arch-audit knows."""

import re
import shutil
from pathlib import Path

from checkers import CheckError, Deadline, Result, run
from checkers.pacman.survey import Survey
from checkers.toolkit.sysroot import RootSettings
from protocol.text import redact


def add_updates(
    result: Result, survey: Survey, database: Path, settings: RootSettings, deadline: Deadline
) -> None:
    shadowed = survey.shadowed()
    severity_of = _severities(database, bool(survey.pending or shadowed), result, deadline)
    fixes = {
        update.name: update
        for update in reversed(shadowed)
        if update.name in severity_of
        and run(["vercmp", update.offered, update.installed], deadline).stdout.strip() == "1"
    }
    survey.pending += fixes.values()
    for update in survey.pending:
        severity = severity_of.get(update.name)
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
        )


def _severities(database: Path, needed: bool, result: Result, deadline: Deadline) -> dict[str, str]:
    """Of each package whose advisory has a fix. pacman's repositories carry no advisories."""
    if not shutil.which("arch-audit"):
        result.notes.append("security unknown (install arch-audit)")
        return {}
    if not needed:
        return {}
    command = ["arch-audit", "--upgradable", f"--dbpath={database}", "--color=never", "--format=%n %s"]
    try:
        done = run(command, deadline.part(0.9))
        if done.code != 0:
            raise CheckError(f"arch-audit failed: {redact(done.complaint)}. See whether it works by hand.")
    except CheckError as error:
        result.errors.append(str(error))
        result.notes.append("security unknown")
        return {}
    rows = re.findall(r"^(\S+) (\w+)", done.stdout, re.M)
    return {name: severity.lower() for name, severity in sorted(rows, key=lambda row: row[1] == "Critical")}
