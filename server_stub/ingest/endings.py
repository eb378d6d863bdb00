"""How an update that is no longer listed has ended. An inventory's proof outlasts a failed check."""

from collections import defaultdict
from collections.abc import Sequence
from datetime import datetime
from functools import cmp_to_key, partial
from typing import NamedTuple

from sqlalchemy import Connection, bindparam, literal, select

from protocol import Report
from protocol.inventory import Package
from server_stub.ecosystems import compare_versions
from server_stub.fleet.findings import IS_FOUND, OPEN, Ending
from server_stub.fleet.installed import INSTALLED, folder_of
from server_stub.ingest.places import Places
from server_stub.ingest.updates import Listed
from server_stub.store.columns import AnyText, Time, storable
from server_stub.store.tables import findings, packages, places

_WITH_UPDATES = ("system", "project")  # a container's or a process's update is not that of a package
_END_FOUND = findings.update().where(findings.c.machine_id == bindparam("machine"), OPEN, IS_FOUND)
_END_FOUND = _END_FOUND.values(resolved_at=bindparam("now", type_=Time), ending="not_watched")
_WATCHING = bindparam("watching", expanding=True, type_=AnyText)
_IN_A_PROCESS = (findings.c.kind == "restart") & (findings.c.place != "")
_END_UNWATCHED = _END_FOUND.where(
    findings.c.checker.not_in(_WATCHING) | (_IN_A_PROCESS & literal("restart").not_in(_WATCHING))
)


class End(NamedTuple):
    ending: Ending | None
    """None while it may still be pending."""
    installed: Package | None = None
    """The newer version that is there now."""
    release: str | None = None


class Checks:
    """What a report's checkers could see."""

    def __init__(self, report: Report) -> None:
        self.present = {storable(result.name) for result in report.checkers}
        looked = [one for one in report.checkers if one.inventory is not None]
        self.looked = {storable(one.name) for one in looked}
        self._saw_all = {storable(one.name) for one in looked if not one.not_inventoried}
        self.unread = {
            (storable(one.name), storable(place).partition(" (")[0])
            for one in looked
            for place in one.not_inventoried or ()
        }
        self.failed = {storable(result.name) for result in report.checkers if result.error}
        self.blind = all(result.error for result in report.checkers)

    def missed(self, checker: str) -> bool:
        """One that is left out has been switched off, unless nothing could be checked at all."""
        return self.blind or checker in self.failed

    def would_list(self, checker: str, folder: str) -> bool:
        """Whether its inventory would have this place, if it were still watched."""
        is_unnamed = checker in self.looked and (checker, folder) not in self.unread
        return is_unnamed if folder else checker in self._saw_all


class Endings:
    """Make it while the database still has the machine's earlier places."""

    def __init__(
        self, connection: Connection, machine_id: int, checks: Checks, new: Places, unlisted: Sequence[Listed]
    ) -> None:
        self._checks = checks
        self._there = checks.unread | {place[:2] for place in new.seen}
        wanted = {(one.checker, one.place) for one in unlisted}
        names = {name for one in unlisted for name in (one.name, one.package)}
        self._places = {}
        self._now: dict[tuple[str, str, str], dict[str, Package]] = defaultdict(dict)
        for place in new.seen:
            if (where := (place.checker, folder_of(place.name))) in wanted and place.kind in _WITH_UPDATES:
                inventory = new.inventories[place.inventory_id or 0]
                self._places[where] = place.found, inventory.release
                for line in (line for line in inventory.lines() if line.name in names):
                    self._now[(*where, line.name)][line.version] = line
        self._before: dict[tuple[str, str, str], set[str]] = defaultdict(set)
        if checkers := {checker for checker, _ in wanted} & checks.looked:
            earlier = select(places.c.checker, places.c.name, *packages.c["name", "version"]).select_from(
                INSTALLED
            )
            own = (
                places.c.machine_id == machine_id,
                places.c.checker.in_(checkers),
                places.c.kind.in_(_WITH_UPDATES),
            )
            for checker, folder, name, version in connection.execute(earlier.where(*own)):
                if name in names:
                    self._before[checker, folder_of(folder), name].add(version)

    def of(self, was: Listed) -> End:
        missed = self._checks.missed(was.checker)
        if not missed and was.kind == "update" and was.checker not in self._checks.present:
            return End("not_watched")
        if not missed and was.type == "image" and was.checker in self._checks.looked:
            return End("updated" if (was.checker, was.name) in self._there else "not_watched")
        keys = [(was.checker, was.place, name) for name in (was.name, was.package)]
        key = next((key for key in keys if key in self._before or key in self._now), None)
        if key and key[:2] in self._places:
            return self._by_inventory(was, key, missed)
        if missed:
            return End(None)
        return End("not_watched" if key and self._checks.would_list(was.checker, was.place) else "updated")

    def _by_inventory(self, was: Listed, key: tuple[str, str, str], missed: bool) -> End:
        now, before = self._now.get(key, {}), self._before.get(key, set())
        found, release = self._places[key[:2]]
        if not now:
            return End("removed")
        compare = partial(_compare, release)
        # A kernel's new version is installed beside the old one. A project may have had both all along.
        arrived = now.keys() - (before or now.keys()) if was.current_version in now else now.keys()
        if not (newer := [one for one in arrived if compare(one, was.current_version) >= 0]):
            return End(None if missed else "not_watched" if found else "not_offered")
        newest = max(newer, key=cmp_to_key(compare))
        reached = has_reached(release, newest, was.new_version)
        return End("updated" if reached or not missed else None, now[newest], release)


def end_unwatched(
    connection: Connection, machine_id: int, checks: Checks, now: datetime, *, was_cloned: bool
) -> None:
    """Of the findings that only an inventory shows, ends those that nothing looks for any more.
    Once a clone has gone, that is all of them: what only the other machine had was not patched."""
    own = {"machine": machine_id, "now": now}
    if was_cloned:
        connection.execute(_END_FOUND, own)
    elif not checks.blind:
        # A checker for restarts gives no inventory when nothing old runs.
        watching = checks.looked | checks.failed | (checks.present & {"restart"})
        connection.execute(_END_UNWATCHED, {**own, "watching": list(watching)})


def has_reached(release: str | None, installed: str, offered: str) -> bool:
    return installed == offered or _compare(release, installed, offered) > 0


def _compare(release: str | None, one: str, other: str) -> int:
    """0 also where they have no known order."""
    return (compare_versions(release, one, other) or 0) if release else 0
