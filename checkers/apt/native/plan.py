"""Which updates `apt upgrade` would leave, and why, from apt's own plans.

Whether phasing defers an update depends on a draw that only libapt can repeat, and older
python-apt has no call for it. So what moves only when phasing is turned off is deferred.
"""

import re
from collections.abc import Mapping
from typing import NamedTuple

from checkers import CheckError
from checkers.apt.native.commands import Commands, apt_command, complaint
from checkers.apt.native.host import HINT_OPTIONS
from checkers.apt.native.records import records_by_version

# Each of the first two keeps apt from installing. --simulate would too, but goes on to act out
# every step of dpkg, which takes three times as long as the plan.
_PLAN_ONLY = {
    "APT::Get::Print-URIs": "true",
    "APT::Get::Assume-No": "true",
    "APT::Get::Assume-Yes": "false",
    "APT::Get::Simulate": "false",
    "APT::Get::Remove": "true",
    "APT::Get::Show-Upgraded": "true",
    "APT::Get::Show-Versions": "false",
    "APT::Output-Version": "0",
}
_TOTALS = re.compile(r"^\d+ upgraded, \d+ newly installed", re.M)


class Broken(CheckError):
    """The installed packages do not satisfy each other, so apt upgrades nothing."""


class Outcome(NamedTuple):
    moved: frozenset[str] = frozenset()
    removed: tuple[str, ...] = ()

    @property
    def moved_harmlessly(self) -> frozenset[str]:
        return frozenset() if self.removed else self.moved


class Simulator:
    """Runs `apt`, as the hint does: apt-get has other defaults, and from 3.1 another solver."""

    def __init__(self, commands: Commands) -> None:
        self.commands = commands
        self._known: dict[tuple[str, ...], Outcome] = {}

    def attempt(self, *words: str) -> Outcome:
        """Nothing moves where apt refuses, as it may a full upgrade even on a sound system."""
        try:
            return self.outcome(*words)
        except CheckError:
            self._known[words] = Outcome()
            return Outcome()

    def outcome(self, *words: str) -> Outcome:
        if words not in self._known:
            self._known[words] = self._plan(words)
        return self._known[words]

    def _plan(self, words: tuple[str, ...]) -> Outcome:
        output = self.commands.run("apt", *words, options={**HINT_OPTIONS, **_PLAN_ONLY})
        if _TOTALS.search(output.stdout):  # its exit status also tells of the "no"
            moved = _listed(output.stdout, "upgraded") | _listed(output.stdout, "DOWNGRADED")
            return Outcome(moved, tuple(sorted(_listed(output.stdout, "REMOVED"))))
        if "--fix-broken" in output.stdout + output.stderr:
            raise Broken(
                f"Installed packages are broken: {complaint(output)}. "
                f"Run `{apt_command('--fix-broken', 'install')}`."
            )
        raise CheckError(
            f"apt cannot plan the upgrade: {complaint(output)}. "
            f"Run `{apt_command('--simulate', *words)}` to see why."
        )


def _listed(plan: str, fate: str) -> frozenset[str]:
    section = re.search(rf"^The following packages will be {fate}:\n((?: .*\n)*)", plan, re.M)
    return frozenset(section[1].replace("*", "").split() if section else ())  # * marks a purge


class Plan(NamedTuple):
    deferred: Mapping[str, int | None] = {}
    """Each with its phasing percentage, or with none where it only waits for another."""
    kept_back: frozenset[str] = frozenset()


def make_plan(simulator: Simulator, candidates: Mapping[str, str]) -> Plan:
    """For the pending packages that are not held."""
    left = frozenset(candidates) - simulator.outcome("upgrade").moved
    phased = _percentages(simulator.commands, {name: candidates[name] for name in left})
    if not phased:
        return Plan(kept_back=left)
    unphased = simulator.attempt("upgrade", "-oAPT::Get::Always-Include-Phased-Updates=true")
    deferred = {name: phased.get(name) for name in left & unphased.moved}
    return Plan(deferred, left.difference(deferred))


def _percentages(commands: Commands, candidates: Mapping[str, str]) -> dict[str, int]:
    """Of those candidates that are still being phased in."""
    shown = records_by_version(commands, {f"{name}={version}" for name, version in candidates.items()})
    shares = {key: fields.get("Phased-Update-Percentage", "").strip() for key, fields in shown.items()}
    return {key.partition("=")[0]: int(n) for key, n in shares.items() if n.isdecimal() and int(n) < 100}
