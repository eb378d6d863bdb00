"""Pending updates on openSUSE and SLES."""

import shutil
from collections.abc import Sequence

from checkers.base import Applies, Checker, CheckError, Result
from checkers.osrelease import family, read_os_release
from checkers.rpm.pending import Pending, report
from checkers.rpm.system import manages
from checkers.sysroot import HOST, RootSettings, unusable
from protocol import Priority, Update
from protocol.text import some_of

__all__ = ["Zypper"]

_ROLLING = {"opensuse-tumbleweed", "opensuse-slowroll", "opensuse-microos"}


class Zypper(Checker):
    """Pending updates and security patches from zypper."""

    name = "zypper"
    settings: RootSettings
    _listed: dict[str, Pending]

    def applies(self) -> Applies:
        return manages(self.name, self.settings.root)

    def check(self) -> Result:
        from checkers.zypper.session import Session
        from checkers.zypper.survey import Survey

        if not shutil.which("zypper"):
            raise CheckError(
                "zypper is not installed. Install it, or leave zypper out of `checkers` in the config."
            )
        try:
            survey = Survey(Session(self.settings.root, self.context), rolling=self._is_rolling())
            findings = survey.run()
        except OSError as error:
            raise unusable(error) from error
        if not survey.priorities and not findings.errors:
            folder = self.settings.root / "etc/zypp/repos.d"
            raise CheckError(
                f"No repository is enabled in {folder}. Enable or add one, or register the system."
            )
        result, self._listed = report(findings, self.settings)
        for patch in survey.unmatched:
            priority: Priority = "critical" if patch.severity == "critical" else "high"
            result.add(f"patch:{patch.name}", "needed", "applied", type="security", priority=priority)
        if survey.elsewhere:
            result.notes.append(
                f"newer only from another vendor or a lesser repository: {some_of(survey.elsewhere)}"
            )
        return result

    def hint(self, updates: Sequence[Update]) -> str | None:
        free = {label: update for label, update in self._listed.items() if not update.phasing}
        wanted = [free[update.name] for update in updates if update.name in free]
        # Only install brings in a successor or a patch by name.
        new = [update.name for update in wanted if update.replaces]
        patches = [update.name for update in updates if update.name.startswith("patch:")]
        if not wanted and not patches:
            return None
        if self._is_rolling():
            if self.settings.root == HOST and shutil.which("transactional-update"):
                return "sudo transactional-update dup"
            steps = [["dist-upgrade"]]
        elif len(wanted) == len(free):
            steps = [["update"], *([["install", *patches]] if patches else [])]
        else:
            upgrades = [update.name for update in wanted if not update.replaces]
            steps = [step for step in (["update", *upgrades], ["install", *new, *patches]) if step[1:]]
        return " && ".join(self.settings.command("zypper", "--root", step) for step in [["refresh"], *steps])

    def _is_rolling(self) -> bool:
        return bool(family(read_os_release(self.settings.root)) & _ROLLING)
