"""The updates as the table's rows: one for each source package, and those that matter most first."""

import re
from collections.abc import Iterable
from typing import NamedTuple

from protocol import CheckerResult, Update

PACKAGE_MANAGERS = "apt", "dnf", "zypper", "pacman"
_CRITICAL = 4
_EXPOSURE = {"listening": 6, "running": 2, None: 0}
_EXPOSURE_UNKNOWN = 3
_FIRST_PACKAGE = re.compile(r"(\S+) \d[^\s,]*(, )?")


class Row(NamedTuple):
    update: Update
    checker: str
    packages: int
    weight: int
    """Zero where nothing sets it apart from the rest of its kind."""

    @property
    def rank(self) -> tuple[object, ...]:
        update = self.update
        among_equals = bool(update.automatic), -len(_users(update)), update.name
        return not update.is_security, -self.weight, update.urgency, *among_equals


def rows_of(entries: Iterable[CheckerResult], *, merge: bool) -> list[Row]:
    rows = []
    for entry in entries:
        tells_exposure = entry.name in PACKAGE_MANAGERS or any(update.exposure for update in entry.updates)
        for group in _by_source_package(entry.updates) if merge else ([one] for one in entry.updates):
            update = group[0] if len(group) == 1 else _merged(group)
            rows.append(Row(update, entry.name, len(group), _weight(update, tells_exposure)))
    return sorted(rows, key=lambda row: row.rank)


def _weight(update: Update, tells_exposure: bool) -> int:
    weight = _CRITICAL * (update.priority == "critical") + _EXPOSURE[update.exposure]
    # A flawed WordPress plugin never has an exposure, and must not sink below every loaded library.
    if not tells_exposure and update.is_security and update.priority in ("critical", "high"):
        weight += _EXPOSURE_UNKNOWN
    return weight


def _by_source_package(updates: list[Update]) -> Iterable[list[Update]]:
    """What is held, deferred or no security fix stays apart from the rest of its source package."""
    sources = {update.source_package for update in updates}
    groups: dict[object, list[Update]] = {}
    for update in sorted(updates, key=lambda update: update.urgency):
        source = update.source_package or update.name
        key = source, update.phasing, update.source, update.is_security
        groups.setdefault(key if source in sources else id(update), []).append(update)
    return groups.values()


def _merged(group: list[Update]) -> Update:
    name = group[0].source_package or group[0].name
    main = next((update for update in group if update.name == name), group[0])
    old, new = (
        main.current_source_version or main.current_version,
        main.new_source_version or main.new_version,
    )
    rebuilt = old == new
    fields = {
        "name": name,
        "current_version": main.current_version if rebuilt else old,
        "new_version": main.new_version if rebuilt else new,
        "advisories": sorted({id for update in group for id in update.advisories or ()}),
        "exposure": max((update.exposure for update in group), key=lambda one: _EXPOSURE[one]),
        "used_by": sorted({user for update in group for user in update.used_by or ()}),
        "automatic": all(update.automatic for update in group),
    }
    return group[0].model_copy(update=fields)


def _users(update: Update) -> list[str]:
    """Where some face the network, only those."""
    users = update.used_by or []
    return [user for user in users if " (:" in user] or users


def exposure_in_words(update: Update, most: int) -> str | None:
    """`loaded by nginx (:443) and sshd (:22)`."""
    if not update.exposure:
        return None
    if not (users := _users(update)):
        return "faces the network" if update.exposure == "listening" else "running now"
    *first, last = users if len(users) <= most else [*users[:most], "more"]
    verb = "used" if update.type == "image" else "loaded"
    return f"{verb} by {' and '.join(filter(None, (', '.join(first), last)))}"


def restart_in_words(update: Update) -> str | None:
    """`needs restart, still runs the old libc6`. None for an update that is yet to be installed."""
    if update.phasing not in ("needs restart", "needs reboot"):
        return None
    old = update.current_version
    # A process has files for its old version, and their packages, security fixes first, for its new one.
    if package := _FIRST_PACKAGE.match(update.new_version):
        old = f"the old {package[1]}{' and more' if package[2] else ''}"
    elif old in (None, "running"):
        old = "the old version"
    return f"{update.phasing}, still runs {old}"
