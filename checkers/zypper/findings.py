"""What zypper would update, what it holds back, and which of that its security patches cover."""

from collections.abc import Iterable
from fnmatch import fnmatchcase

from checkers import CheckError
from checkers.toolkit.base_packages import base_packages, no_base_repository
from checkers.toolkit.rpm.findings import Findings, Obstacle, Pending
from checkers.toolkit.rpm.version import evr_key
from checkers.toolkit.sysroot import family
from checkers.zypper import queries
from checkers.zypper.session import Failed, Session, zypper_command

_ROLLING = {"opensuse-tumbleweed", "opensuse-slowroll"}


class Upgrade:
    def __init__(self, zypper: Session, system: dict[str, str]) -> None:
        self._zypper = zypper
        self._system_id = system.get("ID", "")
        self._aliases: dict[str, str] = {}
        self._priorities: dict[str, int] = {}
        """Of each repository that could be refreshed. A lower number wins."""
        self._patches: list[queries.Patch] = []
        self._locks: list[str] = []
        # SL Micro is "like" MicroOS, but has releases.
        self.rolling = bool(family(system) & _ROLLING) or self._system_id == "opensuse-microos"
        self.findings = Findings(installed=zypper.installed)
        self.plan = queries.Plan([], [], [])
        self.media: list[str] = []
        """Repositories on the DVD or image that the system was installed from, which has no updates."""
        self.elsewhere: list[Pending] = []
        """Packages that stay behind because the admin chose their vendor or repository."""

    def run(self) -> None:
        self._refresh()
        if not self.findings.errors:
            self._require_base()
        if not self._priorities:
            return
        self._patches = queries.security_patches(self._zypper)
        self.findings.fixes = [fix for patch in self._patches for fix in patch.fixes]
        newest = queries.listed_updates(self._zypper, "--all")
        self.findings.pending = self._installable()
        self._add_staying(newest.values())
        self.findings.pending = list(map(self._with_vendor, self.findings.pending))

    def unmatched(self, listed: Iterable[Pending]) -> list[queries.Patch]:
        """Needed security patches that no listed update satisfies."""
        by_name = {update.name: update for update in listed}
        return [
            patch
            for patch in self._patches
            if not any(fix.name in by_name and fix.comes_with(by_name[fix.name]) for fix in patch.fixes)
        ]

    def locks_on(self, update: Pending) -> list[str]:
        return [lock for lock in self._locks if fnmatchcase(update.name, lock)]

    def _with_vendor(self, update: Pending) -> Pending:
        """zypper names no vendor, but what it installs unasked keeps the installed one."""
        builds = self._zypper.installed.get(update.name)
        keeps = builds and not update.obstacle and update.name not in self.plan.other_vendor
        return update._replace(vendor=builds[0].vendor) if builds and keeps else update

    def _refresh(self) -> None:
        zypper = self._zypper
        repositories = queries.enabled_repositories(zypper)
        if not repositories:
            raise CheckError(
                f"No repository is enabled in {zypper.root / 'etc/zypp/repos.d'}. "
                "Enable or add one, or register the system."
            )
        for alias, title, priority, is_medium in repositories:
            self._aliases[title] = alias
            if is_medium:
                self.media.append(alias)
            elif error := self._refresh_one(alias):
                self.findings.errors.append(f"Repository {alias} was skipped: {error}")
            else:
                self._priorities[alias] = priority
                continue
            zypper.ask("modifyrepo", "--disable", "--", alias)
        self.findings.with_advisories = [alias for alias in self._priorities if zypper.has_advisories(alias)]

    def _refresh_one(self, alias: str) -> str | None:
        zypper = self._zypper
        disable = f"disable it with: {zypper_command(zypper.root, 'modifyrepo', '--disable', alias)}"
        try:
            zypper.ask("refresh", "--", alias, deadline=zypper.deadline.part(0.6))
        except Failed as error:
            if "is unsigned" in error.cause:  # zypper asks the admin, and keeps no record of the answer
                allow = zypper_command(zypper.root, "modifyrepo", "--gpgcheck-allow-unsigned-repo", alias)
                return f"{error.cause}. If you trust it unsigned, say so with: {allow}"
            refresh = zypper_command(zypper.root, "refresh", alias)
            return f"{error.cause}. `{refresh}` shows more, and offers a new key. Repair it, or {disable}"
        except CheckError:
            return (
                f"it did not answer in time. If it is only slow, raise this checker's timeout, or {disable}"
            )
        return None

    def _require_base(self) -> None:
        base = base_packages(self._zypper.installed, self._system_id)
        if all(base.isdisjoint(self._zypper.offered(alias)) for alias in self._priorities):
            remedy = "Register the system or renew its subscription, or enable the distribution's repository."
            self.findings.errors.append(no_base_repository(base, self._priorities, remedy))

    def _installable(self) -> list[Pending]:
        listed = queries.listed_updates(self._zypper)
        verb = "dist-upgrade" if self.rolling else "update"
        try:
            self.plan = queries.plan(self._zypper, verb)
        except Failed as error:
            self.findings.errors.append(
                f"zypper {verb} needs a decision, so more may be pending: {error.cause}. "
                f"Make it with: {zypper_command(self._zypper.root, verb)}"
            )
        changes = [change for change in self.plan.changes if self.rolling or change.removes]
        # A plan names a repository by its title, and an older zypper's not at all.
        unnamed = [change for change in changes if not change.repository]
        titles = queries.repository_titles(self._zypper, unnamed) if unnamed else {}
        for change in changes:
            title = change.repository or titles.get((change.name, change.arch, change.offered), "")
            listed[change.name, change.arch] = change._replace(repository=self._aliases.get(title, title))
        return list(listed.values())

    def _add_staying(self, newest: Iterable[Pending]) -> None:
        findings = self.findings
        reached = {update.name: update.offered for update in findings.pending}
        leaving = {*self.plan.dropped, *(name for update in findings.pending for name in update.removes)}
        staying = [
            update
            for update in newest
            if update.name not in leaving
            and (update.name not in reached or evr_key(reached[update.name]) < evr_key(update.offered))
        ]
        self._locks = queries.locks(self._zypper) if staying else []
        other_vendor = set() if all(map(self.locks_on, staying)) else queries.vendor_changes(self._zypper)
        if other_vendor:
            findings.fixes += queries.fixes_for(self._zypper, other_vendor)
        best = min(self._priorities.values())
        for update in staying:
            if self.locks_on(update):
                obstacle = Obstacle.LOCK
            elif update.name in other_vendor:
                obstacle = Obstacle.VENDOR
            elif self._priorities.get(update.repository, best) > best:
                obstacle = Obstacle.PRIORITY
            else:
                obstacle = Obstacle.DEPENDENCIES
            blocked = update._replace(obstacle=obstacle)
            if obstacle is Obstacle.VENDOR:
                offered = update.name in reached or queries.is_offered(self._zypper, update)
                blocked = blocked._replace(still_offered=offered)
            if update.name in reached:
                findings.hidden.append(blocked)
            elif obstacle in (Obstacle.VENDOR, Obstacle.PRIORITY) and not any(
                fix.comes_with(update) for fix in findings.fixes
            ):
                self.elsewhere.append(blocked)
            else:
                findings.pending.append(blocked)
