"""Whether a machine has a flaw. `not_found` is said only with evidence."""

from collections.abc import Iterator, Sequence
from datetime import datetime
from functools import lru_cache
from itertools import islice
from typing import Literal, NamedTuple

from pydantic_core import from_json
from sqlalchemy import ColumnElement, Connection, select

from protocol.text import shorten, some_of
from server_stub.feeds.releases import feed_of
from server_stub.feeds.state import covered
from server_stub.fleet.machines import CLONED
from server_stub.fleet.status import machine_status
from server_stub.store.columns import AnyRow
from server_stub.store.tables import machines
from server_stub.vulnerabilities.facts import read_facts
from server_stub.vulnerabilities.holders import Hit, OneFlaw

State = Literal["update_pending", "needs_restart", "fix_not_offered", "no_fix", "unknown", "not_found"]

_MOST_OF_A_MACHINE = 1000
_TOO_MANY = f"It has the flaw in more than {_MOST_OF_A_MACHINE:,} places, and the others are not listed."
_RESTART = "The fix is installed, but the old version still runs."


class Verdict(NamedTuple):
    state: State
    reason: str
    package: str | None = None
    source: str | None = None
    current_version: str | None = None
    fixed_version: str | None = None


def _kind(name: str) -> str:
    """Of a release, an ecosystem or a checker."""
    return next((kind for kind in ("npm", "wordpress") if name.startswith(kind)), "system")


def _kinds_of(flaw: OneFlaw) -> set[str]:
    """Where it may be. A distribution's feed also tells of the WordPress and npm packages that it ships."""
    of_systems = (
        name for release, names in flaw.ranges.items() if _kind(release) == "system" for name in names
    )
    shipped = {_kind(name.replace("node-", "npm", 1)) for name in of_systems}
    return {*map(_kind, flaw.ranges), *shipped} or {"system", "npm", "wordpress"}


class Verdicts:
    def __init__(self, connection: Connection, id: str, of_machines: ColumnElement[bool]) -> None:
        self._connection = connection
        self._of_machines = of_machines
        self.flaw = OneFlaw(connection, id, of_machines)
        self._covered = covered(connection)
        self._kinds = _kinds_of(self.flaw)
        self._facts = lru_cache(maxsize=1000)(read_facts)
        self._holding = lru_cache(maxsize=10_000)(self.flaw.holding)

    def of_each_machine(self, now: datetime) -> Iterator[tuple[AnyRow, Verdict]]:
        """At least one for every machine."""
        status = machine_status(self._connection, now).label("status")
        rows = select(
            *machines.c["id", "hostname", "hostname_key", "check_failed", "exploited"],
            status,
            CLONED.label("cloned"),
        )
        rows = rows.where(self._of_machines).order_by(machines.c.id).execution_options(yield_per=1000)
        inventories, updates = self.flaw.inventories(), self.flaw.updates()
        for machine in self._connection.execute(rows):
            held = inventories.of(machine.id)
            places = self._found(held, updates.of(machine.id))
            found = dict.fromkeys(islice(places, _MOST_OF_A_MACHINE))
            for verdict in found or [self._absent(machine, held)]:
                yield machine, verdict
            if next(places, None):
                yield machine, Verdict("unknown", _TOO_MANY)

    def _found(self, held: Sequence[AnyRow], updates: Sequence[AnyRow]) -> Iterator[Verdict]:
        new_images, told = set(), set()
        for update in updates:
            if self._facts(update.fix_facts).inventory is not None:
                new_images.add(update.package)
            elif verdict := self._of_update(update):
                told.add((verdict.package, verdict.current_version, _folder(verdict.source)))
                yield verdict
        seen = [(row, self.flaw.seen[row.inventory_id]) for row in held if row.inventory_id in self.flaw.seen]
        fixed = {package for row, one in seen if not row.in_container for package in one.fixed}
        for row, one in seen:
            for hit in one.hits:
                for source in from_json(row.sources) or [None]:
                    if row.in_container:
                        yield _in_container(hit, source, source in new_images)
                    elif hit.running and hit.range and hit.package in fixed:
                        yield _verdict("needs_restart", _RESTART, hit, source)
                    elif hit.running and not hit.is_kernel:
                        continue  # the installed version has it too, and speaks for both
                    elif hit.is_kernel and any(package == hit.package for package, *_ in told):
                        continue  # the update starts from the newest kernel, which need not be this one
                    elif (hit.package, hit.version, _folder(source)) not in told:
                        yield _without_update(hit, source)

    def _of_update(self, update: AnyRow) -> Verdict | None:
        """None unless it fixes the flaw, or the host's own tool names the flaw."""
        facts = self._facts(update.fix_facts)
        had = self._holding(facts.release, update.package, facts.current)
        left = facts.offers_nothing or self._holding(facts.release, update.package, facts.new)
        if not (self.flaw.is_named(facts) or (had and not left)) or (had and left):
            return None
        fixed = had.fixed if had and had.fixed else facts.new
        # A package manager's `source` is the archive of the new version, and no place on the machine.
        source = update.source if _folder(update.source) or update.checker == "restart" else None
        state, reason = _state_of(update, facts.new)
        if facts.new == "unknown":
            state, reason = "unknown", "Its checker knows the flaw, but could not look for a fix."
        elif left:
            state, reason = "no_fix", "Its checker knows the flaw, and of no version without it."
        return Verdict(state, reason, update.package, source, facts.current, None if left else fixed)

    def _absent(self, machine: AnyRow, held: Sequence[AnyRow]) -> Verdict:
        if doubt := next(self._doubts(machine, [row for row in held if row.checker != "restart"]), None):
            return Verdict("unknown", doubt)
        unseen = any(row.checker == "restart" and row.inventory_id is None for row in held)
        remark = " Which versions some processes still run is not known." * unseen
        return Verdict("not_found", f"Its inventory has no affected version.{remark}")

    def _doubts(self, machine: AnyRow, held: Sequence[AnyRow]) -> Iterator[str]:
        whole = [row for row in held if row.inventory_id is not None]
        if not whole:
            yield "It sends no inventory: its agent is older or another, or has `inventory = false`."
        if machine.status == "stale":
            yield "It has stopped reporting."
        if machine.check_failed:
            yield "A check failed, so its inventory may be incomplete."
        if machine.cloned:
            yield "Several machines report under its name."
        for row in held:
            kind = _kind(row.ecosystem or row.checker)
            if row.inventory_id is None:
                places = from_json(row.sources)
                if kind in self._kinds and (places or row.checker != "docker"):
                    of = f" of {shorten(some_of(places, 3), 500)}" if places else ""
                    yield f"{row.checker} has no inventory{of}."
            elif not self._can_tell(row, kind):
                where = " in a container" if row.in_container else ""
                if row.release:
                    yield f"No feed covers {row.release}{where}; the {feed_of(row.release)} feed would."
                else:
                    yield f"No feed describes its {row.ecosystem} packages{where}."
        has_own = any(_kind(row.ecosystem) == "system" and not row.in_container for row in whole)
        if "system" in self._kinds and not has_own:
            yield "It sends no inventory of the system's own packages."

    def _can_tell(self, inventory: AnyRow, kind: str) -> bool:
        """npm's records come singly, and one at hand is whole. A distribution may package anything."""
        if inventory.release in self._covered or (kind == "npm" and "npm" in self.flaw.ranges):
            return True
        return kind not in self._kinds and (kind != "system" or inventory.in_container)


def _folder(source: str | None) -> str | None:
    """A project's or a site's, without a remark such as `(inside pm2)`."""
    return source.partition(" (")[0] if source and source.startswith("/") else None


def _state_of(update: AnyRow, new_version: str) -> tuple[State, str]:
    if update.checker == "restart":
        return "needs_restart", _RESTART
    if update.phasing == "pinned":
        return "fix_not_offered", "A pin keeps the fix out."
    remarks = [update.phasing, update.ignored and "ignored by a rule of the host"]
    remark = f" ({'; '.join(filter(None, remarks))})" if any(remarks) else ""
    return "update_pending", f"The pending update to {new_version} fixes it{remark}."


def _in_container(hit: Hit, name: str | None, has_new_image: bool) -> Verdict:
    if not (hit.range and hit.range.fixed):
        return _without_update(hit, name)
    if has_new_image:
        return _verdict(
            "update_pending", "A newer image is pending; whether it fixes this is not known.", hit, name
        )
    return _verdict("fix_not_offered", "A fix exists, but no newer image does.", hit, name)


def _without_update(hit: Hit, source: str | None) -> Verdict:
    if hit.range is None:
        return _verdict(
            "unknown", "It has a build that the feed does not describe, such as a vendor's.", hit, source
        )
    if not hit.range.fixed:
        remark = " Its distribution calls it unimportant." if hit.range.unimportant else ""
        return _verdict("no_fix", f"No fixed version exists yet.{remark}", hit, source)
    if hit.range.needs_pro:
        return _verdict("fix_not_offered", "The fix needs Ubuntu Pro.", hit, source)
    return _verdict(
        "fix_not_offered",
        "A fix exists, but no pending update brings it: look for a pin, a limit or a stale mirror.",
        hit,
        source,
    )


def _verdict(state: State, reason: str, hit: Hit, source: str | None) -> Verdict:
    return Verdict(state, reason, hit.package, source, hit.version, hit.range.fixed if hit.range else None)
