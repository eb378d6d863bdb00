"""How urgent each update is, as far as arch-audit knows."""

import re
import shutil

from checkers import CheckError, Deadline, Result, run
from checkers.pacman.database import Database, Pending
from checkers.toolkit.sysroot import RootSettings
from protocol.text import redact


def add_updates(
    result: Result,
    pending: list[Pending],
    repository_of: dict[str, str],
    severity_of: dict[str, str],
    settings: RootSettings,
) -> None:
    for update in pending:
        severity = severity_of.get(update.name)
        urgent = "critical" if severity == "critical" else settings.security_priority([update.name])
        result.add(
            update.name,
            update.installed,
            update.offered,
            type="security" if severity else "regular",
            priority=urgent if severity else "normal",
            source=repository_of.get(update.name),
            phasing="held" if update.held else update.replaces and f"replaces {update.replaces}",
        )


def severities(
    database: Database, pending: list[Pending], result: Result, deadline: Deadline
) -> dict[str, str]:
    """Of each package whose advisory has a fix. pacman's repositories carry no advisories."""
    if not shutil.which("arch-audit"):
        result.notes.append("security unknown (install arch-audit)")
        return {}
    if not pending:
        return {}
    command = ["arch-audit", "--upgradable", f"--dbpath={database.path}", "--color=never", "--format=%n %s"]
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
