"""What a checker is given, and what it gives back."""

import time
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from datetime import timedelta
from pathlib import Path
from typing import ClassVar, NamedTuple

from checkers.settings import Settings
from protocol.inventory import Ecosystem, Package, as_lines
from protocol.report import (
    MAX_ADVISORY,
    MAX_NAME,
    MAX_PHASING,
    MAX_URL,
    MAX_USED_BY,
    MAX_VERSION,
    AutomaticUpdates,
    Inventory,
    Priority,
    System,
    Update,
    UpdateType,
)
from protocol.text import printable, redact, shorten

MALFORMED_INVENTORY = "its inventory is malformed and left out, so tell the checker's author"

_LIMITS = {
    "name": MAX_NAME,
    "current_version": MAX_VERSION,
    "new_version": MAX_VERSION,
    "source": MAX_NAME,
    "phasing": MAX_PHASING,
    "url": MAX_URL,
    "source_package": MAX_NAME,
    "current_source_version": MAX_VERSION,
    "new_source_version": MAX_VERSION,
}


class CheckError(Exception):
    """A failure whose message is meant for the admin: the place, the cause and the remedy."""


class Applies(NamedTuple):
    """Whether a host has anything for a checker, and why, as `agent checkers` shows it."""

    value: bool
    reason: str


class Deadline:
    """The time that a check has left."""

    def __init__(self, length: timedelta) -> None:
        self.length = length
        self._end = time.monotonic() + length.total_seconds()

    @property
    def remaining(self) -> float:
        """Seconds, never negative."""
        return max(self._end - time.monotonic(), 0.0)

    def part(self, share: float, *, at_most: float = float("inf")) -> "Deadline":
        """An earlier deadline, for a step that must leave time for the steps after it."""
        return Deadline(timedelta(seconds=min(self.remaining * share, at_most)))


class Found(NamedTuple):
    """What the search for projects has for one checker."""

    projects: Sequence[Path] = ()
    unseen: Sequence[str] = ()
    """Where there may be more, each as `place (why)`."""


@dataclass(frozen=True)
class Context:
    """What a run gives to one checker."""

    deadline: Deadline
    cache_root: Path
    inventory: bool = True
    """Whether the report takes an inventory. Without, a checker may spare itself the work."""
    found: Callable[[], Found] = Found
    """For a `ProjectChecker`. The first call may wait for the search."""
    check_found: bool = False

    def cache_dir(self) -> Path:
        """The one folder that this checker may write to. No other run uses it at the same time."""
        try:
            self.cache_root.mkdir(parents=True, exist_ok=True)
        except OSError as error:
            raise CheckError(
                f"Cannot make the cache folder {self.cache_root}: {error.strerror}. "
                "Set UPDATE_AGENT_CACHE_DIR to a folder that this user can write to."
            ) from error
        return self.cache_root


@dataclass
class Result:
    """What a check found. The agent writes the summary from it."""

    updates: list[Update] = field(default_factory=list)
    errors: list[str] = field(default_factory=list)
    """What failed or was seen only in part, each with its cause and remedy."""
    not_checked: list[str] = field(default_factory=list)
    """What by its nature cannot be checked, each as `name (why)`."""
    notes: list[str] = field(default_factory=list)
    """Short phrases for the summary, such as `3 sites`. Keep them the same from run to run."""
    headline: str | None = None
    """Opens the summary in place of the count of updates."""
    system: System | None = None
    """Of the root that was checked, if that is not the machine's own."""
    inventory: list[Inventory] | None = None
    """All that is installed; see `add_inventory`. Set it to `[]` to say that nothing is."""
    not_inventoried: list[str] = field(default_factory=list)
    """The places that `inventory` lacks although no error says so, each as `name (why)`."""
    found: list[str] = field(default_factory=list)
    """The sources of `inventory` that a search came upon, and that were not checked for updates."""
    automatic_updates: AutomaticUpdates | None = None
    """The state of what installs these updates by itself. Set each update's `automatic` with it."""

    def add(
        self,
        name: str,
        current_version: str,
        new_version: str,
        *,
        type: UpdateType = "regular",
        priority: Priority = "normal",
        source: str | None = None,
        phasing: str | None = None,
        url: str | None = None,
        ecosystem: Ecosystem | None = None,
        source_package: str | None = None,
        current_source_version: str | None = None,
        new_source_version: str | None = None,
        advisories: Iterable[str] = (),
    ) -> Update:
        """List an update. A value that is too long for a report is shortened visibly."""
        update = fitted_update(
            {
                "name": name,
                "current_version": current_version,
                "new_version": new_version,
                "type": type,
                "priority": priority,
                "source": source or None,
                "phasing": phasing or None,
                "url": url or None,
                "ecosystem": ecosystem,
                "source_package": _unless(name, source_package),
                "current_source_version": _unless(current_version, current_source_version),
                "new_source_version": _unless(new_version, new_source_version),
                "advisories": advisories if isinstance(advisories, str) else list(advisories),
            }
        )
        self.updates.append(update)
        return update

    def add_inventory(
        self,
        ecosystem: Ecosystem,
        packages: Iterable[Package],
        *,
        source: str | None = None,
        system: System | None = None,
    ) -> None:
        """List all that is installed in one place. Places with the same content share an entry."""
        lines = as_lines(packages)
        self.inventory = self.inventory or []
        sources = [fitted_text(source, MAX_NAME)] if source else []
        for known in self.inventory:
            if (
                sources
                and known.sources
                and (known.ecosystem, known.system, known.packages) == (ecosystem, system, lines)
            ):
                known.sources = sorted({*known.sources, *sources})
                return
        self.inventory.append(Inventory(ecosystem=ecosystem, sources=sources, system=system, packages=lines))


def _unless(same: str, text: str | None) -> str | None:
    return text if text and text != same else None


def fitted_text(text: str, limit: int) -> str:
    return shorten(printable(redact(text)), limit)


def fitted_update(fields: Mapping[str, object]) -> Update:
    """An update whose texts are printable, free of logins, and within the contract's lengths."""
    fitted = dict(fields)
    for key, limit in _LIMITS.items():
        if isinstance(text := fields.get(key), str):
            fitted[key] = fitted_text(text, limit)
    if isinstance(ids := fields.get("advisories"), str):
        ids = [ids]
    if isinstance(ids, list | tuple | set | frozenset):
        fitted["advisories"] = sorted({fitted_text(str(id), MAX_ADVISORY) for id in ids if id}) or None
    if isinstance(users := fields.get("used_by"), list | tuple):
        fitted["used_by"] = [fitted_text(str(user), MAX_NAME) for user in users[:MAX_USED_BY]] or None
    if isinstance(name := fitted.get("name"), str) and name.isspace():
        fitted["name"] = ""  # and so refused here, not with the whole report
    return Update.model_validate(fitted)


class Checker(ABC):
    """One source of updates. The first line of a subclass's docstring describes it to users.

    To take settings, annotate `settings` in the subclass with your own subclass of `Settings`.
    Each checker runs in a process of its own, which is killed soon after `context.deadline`.
    Its module is imported on every run, so import anything heavy inside `check`.
    """

    name: ClassVar[str]
    supplementary: ClassVar[bool] = False
    """True for one that says nothing of installed software, so that it cannot make a host green alone."""
    preload: ClassVar[Sequence[str]] = ()
    """Slow modules that `check` imports. One that several checkers name is imported once for all."""
    settings: Settings

    def __init__(self, settings: Settings, context: Context) -> None:
        self.settings = settings
        self.context = context

    def applies(self) -> Applies:
        """A quick look, with no network. Say yes to what is there but unreadable, and let `check` explain."""
        return Applies(True, "applies to every host")

    @abstractmethod
    def check(self) -> Result:
        """Raise `CheckError` when nothing could be seen; otherwise put failures in `Result.errors`."""

    def hint(self, updates: Sequence[Update]) -> str | None:
        """The shell command that installs `updates`: those of `check` that no ignore rule took out."""
        return None
