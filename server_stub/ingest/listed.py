"""The updates that a report lists, and which of a machine's rows each of them continues."""

from collections import defaultdict
from collections.abc import Callable, Hashable
from typing import Any, NamedTuple

from pydantic_core import from_json

from protocol.report import System
from server_stub.feeds.releases import release_of
from server_stub.fleet.totals.packages import urgency
from server_stub.store.columns import storable
from server_stub.vulnerabilities.facts import Facts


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
    source_package: str | None
    fix_facts: str | None
    ignored: bool

    @property
    def identity(self) -> int:
        """A third of the size of the fields' own tuple."""
        return hash(self[:5])


class Listed:
    """An update that is listed twice counts once: as not ignored, and at its more urgent."""

    def __init__(self, body: bytes) -> None:
        report = from_json(body)
        checkers = report["checkers"]
        self._containers = {
            (storable(checker["name"]), source): int(inventory["packages"])
            for checker in checkers
            for inventory in checker.pop("inventory", ())
            if "system" in inventory
            for source in inventory["sources"]
        }
        self.blind = all(checker.get("error") for checker in checkers)
        self.failed = {storable(checker["name"]) for checker in checkers if checker.get("error")}
        self.updates: dict[int, Pending] = {}
        for key in "updates", "ignored":
            for checker in checkers:
                if updates := checker.pop(key, None):
                    system = checker.get("system") or report.get("system")
                    self._take(
                        storable(checker["name"]),
                        system and System(**system),
                        updates,
                        ignored=key == "ignored",
                    )

    def could_see(self, checker: str) -> bool:
        """A checker that is left out has been switched off, unless nothing could be checked at all."""
        return not self.blind and checker not in self.failed

    def _take(
        self, checker: str, system: System | None, updates: list[dict[str, Any]], *, ignored: bool
    ) -> None:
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
                _optional(update.get("source_package") or None),
                self._facts(checker, system, update),
                ignored,
            )
            self.updates.setdefault(pending.identity, pending)

    def _facts(self, checker: str, system: System | None, update: dict[str, Any]) -> str | None:
        """None where no feed can say anything of it."""
        if update["type"] == "image":
            inventory = self._containers.get((checker, update["name"]))
            return None if inventory is None else Facts(inventory=inventory).as_text()
        release = release_of(update["ecosystem"], system) if "ecosystem" in update else None
        if not (release or update.get("advisories")):
            return None
        current = update.get("current_source_version") or update["current_version"]
        new = update.get("new_source_version") or update["new_version"]
        return Facts(release, current, new, update.get("advisories", ())).as_text()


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


def match(before: dict[int, Pending], listed: list[Pending]) -> dict[int, Pending]:
    """The updates that continue a row, by its id."""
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
    return continued
