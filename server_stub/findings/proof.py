"""The proof of a machine's patches: which flaws each removed, and whether in time."""

from collections import defaultdict
from collections.abc import Iterable, Sequence
from datetime import datetime
from typing import Any

from sqlalchemy import Connection, bindparam, exists, select

from server_stub.fleet.findings import OPEN, flaws_of
from server_stub.fleet.installed import LINES, folder_of
from server_stub.portions import portions
from server_stub.store.columns import AnyRow, AnySelect, id_of
from server_stub.store.database import add_missing
from server_stub.store.tables import findings, fixes, flaw_lists, flaws, packages, patches, places

Flaws = dict[str, bool]  # whether each is exploited


def _named(fix_ids: AnySelect) -> AnySelect:
    return flaws_of(fix_ids).with_only_columns(flaws.c.name, flaws.c.exploited_since.is_not(None))


_OF_A_FIX = _named(select(fixes.c.id).where(fixes.c.id == bindparam("fix")))


class Proof:
    """`rows` are the machine's findings that have lately ended, and the open ones of the same packages.
    `known` has the flaws of each fix, and may be shared within one transaction."""

    def __init__(
        self, connection: Connection, machine: AnyRow, rows: Iterable[AnyRow], known: dict[int, Flaws]
    ) -> None:
        self._connection, self._machine, self._known = connection, machine, known
        self._by_place = defaultdict(list)
        for row in rows:
            self._by_place[where(row)].append(row)

    def flaws(self, *rows: AnyRow) -> Flaws:
        found: Flaws = {}
        for id in dict.fromkeys(row.fix_id for row in rows if row.fix_id and row.security_since):
            if id not in self._known:
                self._known[id] = dict(self._connection.execute(_OF_A_FIX, {"fix": id}).all())
            found |= self._known[id]
        return found

    def is_idle(self, ended: AnyRow) -> bool:
        """Whether it proves nothing: it was replaced, or all of its flaws are still installed."""
        if not ended.patched or ended.kind not in ("part", "out_of_reach"):
            return bool(ended.ending == "replaced")
        installed = (one for one in self._left(ended, ended.resolved_at) if one.kind != "restart")
        return self.flaws(ended).keys() <= self.flaws(*installed).keys()

    def same_version_left(self, ended: AnyRow) -> list[AnyRow]:
        """The findings of its package's other binaries, or of other services, that had its version longer."""
        kinds = ["restart"] if ended.kind == "restart" else ["update", "step", "part"]
        left = (one for one in self._left(ended, ended.resolved_at) if one.first_seen_at <= ended.resolved_at)
        return [one for one in left if one.kind in kinds and one.current_version == ended.current_version]

    def write(self, patched: Iterable[tuple[AnyRow, datetime]]) -> dict[int, bool | None]:
        """Each comes with the time of its fix. Gives whether each was on time."""
        groups, on_time = defaultdict(list), {}
        for row, fixed_at in patched:
            groups[where(row), fixed_at].append(row)
            on_time[row.id] = row.due_at and fixed_at <= row.due_at
        if made := [self._patch(rows, time) for (_, time), rows in groups.items()]:
            lists = {patch["flaw_list_id"]: names for patch, names in made}
            add_missing(self._connection, flaw_lists, ({"id": id, "names": lists[id]} for id in lists))
            self._connection.execute(patches.insert(), [patch for patch, _ in made])
        return on_time

    def withdraw(self) -> None:
        """While a clone is suspected, a patch whose flaws are back may have been the other machine's."""
        since = patches.c.machine_id == self._machine.id, patches.c.fixed_at >= self._machine.suspected_since
        still_open = select(findings).where(findings.c.machine_id == self._machine.id, OPEN)
        there: dict[tuple[str, str], Flaws] = defaultdict(dict)
        patched = findings.c.package.in_(select(patches.c.package).where(*since))
        for row in self._connection.execute(still_open.where(patched)).all():
            there[where(row)[1:]] |= self.flaws(row)
        made = select(*patches.c["id", "place", "package"], flaw_lists.c.names)
        made = made.where(*since, flaw_lists.c.id == patches.c.flaw_list_id)
        false = [
            one.id
            for one in self._connection.execute(made)
            if there[one.place, one.package].keys() & one.names
        ]
        for some in portions(false, 1000):
            self._connection.execute(patches.delete().where(patches.c.id.in_(some)))

    def _patch(self, rows: Sequence[AnyRow], fixed_at: datetime) -> tuple[dict[str, Any], list[str]]:
        first, had = min(rows, key=lambda row: (is_restart(row), not row.to_version)), self.flaws(*rows)
        has = self._remaining(first, had, fixed_at) if had else {}
        names = [name for name in had if name not in has]
        seen = (time for row in rows for time in (row.first_seen_at, row.security_since))
        return {
            **dict(zip(("checker", "place", "package"), where(first), strict=True)),
            **{name: getattr(self._machine, name) for name in ("hostname", "hostname_key", "tags")},
            "machine_id": self._machine.id,
            "from_version": first.current_version,
            "to_version": first.to_version,
            "flaw_list_id": id_of(names),
            "exploited": any(had[name] for name in names),
            "first_seen_at": earliest(seen),
            "due_at": earliest(row.due_at for row in rows),
            "fixed_at": fixed_at,
        }, names

    def _remaining(self, ended: AnyRow, had: Flaws, time: datetime) -> Flaws:
        """The flaws that are still there, or may be."""
        theirs = LINES.where(places.c.machine_id == self._machine.id, places.c.checker == ended.checker)
        left = self.flaws(*self._left(ended, time))
        if ended.type == "image" and ended.ending == "updated":
            inside = theirs.with_only_columns(packages.c.fix_id).where(places.c.name == ended.name)
            is_seen = self._connection.scalar(select(exists(inside)))
            return left | dict(self._connection.execute(_named(inside)).all()) if is_seen else had
        if ended.release and ended.to_version != ended.new_version:
            named = (packages.c.name == ended.name) | (packages.c.source_package == ended.package)
            undescribed = packages.c.is_foreign | packages.c.release.is_distinct_from(ended.release)
            for line in self._connection.execute(theirs.where(named, undescribed)).all():
                is_new = ended.to_version in (None, line.version, line.feed_version)
                if is_new and folder_of(line.place) == folder_of(ended.place):
                    return had
        return left

    def _left(self, ended: AnyRow, time: datetime) -> list[AnyRow]:
        """What was open in its place after that time. Several reports may have come since the last proof."""
        return [one for one in self._by_place[where(ended)] if not one.resolved_at or one.resolved_at > time]


def is_restart(row: AnyRow) -> bool:
    return "restart" in (row.kind, row.checker)


def earliest(times: Iterable[datetime | None]) -> datetime | None:
    return min(filter(None, times), default=None)


def where(row: AnyRow) -> tuple[str, str, str]:
    """A restart's own place is the service, but the package is the system's."""
    return row.checker, "" if row.kind == "restart" else folder_of(row.place), row.package
