"""Which of the updates are safe to run, in which steps, and why the others are left to the admin."""

import os
from collections import defaultdict
from collections.abc import Iterable, Sequence
from typing import NamedTuple

from checkers import Deadline, unasked
from checkers.npm import peers, semver
from checkers.npm.commands import Commands
from checkers.npm.inventory import claims
from checkers.npm.inventory.tree import Package, above
from checkers.npm.moves import Move
from checkers.npm.registry.catalog import View
from checkers.npm.registry.packument import Release
from checkers.toolkit.deployed import deployed_by
from checkers.toolkit.hints import Script
from checkers.toolkit.owned_files import table
from protocol import Update
from protocol.text import some_of

_WRITTEN = ("package-lock.json", "npm-shrinkwrap.json", "pnpm-lock.yaml", "yarn.lock", "package.json")


class Plan(NamedTuple):
    """Moves that only together install an update."""

    update: Update
    package: Package
    moves: list[Move]

    @property
    def is_security(self) -> bool:
        return self.update.type == "security"


class Hints:
    def __init__(self, deadline: Deadline) -> None:
        self._deadline = deadline
        self._plans: dict[View, list[Plan]] = defaultdict(list)

    def add(self, update: Update, view: View, package: Package, moves: list[Move]) -> None:
        self._plans[view].append(Plan(update, package, moves))

    def command(self, updates: Sequence[Update]) -> str | None:
        script, wanted = Script(), set(map(identity, updates))
        allowed = wanted | set(map(identity, unasked(updates)))
        for view, plans in self._plans.items():
            ignored = {plan.package for plan in plans if identity(plan.update) not in allowed}
            kept = [plan for plan in plans if identity(plan.update) in wanted]
            _Place(view, ignored, script).add(kept, self._deadline)
        return script.text()


def identity(update: Update) -> tuple[str | None, ...]:
    return update.name, update.current_version, update.new_version, update.source


class _Place:
    def __init__(self, view: View, ignored: set[Package], script: Script) -> None:
        self._view, self._tree, self._ignored, self._script = view, view.tree, ignored, script
        self._is_global, self._manager = view.tree.place.is_global, view.tree.manager
        self._commands = Commands(view)
        top = view.tree.place.folder
        folders = [top / "lib"] if self._is_global else [top / workspace for workspace in view.tree.manifests]
        self._link = next(filter(os.path.islink, (folder / "node_modules" for folder in folders)), None)
        self._deployed = None if self._is_global else deployed_by(*(top / name for name in _WRITTEN))
        self._declared = {
            edge.key
            for package in (*view.tree.packages, *view.tree.unchecked)
            for edge in package.dependents
            if edge.is_direct
        }

    def add(self, plans: list[Plan], deadline: Deadline) -> None:
        system = claims.of_the_system(_releases(plans), deadline) if self._is_global else set()
        safe = []
        for plan in plans:
            if reason := self._impossible(plan, system):
                self._leave(plan, reason, [])
            elif reason := self._risk(plan):
                self._leave(plan, reason, plan.moves)
            else:
                safe.append(plan)
        while not self._is_global and (conflict := next(peers.conflicts(_releases(safe)), None)):
            involved = [plan for plan in safe if _releases([plan]).keys() & conflict[:2]]
            safe.remove(plan := min(involved, key=lambda plan: plan.is_security))
            self._leave(plan, str(conflict), [])
        for moves, security in self._steps(safe):
            step = self._commands.step(self._pinned(moves, safe) + self._holds(moves))
            self._script.run(step, security=security)

    def _leave(self, plan: Plan, reason: str, moves: list[Move]) -> None:
        update, lines = plan.update, self._commands.by_hand(self._pinned(moves, [plan])) if moves else []
        if len(lines) == 1 and not plan.is_security:  # the command names it, so many can share a heading
            self._script.leave(f"Not run, as {reason}:", *lines)
        else:
            what = f"{update.name} {update.new_version} for {update.current_version} in {update.source}"
            self._script.leave(f"Not {what}, as {reason}{':' if lines else '.'}", *lines)

    def _impossible(self, plan: Plan, system: set[Package]) -> str | None:
        """Why there is no command for it."""
        if self._manager == "Bun":
            return "the project is updated with Bun"
        if self._link:  # npm would replace the link, and the others would change whatever else uses it
            return f"{self._link} is a link: update the folder that it leads to in the way that made it"
        if not plan.moves:
            return f"it is {plan.update.phasing}" if plan.update.phasing else "nothing needs it: remove it"
        for move in plan.moves:
            edge = move.edge
            if edge.target in system:
                return f"{edge.target.name} belongs to a package of the system: update that one"
            in_yaml = edge.override == () or (self._tree.overrides_in_yaml and not edge.is_direct)
            if in_yaml and (move.leaves_range or not move.is_choice or self._is_shadowed(move)):
                return f"pnpm-workspace.yaml must first set {edge.key} to {move.release.text}"
            if edge.target.is_wrapped and move.leaves_range and not edge.is_direct:
                return f"npm takes no override for {edge.target.name}, which has a shrinkwrap"
            if self._manager == "Yarn 1" and not edge.is_direct and self._has_namesake(move):
                return f"a resolution would also force it on another version of {edge.holder.name}"
        return None

    def _is_shadowed(self, move: Move) -> bool:
        """Given the name of a direct dependency, `pnpm update` leaves the other copies of that package."""
        edge = move.edge
        names = {edge.key, edge.target.name}
        return self._manager == "pnpm" and not edge.is_direct and bool(names & self._declared)

    def _has_namesake(self, move: Move) -> bool:
        edge = move.edge
        return any(
            other.key == edge.key and other.target.version != edge.target.version
            for package in self._tree.packages
            if package.name == edge.holder.name
            for other in package.needs
        )

    def _risk(self, plan: Plan) -> str | None:
        """Why the admin must decide."""
        if self._deployed:
            return f"{self._deployed}, so make the change in the source and deploy it"
        if self._tree.unsaved:
            return f"npm would remove {some_of(self._tree.unsaved, 3)}, which no package.json asks for"
        scripts = (table(manifest, "scripts") for manifest in self._tree.manifests.values())
        if self._manager == "pnpm" and self._tree.omits_dev and any("prepare" in each for each in scripts):
            return "pnpm would run the prepare script without the dev packages"
        for move in plan.moves:
            package, release = move.edge.target, move.release
            if engine := release.unmet_engine(self._view.config.policy(package.name)):
                return f"it needs {engine}"
            if swept := sorted({each.name for each in self._ignored if self._sweeps(move, each)}):
                return f"it would move the ignored {some_of(swept, 3)}"
            if self._is_global and package.is_direct:
                if names := claims.foreign_programs(self._tree.place.folder, package, release.programs):
                    return f"{package.name} would take over the command {some_of(names, 3)}"
                if not (plan.is_security or semver.same_line(package.version, release.version)):
                    return "it is a new major version"
            if not plan.is_security and (move.leaves_range or self._stays_pinned(move)):
                return "it changes the declared range"
        return None

    def _sweeps(self, move: Move, ignored: Package) -> bool:
        package = move.edge.target
        if package is ignored:
            return move.changes_version and (move.edge.is_direct or not ignored.is_direct)
        if self._is_global:
            return package in above(ignored)  # all inside it is chosen anew
        return self._manager == "Yarn" and package.name == ignored.name and not move.leaves_range

    def _stays_pinned(self, move: Move) -> bool:
        """Yarn chooses anew whenever a range changes, so there a pin cannot be taken off again."""
        return not move.is_choice and (
            self._manager == "Yarn" or (self._manager == "Yarn 1" and move.edge.is_direct)
        )

    def _steps(self, plans: list[Plan]) -> Iterable[tuple[list[Move], bool]]:
        """Each change of a range is a step, with the peers that need it. All within range follow in two."""
        moved = _releases(plans)
        group = {package.name: package.name for package in moved}
        for package, release in () if self._is_global else moved.items():
            for conflict in peers.conflicts({package: release}):
                joined = {group.get(conflict.holder.name), group.get(conflict.peer.name)}
                group = {name: package.name if lead in joined else lead for name, lead in group.items()}
        urgent = {group[package.name] for package in _releases(p for p in plans if p.is_security)}
        moves = _highest(plans)
        alone = {group[move.edge.target.name] for move in moves if move.leaves_range or self._is_global}
        steps: dict[tuple[bool, bool, str], list[Move]] = defaultdict(list)
        for move in moves:
            lead = group[move.edge.target.name]
            own = move.edge.key if self._is_global else lead
            steps[lead not in urgent, lead not in alone, own if lead in alone else ""].append(move)
        return [(steps[key], not key[0]) for key in sorted(steps)]

    def _pinned(self, moves: list[Move], plans: list[Plan]) -> list[Move]:
        """The step's moves, with a pin wherever updating by name would do too little or too much."""
        moved = _releases(plans)
        names = {each.name for each in self._ignored}
        names |= {move.edge.target.name for move in moves if self._needs_pin(move, moved)}
        pinned = []
        for move in moves:
            edge = move.edge
            if self._stays_pinned(move):
                pinned.append(move._replace(range=move.release.text))
            elif self._manager == "Yarn 1" and not move.leaves_range:
                # `yarn upgrade` skips workspaces and indirect packages. Equal ranges share one lock entry.
                alike = (
                    each for each in edge.target.dependents if each.range == edge.range and not each.is_peer
                )
                pinned += [
                    move._replace(edge=each, is_choice=False) for each in dict.fromkeys([edge, *alike])
                ]
            elif self._manager != "Yarn" and (
                move.release.version < edge.target.version  # what is installed would still do
                or ((edge.target.name in names or self._is_shadowed(move)) and not move.leaves_range)
            ):
                pinned.append(move._replace(is_choice=False))
            else:
                pinned.append(move)
        return pinned

    def _needs_pin(self, move: Move, moved: dict[Package, Release]) -> bool:
        """`npm update` parts no copy that two packages share, and would undo the pin of another copy."""
        package, version = move.edge.target, move.release.version
        if move.leaves_range or not move.is_choice:
            return not move.leaves_range
        return (self._manager == "npm" and move.edge.is_direct) and any(
            not semver.satisfies(version, edge.range) or edge.holder in moved
            for edge in package.dependents
            if edge != move.edge
        )

    def _holds(self, moves: list[Move]) -> list[Move]:
        """An ignored dependency would be lifted with a moving package that needs it or has its name."""
        moving = {move.edge.target for move in moves}
        names = {package.name for package in moving}
        return [
            Move(edge, Release(each.version, each.text), edge.range, is_choice=False)
            for each in (self._ignored if self._manager in ("npm", "pnpm") and not self._is_global else ())
            if moving.intersection(above(each)) or (each.name in names and each not in moving)
            for edge in each.dependents
            if edge.is_direct and edge.override != ()
        ]


def _highest(plans: Iterable[Plan]) -> list[Move]:
    """One move for each dependency."""
    moves = sorted((move for plan in plans for move in plan.moves), key=lambda move: move.release.version)
    return list({(move.edge.holder, move.edge.key): move for move in moves}.values())


def _releases(plans: Iterable[Plan]) -> dict[Package, Release]:
    moves = sorted(_highest(plans), key=lambda move: move.release.version)
    return {move.edge.target: move.release for move in moves}
