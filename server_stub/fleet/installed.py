"""What is installed where, and by which way each package would get a fix."""

import re
from collections import defaultdict
from collections.abc import Iterator, Sequence
from typing import Literal, NamedTuple

from sqlalchemy import ColumnElement, Connection, exists, select, true

from server_stub.ecosystems import ecosystem_of, version_key
from server_stub.ecosystems.base import Distribution
from server_stub.fleet.findings import EXPLOITED_FIXES, FIX_FLAWS, IS_UPDATE, OPEN
from server_stub.store.columns import AnyRow, AnySelect
from server_stub.store.tables import (
    findings,
    fix_parts,
    fixes,
    flaws,
    inventory_packages,
    machines,
    packages,
    places,
)

Kind = Literal["system", "container", "project", "process", "other"]
Gap = Literal["named", "no inventory", "failed"]

NO_NEW_VERSION = ("none", "unknown")
"""As an update's new version: it is listed for its flaws, and nothing is on offer."""

_REMARK = re.compile(r" \((?:as|inside) ")
_FEW_NAMES = 50  # beyond these, reading every inventory is quicker than looking into each

INSTALLED = places.join(inventory_packages, inventory_packages.c.inventory_id == places.c.inventory_id).join(
    packages, packages.c.id == inventory_packages.c.package_id
)
LINES = select(
    *places.c["machine_id", "checker", "kind", "found"], places.c.name.label("place"), packages
).select_from(INSTALLED)
_ITS = exists().where(places.c.machine_id == machines.c.id)
LACKS_INVENTORY = ~_ITS | _ITS.where(
    (places.c.gap == "named") | (places.c.gap == "no inventory") & (places.c.kind != "container")
)
"""Of a machine: it sends none, or only a part. Containers that it does not look into are told apart."""

UPDATES = (
    select(
        *findings.c[
            "id", "machine_id", "checker", "place", "package", "name", "source", "phasing", "ignored"
        ],
        *findings.c["current_version", "new_version", "type", "fix_id"],
        *fixes.c["release", "feed_name", "current", "new", "stream", "inventory_id"],
    )
    .outerjoin_from(findings, fixes, fixes.c.id == findings.c.fix_id)
    .where(OPEN, IS_UPDATE)
)


def among(connection: Connection, *wanted: ColumnElement[bool]) -> ColumnElement[bool]:
    """For `INSTALLED`: the packages that meet these conditions, in the form that finds them soonest."""
    chosen: AnySelect = select(packages.c.id).where(*wanted).correlate(None)
    keys = connection.scalars(
        chosen.with_only_columns(packages.c.name_key).distinct().limit(_FEW_NAMES + 1)
    ).all()
    is_chosen = (inventory_packages.c.package_id + 0).in_(chosen)
    if len(keys) > _FEW_NAMES:
        return is_chosen
    is_named = inventory_packages.c.name_key.in_(keys)
    if connection.dialect.name == "sqlite":
        in_each = inventory_packages.c.inventory_id.in_(select(places.c.inventory_id).correlate(None))
        return in_each & is_named & is_chosen
    # As a join, PostgreSQL would take this for a second rare condition, and plan for a single row.
    return is_named & is_chosen.is_(true())


def folder_of(source: str | None) -> str:
    """A project's or a site's, without npm's remark, as in `(inside pm2)`. Any other `source` says where the
    next version comes from, and that changes while a package waits."""
    return _REMARK.split(source)[0] if source and source.startswith("/") else ""


class Way(NamedTuple):
    """How a line of an inventory would get the fixes for its flaws."""

    line: AnyRow
    checker: str
    """That of the installed package, also for a process."""
    restart_to: str | None = None
    """The installed version that would run after a restart. Empty if none is installed any more."""
    update: "AnyRow | None" = None
    other_build: "AnyRow | None" = None
    """An update to a version that the feed does not describe."""

    @property
    def only_restart(self) -> bool:
        """Whatever a restart does not fix, the installed version has too, and speaks for both."""
        return bool(self.line.is_running and not self.line.is_kernel)


def ways(lines: Sequence[AnyRow], updates: Sequence[AnyRow]) -> Iterator[Way]:
    """For one machine's rows of `LINES` and `UPDATES`. Only the kernel that runs has a kernel's flaws."""
    described, others, checkers, installed = {}, {}, {}, defaultdict(list)
    for update in updates:
        if update.new_version not in NO_NEW_VERSION and update.type != "image":
            if update.release:
                # A kernel's update starts from the newest one, which need not be the one that runs.
                for version in update.current, None:
                    described[update.place, update.release, update.feed_name, version] = update
            else:
                others[update.checker, update.place, update.name, update.current_version] = update
    for line in lines:
        if line.kind == "system" and _can_run(line):
            installed[line.release, line.feed_name].append(line.feed_version)
            checkers[line.release, line.feed_name] = line.checker
    for line in lines:
        if line.is_running or not line.is_kernel:
            place, version = folder_of(line.place), None if line.is_kernel else line.feed_version
            yield Way(
                line,
                checkers.get((line.release, line.feed_name), line.checker)
                if line.is_running
                else line.checker,
                _restart_to(line, installed[line.release, line.feed_name]) if line.is_running else None,
                described.get((place, line.release, line.feed_name, version)),
                others.get((line.checker, place, line.name, line.version)),
            )


def _can_run(line: AnyRow) -> bool:
    ecosystem = ecosystem_of(line.release)
    if line.is_running or line.is_foreign or version_key(line.release, line.feed_version) is None:
        return False
    return not line.is_kernel or bool(
        isinstance(ecosystem, Distribution) and re.fullmatch(ecosystem.kernel_image, line.name)
    )


def _restart_to(line: AnyRow, installed: Sequence[str]) -> str | None:
    if not installed:
        return None if line.is_kernel else ""
    newest = max(installed, key=lambda version: version_key(line.release, version))
    running, then = (version_key(line.release, version) for version in (line.feed_version, newest))
    if running is None or then == running:
        return None
    return newest if then > running or not line.is_kernel else None  # a package may have been downgraded


def exploited_in_containers(connection: Connection, machine_id: int, most: int) -> list[AnyRow]:
    """Pairs of a CVE and a container that has it. Having no newer image, that container has no finding."""
    pending = select(findings.c.name).where(
        findings.c.machine_id == machine_id, OPEN, findings.c.type == "image"
    )
    own = places.c.machine_id == machine_id, places.c.kind == "container", places.c.name.not_in(pending)
    pairs = select(flaws.c.name, places.c.name.label("container")).select_from(INSTALLED)
    pairs = pairs.join(FIX_FLAWS, fix_parts.c.fix_id == packages.c.fix_id).distinct()
    found = pairs.where(
        *own, (packages.c.fix_id + 0).in_(EXPLOITED_FIXES), flaws.c.exploited_since.is_not(None)
    )
    return list(connection.execute(found.order_by(*found.selected_columns).limit(most)))
