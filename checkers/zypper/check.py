"""One check: what zypper would update, what it holds back, and which of that its security patches cover."""

import shutil

from checkers import CheckError, Context
from checkers.toolkit.hints import Checked
from checkers.toolkit.rpm.findings import Findings, Pending, report
from checkers.toolkit.sysroot import RootSettings, family, read_os_release, unusable
from checkers.zypper import queries
from checkers.zypper.hint import hint
from checkers.zypper.session import Failed, Session
from protocol import Priority
from protocol.text import some_of

_ROLLING = {"opensuse-tumbleweed", "opensuse-slowroll", "opensuse-microos"}


def check(settings: RootSettings, context: Context) -> Checked:
    rolling = bool(family(read_os_release(settings.root)) & _ROLLING)
    if not shutil.which("zypper"):
        raise CheckError(
            "zypper is not installed. Install it, or leave zypper out of `checkers` in the config."
        )
    try:
        survey = _Survey(Session(settings.root, context), rolling=rolling)
        findings = survey.run()
    except OSError as error:
        raise unusable(error) from error
    if not survey.priorities and not findings.errors:
        folder = settings.root / "etc/zypp/repos.d"
        raise CheckError(f"No repository is enabled in {folder}. Enable or add one, or register the system.")
    result, listed = report(findings, settings)
    for patch in survey.unmatched:
        priority: Priority = "critical" if patch.severity == "critical" else "high"
        result.add(f"patch:{patch.name}", "needed", "applied", type="security", priority=priority)
    if survey.elsewhere:
        result.notes.append(
            f"newer only from another vendor or a lesser repository: {some_of(survey.elsewhere)}"
        )
    return result, lambda updates: hint(updates, listed, settings, rolling)


class _Survey:
    def __init__(self, zypper: Session, *, rolling: bool) -> None:
        self._zypper = zypper
        self._rolling = rolling
        self._findings = Findings()
        self._aliases: dict[str, str] = {}
        self.priorities: dict[str, int] = {}
        """Of each repository that could be refreshed. A lower number wins."""
        self.unmatched: list[queries.Patch] = []
        """Needed security patches that no listed update satisfies."""
        self.elsewhere: list[str] = []
        """Packages that stay behind because the admin chose their vendor or repository."""

    def run(self) -> Findings:
        findings = self._findings
        self._refresh()
        if not self.priorities:
            return findings
        patches = queries.security_patches(self._zypper)
        findings.fixes = [fix for patch in patches for fix in patch.fixes]
        newest = queries.listed_updates(self._zypper, "--all")
        findings.pending = self._installable()
        moving = {name for update in findings.pending for name in (update.name, update.replaces)}
        findings.pending += self._staying([update for update in newest.values() if update.name not in moving])
        by_name = {update.name: update for update in findings.pending}
        self.unmatched = [
            patch
            for patch in patches
            if not any(fix.name in by_name and fix.comes_with(by_name[fix.name]) for fix in patch.fixes)
        ]
        return findings

    def _refresh(self) -> None:
        zypper = self._zypper
        for alias, title, priority in queries.enabled_repositories(zypper):
            self._aliases[title] = alias
            try:
                zypper.ask("refresh", "--", alias, deadline=zypper.deadline.part(0.6))
            except CheckError as error:
                cause = error.cause if isinstance(error, Failed) else "it did not answer in time"
                self._findings.errors.append(
                    f"Repository {alias} was skipped: {cause}. "
                    "Repair or disable it; `sudo zypper refresh` shows more, and offers a new key."
                )
                zypper.ask("modifyrepo", "--disable", "--", alias)
            else:
                self.priorities[alias] = priority
        self._findings.with_advisories = [alias for alias in self.priorities if zypper.has_advisories(alias)]

    def _installable(self) -> list[Pending]:
        listed = queries.listed_updates(self._zypper)
        command = "dist-upgrade" if self._rolling else "update"
        try:
            planned = queries.planned_changes(self._zypper, command)
        except Failed as error:
            self._findings.errors.append(
                f"zypper {command} needs a decision, so more may be pending: {error.cause}. Run it by hand."
            )
            planned = []
        changes = [change for change in planned if self._rolling or change.replaces]
        # A plan names a repository by its title, and an older zypper's not at all.
        unnamed = [change for change in changes if not change.repository]
        titles = queries.repository_titles(self._zypper, unnamed) if unnamed else {}
        for change in changes:
            title = change.repository or titles.get((change.name, change.arch, change.offered), "")
            listed[change.name, change.arch] = change._replace(repository=self._aliases.get(title, title))
        return list(listed.values())

    def _staying(self, updates: list[Pending]) -> list[Pending]:
        staying = queries.why_not_installed(self._zypper, updates)
        unlocked = any(update.phasing != "held" for update in staying)
        other_vendor = queries.vendor_changes(self._zypper) if unlocked else set()
        best = min(self.priorities.values())
        listed = []
        for update in staying:
            chosen = update.name in other_vendor or self.priorities.get(update.repository, best) > best
            if (
                chosen
                and update.phasing != "held"
                and not any(fix.comes_with(update) for fix in self._findings.fixes)
            ):
                self.elsewhere.append(update.name)
            else:
                listed.append(update)
        return listed
