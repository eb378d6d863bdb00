"""The commands that install a site's updates: WP-CLI's, or Composer's for what Composer installed."""

import os
import shutil
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cache
from pathlib import Path

from checkers import CheckError
from checkers.toolkit.deployed import deployed_by
from checkers.toolkit.hints import Script, command
from checkers.wordpress.composer import Project, projects_above
from checkers.wordpress.inventory.site import Site, owners
from checkers.wordpress.inventory.site_files import real_path
from protocol import Update
from protocol.text import some_of


@dataclass(frozen=True)
class Step:
    site: Site
    update: Update
    target: str
    """Its name to WP-CLI, which need not be the slug."""
    folder: Path
    needs_php: str = ""
    """A PHP version that the site is not known to have."""
    branch_fix: str = ""
    """A release of an insecure core's own branch that is not insecure."""
    obstacle: str = ""


def hint(steps: Sequence[Step], updates: Sequence[Update]) -> str | None:
    wanted = {id(update) for update in updates}
    by_site: dict[Site, list[Step]] = defaultdict(list)
    for step in steps:
        if id(step.update) in wanted:
            by_site[step.site].append(step)
    script = Script()
    for site, own in by_site.items():
        _SiteHint(script, site).add(own)
    return script.text()


def _deployed(step: Step, project: Project | None) -> str:
    """Why the files that the update would change are not ours to change."""
    if project:
        changed = [project.folder / "composer.lock", project.folder / "composer.json"]
    else:
        changed = [step.folder / "wp-includes" if step.update.type == "core" else step.folder]
    return f"Make the change in the source and deploy it, as {why}." if (why := deployed_by(*changed)) else ""


class _SiteHint:
    def __init__(self, script: Script, site: Site) -> None:
        self._script, self._site = script, site
        self._uid = next(iter(owners(site)), 0)
        self._projects_above = cache(projects_above)
        self._batches: dict[tuple[bool, tuple[str, ...], int], list[str]] = defaultdict(list)

    def add(self, steps: list[Step]) -> None:
        for step in steps:
            about = f"{step.update.name} in {self._site.path}"
            if step.needs_php and not step.obstacle:
                self._script.leave(f"First see that PHP {step.needs_php} or newer serves {about}.")
            try:
                installer, obstacle = self._installer(step), step.obstacle
            except CheckError as error:
                installer, obstacle = None, str(error)
            obstacle = obstacle or _deployed(step, installer[0] if installer else None)
            if obstacle := obstacle or ("" if installer else self._unfit_for_wp_cli(step)):
                self._script.leave(f"Left out: {about}. {obstacle}")
            elif installer:
                self._by_composer(step, *installer, about)
            elif step.update.type == "core":
                self._core(step)
            else:
                start = self._wp(step.update.type, "update")
                self._batches[step.update.is_security, start, self._uid].append(step.target)
        for (security, words, uid), names in self._batches.items():
            self._run(security, uid, [*words, *names])

    def _installer(self, step: Step) -> tuple[Project, str] | None:
        """The project may lie above the core, or only above the content."""
        core = step.update.type == "core"
        for start in (self._site.core, *([] if core else [step.folder.parent])):
            for project in self._projects_above(start):
                if package := project.package_at(step.folder, core=core):
                    return project, package
        return None

    def _unfit_for_wp_cli(self, step: Step) -> str:
        if step.update.type == "core":
            # Root's core beside a user's plugins has no safe command: WP-CLI would run those as root.
            try:
                if step.folder.stat().st_uid == self._uid:
                    return ""
            except OSError as error:
                return f"{error.strerror}."
            return "Its core and its other code have different owners. Give the site to one user."
        if os.path.islink(step.folder):
            return "WP-CLI would replace a link. Update it where it comes from."
        unsafe = step.target.startswith("-") or not step.target.isprintable()
        return "Its name is not safe on a command line." if unsafe else ""

    def _core(self, step: Step) -> None:
        # The fix of its own branch first, which needs no newer PHP.
        for version in filter(None, (step.branch_fix, step.update.new_version)):
            # Many languages have no build of their own. Their translations lie apart, and stay.
            install = self._wp("core", "update", f"--version={version}", "--locale=en_US")
            migrate = self._wp("core", "update-db", *(["--network"] if self._site.multisite else []))
            self._run(step.update.is_security, self._uid, install, migrate)

    def _by_composer(self, step: Step, project: Project, package: str, about: str) -> None:
        new, security = step.update.new_version, step.update.is_security
        uid = project.uid or self._uid  # Composer runs the scripts that the file's owner wrote
        free = [v for v in (new, step.branch_fix) if v and not project.held_by(package, v)]
        reachable = [version for version in free if project.allows(package, version)]
        if reachable:
            self._batches[security, project.update(), uid].append(package)
        elif security and free:
            reachable = free[-1:]
            self._run(security, uid, project.require(package, reachable[0]))
        if holders := project.held_by(package, new):
            self._script.leave(f"Left out: {new} of {about}. First update what pins it: {some_of(holders)}.")
        elif new not in reachable:
            reason = f"Left out: {new} of {about}, which is beyond the range in composer.json."
            self._script.leave(reason, command(*project.require(package, new), user=uid))

    def _run(self, security: bool, uid: int, *commands: Sequence[str]) -> None:
        lines = [command(*words, user=uid) for words in commands]
        if shutil.which(tool := commands[0][0]):
            self._script.run(*lines, security=security)
        elif tool == "wp":
            self._script.leave("Update in wp-admin, or install WP-CLI and run:", *lines)
        else:
            self._script.leave("Install Composer and run:", *lines)

    def _wp(self, *arguments: str) -> tuple[str, ...]:
        # By its real path, so that nobody can swap a link between now and the paste.
        options = [f"--path={real_path(self._site.core)}"]
        options += [f"--url={self._site.host}"] if self._site.host else []
        options += [] if self._uid else ["--allow-root"]
        return "wp", *options, *arguments
