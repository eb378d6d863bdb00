"""The commands that install apt's updates, and a line for each kind that they leave."""

from collections.abc import Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass, field

from checkers import unasked
from checkers.apt.native.commands import apt_command
from checkers.apt.native.plan import Outcome, Plan, Simulator
from checkers.toolkit.hints import Script, Unattended, by_name_only, command
from protocol import Update
from protocol.text import some_of

# Its manual prescribes full-upgrade. Its backup client and its keyring also go onto plain Debian.
PROXMOX = frozenset(
    {
        "proxmox-ve",
        "pve-manager",
        "proxmox-backup-server",
        "proxmox-mailgateway",
        "proxmox-datacenter-manager",
    }
)
# Without these, apt marks a package that is named as installed by hand, and never autoremoves it.
_BY_NAME = ("--only-upgrade", "--mark-auto")
_MOST_TRIED = 10


@dataclass
class Situation:
    """What the check has learned that bears on the hint."""

    simulator: Simulator
    options: Sequence[str]
    found: Sequence[Update]
    candidates: Mapping[str, str]
    """Of the pending packages that are not held."""
    downgrades: Collection[str]
    simple: bool
    """All of those are known to upgrade as they are."""
    is_proxmox: bool
    source_failed: bool
    interrupted: bool
    next_release: str | None
    broken: bool = False
    plan: Plan = field(default_factory=Plan)


def hint(updates: Sequence[Update], situation: Situation) -> str | None:
    script = Script()
    if situation.broken:
        script.leave(
            "apt upgrades nothing until its broken packages are mended, which may remove some:",
            apt_command("--fix-broken", "install"),
        )
    elif situation.next_release:
        script.leave(
            f"An upgrade would move this system to {situation.next_release}. Correct its sources or pins, "
            "or follow the release notes."
        )
    else:
        _Hint(script, updates, situation).write()
    return script.text()


class _Hint:
    def __init__(self, script: Script, updates: Sequence[Update], situation: Situation) -> None:
        self._script, self._situation = script, situation
        self._updates = {update.name: update for update in updates}
        self._unasked = {update.name for update in unasked(updates)}
        self._alone, self._unattended = by_name_only(updates), isinstance(updates, Unattended)
        pending = {update.name for update in situation.found if update.name in situation.candidates}
        self._ignored = pending - self._updates.keys() - self._unasked
        # `name/now` asks for the installed version, so that no dependency can drag the package along.
        self._stay = [f"{name}/now" for name in sorted({*self._ignored, *situation.downgrades})]
        self._simple = situation.simple and not self._stay

    def write(self) -> None:
        situation, updates = self._situation, self._updates
        candidates = situation.candidates
        held = {name for name, update in updates.items() if update.phasing == "held"}
        pinned = {name for name, update in updates.items() if update.phasing == "pinned"}
        wanted = updates.keys() & candidates.keys()
        fixes = {name for name in wanted - pinned if self._alone or updates[name].is_security}
        wanted = fixes if self._alone else wanted
        upgrade, outcome = self._choose_upgrade(wanted)
        if self._alone and fixes & outcome.moved:
            upgrade = self._fixes_alone(fixes & outcome.moved, self._unasked & candidates.keys())
            outcome = outcome if self._simple else self._try(upgrade)
        moved = wanted & outcome.moved
        steps, settled = self._try_by_name(fixes - moved)
        if moved & fixes and moved - fixes:  # alone, so that no other package's failure stops them
            steps.insert(0, self._fixes_alone(moved & fixes, moved - fixes))
        self._run([*steps, upgrade] if moved else steps)
        if moved and outcome.removed:
            self._script.leave(f"Proxmox prescribes full-upgrade, which will REMOVE {_all(outcome.removed)}.")
        self._leave_waiting(wanted - moved - settled - pinned)
        self._leave_barred(held, pinned)

    def _choose_upgrade(self, wanted: set[str]) -> tuple[list[str], Outcome]:
        situation = self._situation
        upgrade, full_upgrade = self._upgrade("upgrade"), self._upgrade("full-upgrade")
        plain = Outcome(frozenset(wanted)) if self._simple or not wanted else self._try(upgrade)
        if wanted and (situation.is_proxmox or wanted - plain.moved - situation.plan.deferred.keys()):
            full = self._try(full_upgrade)
            prescribed = situation.is_proxmox and not self._unattended
            if prescribed and full.moved and PROXMOX.isdisjoint(full.removed):
                return full_upgrade if full.removed else [*full_upgrade, "--no-remove"], full
            if full.moved_harmlessly > plain.moved:
                return [*full_upgrade, "--no-remove"], full
        return upgrade, plain

    def _fixes_alone(self, fixes: set[str], others: set[str]) -> list[str]:
        """By name, unless apt would then drag along an update that removes something or cannot install."""
        if self._simple or fixes <= self._try(self._install(fixes)).moved_harmlessly <= fixes | others:
            return [*self._install(fixes), "--no-remove"]
        return ["upgrade", *_BY_NAME, *self._stay, *(f"{name}/now" for name in sorted(others))]

    def _try_by_name(self, fixes: set[str]) -> tuple[list[list[str]], set[str]]:
        """Steps for the fixes that an upgrade leaves but that install when named, and what this settles."""
        steps = []
        settled: set[str] = set()
        by_removal: dict[tuple[str, ...], set[str]] = {}
        for name in sorted(fixes, key=lambda name: (self._updates[name].urgency, name))[:_MOST_TRIED]:
            if name in settled:
                continue
            outcome = self._try(self._install([name]))
            if name in outcome.moved_harmlessly:
                steps.append([*self._install([name]), "--no-remove"])
                settled |= outcome.moved
            elif name in outcome.moved:
                by_removal.setdefault(outcome.removed, set()).add(name)
        for removed, names in by_removal.items():
            self._leave(names - settled, f"would REMOVE {_all(removed)}", self._install(names))
        return steps, settled.union(*by_removal.values())

    def _run(self, steps: list[list[str]]) -> None:
        situation, script = self._situation, self._script
        if not steps:
            return
        if situation.interrupted:
            script.run(command("dpkg", "--configure", "-a"))
        script.run(apt_command("update"))
        for words in steps:
            # A failing source's old list still offers packages, and one failed download stops them all.
            script.run(self._apt([*words, *(["--fix-missing"] if situation.source_failed else [])]))
        for names, why in (self._ignored, "ignored"), (situation.downgrades, "a pin would downgrade it"):
            if names:
                script.leave(f"/now keeps the installed version of {some_of(sorted(names))} ({why}).")

    def _leave_waiting(self, names: set[str]) -> None:
        plan = self._situation.plan
        deferred = names & plan.deferred.keys()
        self._leave(deferred, "phasing has not reached this host", self._install(deferred))
        tied = names - deferred - plan.kept_back if self._stay else set()
        self._leave(
            tied, "tied to a package that is ignored or pinned lower", ["install", *_BY_NAME, *sorted(tied)]
        )
        names = names - deferred - tied
        words = self._upgrade("full-upgrade")
        if names and (full := self._try(words)).removed:
            self._leave(names & full.moved, f"would REMOVE {_all(full.removed)}", words)
            names -= full.moved
        self._leave(names, "apt keeps it back, and this shows why", ["--simulate", *self._install(names)])

    def _leave_barred(self, held: set[str], pinned: set[str]) -> None:
        def install(names: set[str]) -> list[str]:
            return [*self._install(f"{n}={self._updates[n].new_version}" for n in names), "--no-remove"]

        if held:
            self._script.leave(
                self._left_out(held, "held"),
                command("apt-mark", "unhold", *sorted(held)),
                self._apt(install(held)),
            )
        self._leave(pinned, "a pin or APT::Default-Release blocks it", install(pinned))

    def _leave(self, names: set[str], why: str, words: list[str]) -> None:
        if names:
            self._script.leave(self._left_out(names, why), self._apt(words))

    def _left_out(self, names: set[str], why: str) -> str:
        updates = sorted((self._updates[name] for name in names), key=lambda u: (u.urgency, u.name))
        listed = some_of(f"{u.name} (security)" if u.is_security else u.name for u in updates)
        return f"Left out {listed}: {why}."

    def _upgrade(self, action: str) -> list[str]:
        return [action, *_BY_NAME, *self._stay] if self._stay else [action]

    def _install(self, names: Iterable[str]) -> list[str]:
        names = sorted(names)
        named = {name.partition("=")[0] for name in names}
        return ["install", *_BY_NAME, *names, *(s for s in self._stay if s.partition("/")[0] not in named)]

    def _apt(self, words: list[str]) -> str:
        return apt_command(*words, *self._situation.options)

    def _try(self, words: list[str]) -> Outcome:
        return self._situation.simulator.attempt(*words)


def _all(names: Iterable[str]) -> str:
    return ", ".join(names)
