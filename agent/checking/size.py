"""Keeping a report within what every receiver takes. A larger one would be refused whole."""

from collections.abc import Callable
from functools import partial

from protocol import MAX_BODY_BYTES, CheckerResult, Report, Update
from protocol.report import MAX_NAME, Inventory
from protocol.text import shorten

# The limits of the first receiver, less a little for the run ids that are added on sending.
_MOST_BYTES = MAX_BODY_BYTES - 100
_MOST_CONTAINERS = 110_000
_MOST_VALUES = 700_000 - 2

_SYSTEMS = "deb", "rpm", "pacman", "apk"
_FEW_PLACES = 100

_TOO_LARGE = "the report would be too large"
_TOO_MANY = (
    "There were too many updates for one report, so the least urgent are left out. Add [[ignore]] rules."
)


def within_limits(report: Report) -> Report:
    """Each step takes away a part of what matters least, and says whether it found any."""
    for step in (
        partial(_drop_inventories, of_the_system=False),
        _count_places,
        _drop_advisories,
        _drop_source_packages,
        _drop_ignored,
        partial(_drop_inventories, of_the_system=True),
        _drop_updates,
    ):
        while not _fits(report):
            if not step(report.checkers):
                break
            report.total_updates = sum(len(entry.updates) for entry in report.checkers)
        else:
            break
    return report


def _fits(report: Report) -> bool:
    body = report.model_dump_json(exclude_none=True).encode()
    if not _MOST_CONTAINERS < len(body) <= _MOST_BYTES:
        return len(body) <= _MOST_BYTES
    outside_strings = b"".join(body.replace(b"\\\\", b"").replace(b'\\"', b"").split(b'"')[::2])
    containers = outside_strings.count(b"{") + outside_strings.count(b"[")
    return containers <= _MOST_CONTAINERS and outside_strings.count(b",") <= _MOST_VALUES


def _drop_inventories(entries: list[CheckerResult], *, of_the_system: bool) -> bool:
    """The largest tenth of those of the checker that has most."""

    def candidates(entry: CheckerResult) -> list[Inventory]:
        return [one for one in entry.inventory or () if is_the_systems(one) == of_the_system]

    entry = max(entries, key=lambda entry: sum(map(_bulk, candidates(entry))))
    if not (ranked := sorted(candidates(entry), key=_bulk, reverse=True)):
        return False
    dropped = ranked[: len(ranked) // 10 + 1]
    gone = set(map(id, dropped))
    entry.inventory = [one for one in entry.inventory or () if id(one) not in gone] or None
    lost = {_as_lost(place, one.ecosystem) for one in dropped for place in one.sources or ["the system"]}
    entry.not_inventoried = sorted({*(entry.not_inventoried or ()), *lost})
    left = {place for one in entry.inventory or () for place in one.sources}
    entry.found = [place for place in entry.found or () if place in left] or None
    _note(entry, "inventory left out in part or whole")
    return True


def is_the_systems(inventory: Inventory) -> bool:
    return not inventory.sources and inventory.ecosystem in _SYSTEMS


def _as_lost(place: str, ecosystem: str) -> str:
    why = f" ({ecosystem} packages left out: {_TOO_LARGE})"
    return shorten(place, MAX_NAME - len(why)) + why


def _count_places(entries: list[CheckerResult]) -> bool:
    """Where even the names of the places that are lacking are too many, most become a count."""
    places = max((entry.not_inventoried or [] for entry in entries), key=len)
    if (more := len(places) - _FEW_PLACES) <= 1:
        return False
    places[_FEW_PLACES:] = [f"{more} more (too many to name)"]
    return True


def _bulk(inventory: Inventory) -> int:
    return 1 + len(inventory.packages) + len(",".join(inventory.sources))


def _drop_advisories(entries: list[CheckerResult]) -> bool:
    return _clear(entries, "advisories", lambda update: len(update.advisories or ()), ["advisories"])


def _drop_source_packages(entries: list[CheckerResult]) -> bool:
    fields = ["source_package", "current_source_version", "new_source_version"]
    return _clear(entries, "source packages", lambda u: any(getattr(u, field) for field in fields), fields)


def _clear(
    entries: list[CheckerResult], what: str, weight: Callable[[Update], int], fields: list[str]
) -> bool:
    """From all the updates of the checker that has most."""
    listed = [(entry, [*entry.updates, *(entry.ignored or ())]) for entry in entries]
    entry, updates = max(listed, key=lambda pair: sum(map(weight, pair[1])))
    if not any(map(weight, updates)):
        return False
    for update in updates:
        for field in fields:
            setattr(update, field, None)
    _note(entry, f"{what} left out")
    return True


def _drop_ignored(entries: list[CheckerResult]) -> bool:
    if not (ignored := max((entry.ignored or [] for entry in entries), key=len)):
        return False
    del ignored[len(ignored) * 3 // 4 :]
    return True


def _drop_updates(entries: list[CheckerResult]) -> bool:
    longest = max(entries, key=lambda entry: len(entry.updates))
    if not longest.updates:
        return False
    del longest.updates[len(longest.updates) * 3 // 4 :]
    if _TOO_MANY not in (longest.error or ""):
        longest.error = f"{longest.error or ''}\n{_TOO_MANY}".strip()
    return True


def _note(entry: CheckerResult, what: str) -> None:
    """Right after the headline, where no shortening of the summary reaches it."""
    if (note := f"; {what}: {_TOO_LARGE}") not in entry.summary:
        headline, semicolon, rest = entry.summary.partition("; ")
        entry.summary = headline + note + semicolon + rest
