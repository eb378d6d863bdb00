"""The updates that a report lists, and which of a machine's rows each of them continues."""

from collections import defaultdict
from collections.abc import Callable, Hashable, Iterable
from typing import Any, NamedTuple

from pydantic_core import from_json

from server_stub.fleet.totals.packages import urgency
from server_stub.store.columns import storable


class Pending(NamedTuple):
    """The columns of `UPDATE_TEXTS`, and `ignored`."""

    checker: str
    name: str
    source: str | None
    current_version: str
    new_version: str
    type: str
    priority: str
    phasing: str | None
    url: str | None
    ignored_reason: str | None
    ignored_until: str | None
    ignored: bool

    @property
    def identity(self) -> Hashable:
        return self[:5]


class Listed:
    """An update that is listed twice counts once: as not ignored, and at its more urgent."""

    def __init__(self, body: bytes) -> None:
        checkers = from_json(body)["checkers"]
        self.blind = all(checker.get("error") for checker in checkers)
        self.failed = {storable(checker["name"]) for checker in checkers if checker.get("error")}
        self.updates: dict[Hashable, Pending] = {}
        for key in "updates", "ignored":
            for checker in checkers:
                self._take(storable(checker["name"]), checker.pop(key, []), ignored=key == "ignored")

    def could_see(self, checker: str) -> bool:
        """A checker that is left out has been switched off, unless nothing could be checked at all."""
        return not self.blind and checker not in self.failed

    def _take(self, checker: str, updates: list[dict[str, Any]], *, ignored: bool) -> None:
        updates.sort(key=lambda update: urgency(update["type"], update["priority"]))
        updates.reverse()
        while updates:  # each is freed as it is taken
            update = updates.pop()
            pending = Pending(
                checker,
                storable(update["name"]),
                _optional(update.get("source") or None),
                storable(update["current_version"]),
                storable(update["new_version"]),
                update["type"],
                update["priority"],
                _optional(update.get("phasing")),
                _optional(update.get("url")),
                _optional(update.get("reason")),
                update.get("until"),
                ignored,
            )
            self.updates.setdefault(pending.identity, pending)


def _optional(text: str | None) -> str | None:
    return text and storable(text)


def _place(update: Pending) -> str | None:
    """A path is where something is installed. Any other source is where its next version comes
    from, and that changes while a package waits: from the security suite to a point release."""
    return update.source if update.source and update.source.startswith("/") else None


# The ways in which a listed update continues a row that it does not equal, the surest first.
_LIKENESSES: tuple[Callable[[Pending], Hashable], ...] = (
    lambda update: (update.checker, update.name, update.source, update.current_version),
    lambda update: (update.checker, update.name, update.source),
    lambda update: (update.checker, update.name, _place(update), update.current_version),
)


def match(before: dict[int, Pending], listed: Iterable[Pending]) -> tuple[dict[int, Pending], list[Pending]]:
    """The updates that continue a row, by its id, and those that are new."""
    continued: dict[int, Pending] = {}
    for likeness in _LIKENESSES:
        free = defaultdict(list)
        for row in sorted(before, reverse=True):  # so that pop() gives the oldest
            if row not in continued:
                free[likeness(before[row])].append(row)
        if not free:
            break
        unmatched = []
        for update in listed:
            if rows := free.get(likeness(update)):
                continued[rows.pop()] = update
            else:
                unmatched.append(update)
        listed = unmatched
    return continued, list(listed)
