"""One check: ask zypper on a private root, and report what it found."""

import shutil
from functools import partial

from checkers import CheckError, Context
from checkers.toolkit.exposure import add_exposure
from checkers.toolkit.exposure.packages import rpm_files
from checkers.toolkit.hints import Checked
from checkers.toolkit.rpm.findings import report
from checkers.toolkit.sysroot import RootSettings, read_os_release, unusable
from checkers.zypper.findings import Upgrade
from checkers.zypper.hint import hint
from checkers.zypper.session import Session
from protocol import Priority
from protocol.text import some_of


def check(settings: RootSettings, context: Context) -> Checked:
    if not shutil.which("zypper"):
        raise CheckError(
            "zypper is not installed. Install it, or leave zypper out of `checkers` in the config."
        )
    try:
        session = Session(settings.root, context)
        upgrade = Upgrade(session, read_os_release(settings.root))
        upgrade.run()
    except OSError as error:
        raise unusable(error) from error
    result, listed = report(upgrade.findings, settings)
    for patch in upgrade.unmatched(listed.values()):
        priority: Priority = "critical" if patch.severity == "critical" else "high"
        name, ids = f"patch:{patch.name}", patch.advisories
        result.add(name, "needed", "applied", type="security", priority=priority, advisories=ids)
    if names := [update.name for update in upgrade.elsewhere]:
        result.notes.append(f"newer only from another vendor or a lesser repository: {some_of(names)}")
    result.not_checked += [f"{alias} (installation medium)" for alias in upgrade.media]
    files = partial(rpm_files, listed, session.private, context.deadline)
    add_exposure(result, files, settings.root, context.deadline)
    return result, lambda updates: hint(updates, listed, upgrade, settings.root)
