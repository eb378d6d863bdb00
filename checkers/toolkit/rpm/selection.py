"""What a hint of dnf or zypper installs, what it leaves, and what goes away with it."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass

from checkers.toolkit.hints import Script, Unattended, by_name_only, unasked
from checkers.toolkit.rpm.findings import Obstacle, Pending
from protocol import Update


@dataclass
class Selection:
    wanted: list[Pending]
    security: list[Pending]
    ignored: dict[str, Pending]
    """By label, those that a full upgrade would install although an ignore rule took them out."""
    alone: bool
    """A full upgrade could install what was not asked for."""
    unattended: bool

    @classmethod
    def of(cls, updates: Sequence[Update], listed: dict[str, Pending]) -> "Selection":
        kept = {update.name: update for update in updates if update.name in listed}
        allowed = {*kept, *(update.name for update in unasked(updates))}
        return cls(
            [listed[label] for label in kept],
            [listed[label] for label, update in kept.items() if update.is_security],
            {label: update for label, update in listed.items() if label not in allowed and update.moves},
            by_name_only(updates),
            isinstance(updates, Unattended),
        )

    @property
    def moving(self) -> list[Pending]:
        return [update for update in self.wanted if update.moves and not (self.unattended and update.removes)]

    @property
    def first(self) -> list[Pending]:
        """The security updates, where there are others whose failure must not cost them."""
        free = [update for update in self.security if not update.obstacle]
        return free if len(free) < len(self.moving) and not self.unattended else []

    def blocked(self, more: Iterable[Pending] = ()) -> dict[Obstacle, list[Pending]]:
        groups: dict[Obstacle, list[Pending]] = {}
        for update in (*self.wanted, *more):
            if update.obstacle:
                groups.setdefault(update.obstacle, []).append(update)
        return groups

    def leave_removals(self, script: Script, install: Callable[[str], str]) -> None:
        for update in self.wanted:
            if self.unattended and update.moves and update.removes:
                reason = f"Left out {update.name}: would REMOVE {', '.join(update.removes)}."
                script.leave(reason, install(update.name))

    def explain(self, script: Script) -> None:
        """Say what a full upgrade does beside raising versions."""
        for update in self.moving:
            if update.removes:
                script.leave(f"Removes {', '.join(update.removes)}, which {update.name} replaces.")
        if self.ignored:
            script.leave(f"Ignored, so left out with any update that needs them: {', '.join(self.ignored)}")
