"""The updates that a report lists, as the columns of their findings."""

from typing import NamedTuple

from protocol import Report, Update
from protocol.inventory import Package
from protocol.report import IgnoredUpdate
from server_stub.ecosystems import release_of
from server_stub.feeds.entries import canonical
from server_stub.findings.fixes import Fix
from server_stub.fleet.installed import NO_NEW_VERSION, folder_of
from server_stub.ingest.places import Places, as_in_feed
from server_stub.store.columns import storable


class Listed(NamedTuple):
    checker: str
    name: str
    source: str | None
    current_version: str
    new_version: str
    type: str = "security"
    priority: str = "high"
    security: bool = True
    kind: str = "update"
    place: str = ""
    package: str = ""
    phasing: str | None = None
    url: str | None = None
    exposure: str | None = None
    used_by: str | None = None
    automatic: bool = False
    ignored: bool = False
    ignored_reason: str | None = None
    ignored_until: str | None = None
    fix_id: int | None = None

    @property
    def size(self) -> int:
        """A guess at its row's bytes, with the indexes."""
        return 200 + sum(len(text) for text in self if isinstance(text, str))


def listed_in(report: Report, places: Places) -> tuple[list[Listed], dict[int, Fix]]:
    """With their fixes by id. One listed twice counts once: as not ignored, and at its more urgent."""
    updates = [
        (result, one) for result in report.checkers for one in (*result.updates, *(result.ignored or ()))
    ]
    images = {place[:2]: place.inventory_id for place in places.seen if place.kind == "container"}
    listed: dict[tuple[object, ...], Listed] = {}
    fixes = {}
    for result, update in sorted(
        updates, key=lambda pair: (isinstance(pair[1], IgnoredUpdate), pair[1].urgency)
    ):
        checker, name = storable(result.name), storable(update.name)
        if update.type == "image" and (inventory := images.get((checker, name))):
            fix: Fix | None = Fix(name, places.inventories[inventory].release, inventory_id=inventory)
        else:
            fix = _fix(update, release_of(update.ecosystem or "", result.system or report.system), places)
        row = _row(checker, update, fix and fix.id)
        if result.automatic_updates and result.automatic_updates.failure:
            row = row._replace(automatic=False)
        if listed.setdefault(row[:5], row) is row and fix and row.fix_id:
            fixes[row.fix_id] = fix
    if report.has_security and not any(row.security and not row.ignored for row in listed.values()):
        return [*listed.values(), Listed("", "", None, "", "", kind="unlisted")], fixes
    return list(listed.values()), fixes


def _fix(update: Update, release: str | None, places: Places) -> Fix | None:
    """None for one that is not for security, and of which no feed can say anything."""
    name, package = storable(update.name), storable(update.source_package or update.name)
    if not (release or update.advisories):
        return Fix(package) if update.is_security else None
    current, new = (
        as_in_feed(
            release,
            Package(
                name, storable(version), package, storable(source_version or ""), places.streams.get(name, "")
            ),
        )
        for version, source_version in (
            (update.current_version, update.current_source_version),
            (update.new_version, update.new_source_version),
        )
    )
    advisories = (canonical(storable(id)) for id in update.advisories or ())
    version = update.new_version if update.new_version in NO_NEW_VERSION else new.current
    return current._replace(new=version, offered=True).with_advisories(advisories)


def _row(checker: str, update: Update, fix_id: int | None) -> Listed:
    row = Listed(
        checker,
        update.name,
        update.source or None,
        update.current_version,
        update.new_version,
        update.type,
        update.priority,
        update.is_security,
        "update",
        folder_of(update.source),
        update.source_package or update.name,
        update.phasing,
        update.url,
        update.exposure,
        ", ".join(update.used_by or ()) or None,
        bool(update.automatic),
        fix_id=fix_id,
    )
    if isinstance(update, IgnoredUpdate):
        until = update.until.isoformat() if update.until else None
        row = row._replace(ignored=True, ignored_reason=update.reason, ignored_until=until)
    return Listed._make(storable(cell) if isinstance(cell, str) else cell for cell in row)
