"""One record of findings, with places, packages, matches and events as rows.

It leaves all matching to the receiver, which says so until that is done.
"""

import json
import zlib
from collections import Counter
from collections.abc import Iterable
from typing import Any

import sqlalchemy as sa
from alembic import op

from protocol.inventory import read_lines
from server_stub.portions import portions
from server_stub.store.columns import AnyText, Id, id_of, name_key, storable
from server_stub.store.database import add_missing

revision = "findings"
down_revision = "fleet_news"

_OPEN = "resolved_at IS NULL"
_INDEXES = """
    machines_by_token ON machines (token_id, stored_bytes)
    machines_unsettled ON machines (id) WHERE unsettled_since IS NOT NULL
    places_by_machine ON places (machine_id)
    ix_places_inventory_id ON places (inventory_id)
    ix_inventories_release ON inventories (release)
    packages_by_name ON packages (name)
    packages_by_feed_name ON packages (feed_name, feed_version)
    fixes_by_release ON fixes (release)
    fixes_by_feed_name ON fixes (feed_name)
    fixes_by_package ON fixes (package)
    fixes_exploited ON fixes (id) WHERE exploited_since IS NOT NULL
    fix_advisories_by_advisory ON fix_advisories (advisory)
    fix_parts_by_part ON fix_parts (part_id)
    matches_by_flaw ON matches (flaw_id)
    flaws_by_name ON flaws (name)
    findings_by_machine ON findings (machine_id, resolved_at)
    ix_events_machine_id ON events (machine_id)
    ix_events_finding_id ON events (finding_id)
    ix_events_heard_at ON events (heard_at)
    events_by_kind ON events (kind, subject)
    ix_patches_flaw_list_id ON patches (flaw_list_id)
    patches_by_date ON patches (fixed_at, due_at)
    patches_by_machine ON patches (machine_id, fixed_at)
"""
_BY_FIX = "fix_id, checker, machine_id, security, ignored, priority, exposure, resolved_at"
_BY_NAME = """kind, ignored, name, checker, type, priority, security, machine_id, current_version,
    new_version, resolved_at"""

_MACHINES = (
    """UPDATE reports SET size = 150 + coalesce(length(durations), 0) + coalesce((
        SELECT 100 + length(compressed) FROM bodies WHERE id = reports.body_id
        AND reports.id = (SELECT max(id) FROM reports same WHERE same.body_id = reports.body_id)), 0)""",
    """UPDATE machines SET
        unsettled_since = 0,
        heard_at = (SELECT heard_at FROM alert_machines
            WHERE machine_id = machines.id AND report_id = machines.report_id)""",
    # The earlier release could not tell how an update had ended, and counted each as updated.
    """UPDATE findings SET ending = 'updated', to_version = new_version, ended_by = (
        SELECT min(id) FROM reports WHERE machine_id = findings.machine_id AND dated_at = findings.resolved_at
    ) WHERE resolved_at IS NOT NULL""",
    """INSERT INTO findings (machine_id, kind, checker, place, package, name, current_version, new_version,
        type, priority, security, first_seen_at)
    SELECT id, 'unlisted', '', '', '', '', '', '', 'security', 'high', TRUE, dated_at FROM machines
    WHERE has_security AND security_updates = 0""",
    """UPDATE findings SET security_since = first_seen_at,
        critical_since = CASE WHEN priority = 'critical' THEN first_seen_at END WHERE security""",
)
_ADD_EVENTS = (
    "INSERT INTO events (kind, subject, detail, machine_id, finding_id, ended, is_first, times, heard_at)"
)
_UPTIME = "(SELECT coalesce(max(heard_at), 0) FROM alert_machines)"
_EVENTS = (
    f"""{_ADD_EVENTS} SELECT 'fix', new_version, '', machine_id, id, FALSE, FALSE, 1, {_UPTIME}
    FROM findings WHERE {_OPEN} AND security""",
    # Those that were told, and that a newer version has replaced or whose end is yet to be told.
    f"""{_ADD_EVENTS} SELECT 'fix', a.version, '', f.machine_id, f.id, FALSE, FALSE, 1, a.told_at
    FROM alert_fixes a JOIN findings f ON f.checker = a.checker AND f.name = a.name AND f.id <= a.last_row
    WHERE a.told_at IS NOT NULL AND CASE WHEN f.{_OPEN}
        THEN a.lacking AND NOT (f.security AND f.new_version = a.version)
        ELSE f.id = a.last_row END""",
    """INSERT INTO told SELECT e.id, '', CASE WHEN a.told_pending THEN 'holds' ELSE 'ended' END, a.told_at
    FROM events e JOIN findings f ON f.id = e.finding_id
    JOIN alert_fixes a ON a.checker = f.checker AND a.name = f.name AND a.version = e.subject
    WHERE a.told_at IS NOT NULL AND (f.kind = 'unlisted' OR f.id <= a.last_row)
        AND NOT (a.spread AND f.id = a.last_row AND a.machines > 1)""",
    f"""{_ADD_EVENTS} SELECT kind, checker, error, machine_id, NULL, NOT holds, is_first, times, since
    FROM alert_troubles WHERE machine_id IN (SELECT id FROM machines)""",
    "UPDATE events SET held = NOT ended",
    """INSERT INTO told SELECT e.id, '', a.told, a.since FROM events e JOIN alert_troubles a
    ON a.machine_id = e.machine_id AND a.kind = e.kind AND a.checker = e.subject WHERE a.told IS NOT NULL""",
    f"{_ADD_EVENTS} SELECT 'exploited', cve, '', NULL, NULL, FALSE, FALSE, 1, 0 FROM alert_flaws",
    "INSERT INTO told SELECT id, '', 'holds', 0 FROM events WHERE kind = 'exploited'",
)
_REPLACED = "old_places old_inventories pending_updates alert_machines alert_troubles alert_fixes alert_flaws"
_KINDS = {"docker": "container", "restart": "process", "npm": "project", "wordpress": "project"}


def _columns(kind: Any, names: str, **options: Any) -> list[sa.Column[Any]]:
    return [sa.Column(name, kind, **options) for name in names.split()]


def _texts(required: str, optional: str = "") -> list[sa.Column[Any]]:
    return _columns(AnyText, required, nullable=False) + _columns(AnyText, optional)


def _flags(names: str) -> list[sa.Column[Any]]:
    return _columns(sa.Boolean, names, nullable=False, server_default=sa.false())


def _of(name: str, table: str, **options: Any) -> sa.Column[Any]:
    return sa.Column(name, Id, sa.ForeignKey(f"{table}.id", ondelete="CASCADE"), **options)


def _numbered(name: str, *columns: sa.Column[Any]) -> sa.Table:
    return op.create_table(name, sa.Column("id", Id, primary_key=True), *columns, sqlite_autoincrement=True)


def _shared(name: str, *columns: sa.Column[Any]) -> sa.Table:
    return op.create_table(name, sa.Column("id", Id, primary_key=True, autoincrement=False), *columns)


def _links(name: str, key: str, *columns: sa.Column[Any]) -> sa.Table:
    keys = _columns(sa.BigInteger, key, primary_key=True, autoincrement=False)
    return op.create_table(name, *keys, *columns, sqlite_with_rowid=False)


def _create() -> dict[str, sa.Table]:
    def scores() -> list[sa.Column[Any]]:
        return [
            sa.Column("exploited_since", sa.BigInteger),
            sa.Column("epss", sa.Double),
            sa.Column("severity", sa.Integer),
        ]

    made = (
        _numbered(
            "places",
            _of("machine_id", "machines", nullable=False),
            *_texts("checker name kind", "gap"),
            sa.Column("inventory_id", sa.BigInteger),
            *_flags("found"),
            sa.Column("size", sa.BigInteger, nullable=False),
        ),
        _shared("inventories", *_texts("ecosystem", "release")),
        _links("inventory_packages", "inventory_id name_key package_id"),
        _shared(
            "packages",
            *_texts("name version source_package feed_name feed_version stream", "release"),
            *_flags("is_foreign is_kernel is_running"),
            sa.Column("name_key", sa.BigInteger, nullable=False),
            sa.Column("fix_id", sa.BigInteger),
        ),
        _shared(
            "fixes",
            *_texts("package feed_name current stream", "release new"),
            *_columns(sa.BigInteger, "inventory_id digest worst_id"),
            *_flags("offered matched rated unexplained"),
            sa.Column("flaw_count", sa.Integer, nullable=False, server_default="0"),
            *scores(),
        ),
        _links("fix_advisories", "fix_id", sa.Column("advisory", AnyText, primary_key=True)),
        _links("fix_parts", "fix_id part_id"),
        _links("matches", "fix_id flaw_id", *_texts("fixed_version"), *_flags("needs_pro")),
        _shared("flaws", *_texts("name title url notice"), *scores()),
        _numbered(
            "findings",
            _of("machine_id", "machines", nullable=False),
            *_texts(
                "kind checker place package name current_version new_version type priority",
                "source phasing url exposure used_by ignored_reason ignored_until ending to_version",
            ),
            *_flags("security ignored automatic awaits_restart closed"),
            sa.Column("on_time", sa.Boolean),
            sa.Column("first_seen_at", sa.BigInteger, nullable=False),
            *_columns(
                sa.BigInteger, "fix_id resolved_at ended_by security_since critical_since offered_since"
            ),
        ),
        _numbered(
            "events",
            *_texts("kind subject detail"),
            _of("machine_id", "machines"),
            _of("finding_id", "findings"),
            *_flags("ended is_first held"),
            sa.Column("times", sa.Integer, nullable=False, server_default="0"),
            sa.Column("heard_at", sa.Double),
            sa.Column("due_at", sa.BigInteger),
        ),
        _numbered(
            "patches",
            _of("machine_id", "machines"),
            *_texts("hostname hostname_key checker place package from_version", "to_version"),
            sa.Column("tags", sa.JSON, nullable=False),
            *_flags("exploited"),
            *_columns(sa.BigInteger, "flaw_list_id first_seen_at fixed_at", nullable=False),
            sa.Column("due_at", sa.BigInteger),
        ),
        _shared("flaw_lists", sa.Column("names", sa.JSON, nullable=False)),
        _numbered(
            "exceptions",
            *_texts("reason created_by", "hostname hostname_key tag package flaw ended_by"),
            *_columns(sa.BigInteger, "created_at until last_kev_entry", nullable=False),
            sa.Column("ended_at", sa.BigInteger),
            *_flags("end_noted"),
        ),
        _numbered("kev_entries", *_texts("cve")),
        op.create_table(
            "told",
            _of("event_id", "events", primary_key=True),
            sa.Column("audience", AnyText, primary_key=True),
            *_texts("state"),
            sa.Column("told_at", sa.Double, nullable=False),
        ),
    )
    return {table.name: table for table in made}


def upgrade() -> None:
    connection = op.get_bind()
    # Copied, since a table that PostgreSQL renames keeps the names of its indexes.
    op.execute("CREATE TABLE old_inventories AS SELECT * FROM inventories")
    op.execute("CREATE TABLE old_places AS SELECT * FROM machine_inventories")
    op.drop_table("machine_inventories")
    op.drop_index("pending_updates_by_fix")
    op.drop_column("pending_updates", "fix_id")
    for name in "inventories", "fixes":
        op.drop_table(name)
    for name in "machines_exploited", "machines_by_token":
        op.drop_index(name)
    op.drop_column("machines", "exploited")
    for column in _columns(sa.BigInteger, "unsettled_since retired_at"):
        op.add_column("machines", column)
    op.add_column("reports", sa.Column("updater_times", AnyText))
    op.add_column("alerts", sa.Column("audience", AnyText, nullable=False, server_default=""))
    op.add_column("machines", sa.Column("heard_at", sa.Double))
    op.add_column("reports", sa.Column("size", sa.BigInteger, nullable=False, server_default="0"))
    op.add_column("feeds", sa.Column("matched_edition", sa.BigInteger, nullable=False, server_default="0"))
    op.add_column("feeds", sa.Column("skipped", sa.Integer, nullable=False, server_default="0"))
    op.add_column("feeds", sa.Column("ranges_by_release", sa.JSON))
    tables = _create()
    _copy_places(connection, tables)
    _copy_updates(connection, tables)
    # SQLite uses a partial index only if its condition is spelled as the query's is.
    is_not = "{} = 0" if connection.dialect.name == "sqlite" else "NOT {}"
    op.execute("CREATE UNIQUE INDEX kev_entries_by_cve ON kev_entries (cve)")
    for index in (
        f"fixes_unrated ON fixes (matched, release, feed_name) WHERE {is_not.format('rated')}",
        f"findings_unclosed ON findings (machine_id, security_since) WHERE {is_not.format('closed')}",
        *_INDEXES.strip().split("\n"),
        f"findings_by_fix ON findings ({_BY_FIX}) WHERE {_OPEN} AND fix_id IS NOT NULL",
        f"findings_by_name ON findings ({_BY_NAME}) WHERE {_OPEN}",
    ):
        op.execute(f"CREATE INDEX {index}")
    for statement in (*_MACHINES, *_EVENTS):
        op.execute(statement)
    _measure_feeds(connection)
    for name in _REPLACED.split():
        op.drop_table(name)


def _fix(
    package: str,
    release: str | None,
    current: str = "",
    new: str | None = None,
    inventory: int | None = None,
    advisories: Iterable[str] = (),
) -> dict[str, Any]:
    name = (
        ""
        if inventory or not (release or new)
        else package.lower()
        if "wordpress" in (release or "")
        else package
    )
    row = {
        "package": package,
        "release": release,
        "feed_name": name,
        "current": current,
        "stream": "",
        "new": new,
        "offered": new is not None,
        "inventory_id": inventory,
    }
    return {"id": id_of(*row.values(), sorted(advisories)), **row}


def _copy_places(connection: sa.Connection, tables: dict[str, sa.Table]) -> None:
    held = """SELECT p.*, i.ecosystem, i.in_container
        FROM old_places p LEFT JOIN old_inventories i ON i.id = p.inventory_id ORDER BY p.id"""
    for row in connection.execute(sa.text(held)).all():
        names, kind = json.loads(row.sources), _KINDS.get(row.checker, "other")
        if row.inventory_id is not None and kind != "process":
            of_system = row.ecosystem in ("deb", "rpm", "pacman", "apk") and not names
            kind = "container" if row.in_container else "system" if of_system else "project"
        gap = None if row.inventory_id is not None else "named" if names else "no inventory"
        place = {
            "machine_id": row.machine_id,
            "checker": row.checker,
            "kind": kind,
            "gap": gap,
            "inventory_id": row.inventory_id,
            "size": row.size // (len(names) or 1),
        }
        add_missing(connection, tables["places"], ({**place, "name": name} for name in names or [""]))
    failed = """SELECT id, 'last', '', 'other', 'failed', 200 FROM machines
        WHERE check_failed AND id IN (SELECT machine_id FROM places)"""
    op.execute(f"INSERT INTO places (machine_id, checker, name, kind, gap, size) {failed}")
    op.execute(
        "INSERT INTO inventories (id, ecosystem, release) SELECT id, ecosystem, release FROM old_inventories"
    )
    known: set[int] = set()
    with connection.execute(
        sa.text("SELECT id, release, compressed FROM old_inventories").execution_options(yield_per=10)
    ) as stored:
        for id, release, compressed in stored:
            lines = {
                id_of(release, *line): line
                for line in read_lines(storable(zlib.decompress(compressed).decode()).split("\n"))
            }
            links, packages, fixes = [], [], []
            for package_id, line in lines.items():
                package, version = line.source
                name = package.lower() if "wordpress" in (release or "") else package
                links.append({"inventory_id": id, "name_key": name_key(name), "package_id": package_id})
                if package_id not in known:
                    known.add(package_id)
                    marks = {f"is_{mark}": line.has_mark(mark) for mark in ("foreign", "kernel", "running")}
                    described = (
                        release
                        and not marks["is_foreign"]
                        and (marks["is_running"] or not marks["is_kernel"])
                    )
                    fixes += [_fix(package, release, version)] if described else []
                    names = {
                        "name": line.name,
                        "version": line.version,
                        "source_package": package,
                        "feed_name": name,
                        "feed_version": version,
                    }
                    packages.append(
                        {
                            "id": package_id,
                            "release": release,
                            "stream": "",
                            "name_key": name_key(name),
                            "fix_id": fixes[-1]["id"] if described else None,
                            **names,
                            **marks,
                        }
                    )
            for table, rows in ("inventory_packages", links), ("packages", packages), ("fixes", fixes):
                add_missing(connection, tables[table], rows)


def _copy_updates(connection: sa.Connection, tables: dict[str, sa.Table]) -> None:
    same = """machine_id, checker, name, source, current_version, new_version, type, priority, phasing, url,
        ignored, ignored_reason, ignored_until, first_seen_at, resolved_at"""
    position = "instr" if connection.dialect.name == "sqlite" else "strpos"
    remark = f"{position}(replace(source, ' (as ', ' (inside ') || ' (inside ', ' (inside ')"
    op.execute(
        f"""INSERT INTO findings (id, kind, place, package, security, {same}) SELECT id, 'update',
        CASE WHEN substr(source, 1, 1) = '/' THEN substr(source, 1, {remark} - 1) ELSE '' END,
        coalesce(source_package, name), type = 'security' OR priority = 'critical', {same}
        FROM pending_updates"""
    )
    if connection.dialect.name != "sqlite":
        op.execute("SELECT setval(pg_get_serial_sequence('findings', 'id'), max(id)) FROM findings")
    releases: dict[int, str | None] = dict(
        connection.execute(sa.text("SELECT id, release FROM inventories")).all()
    )
    pending = f"""SELECT f.id, f.package, p.fix_facts FROM findings f JOIN pending_updates p ON p.id = f.id
        WHERE f.{_OPEN} AND (f.security OR p.fix_facts IS NOT NULL)"""
    for some in portions(connection.execute(sa.text(pending)).all(), 1000):
        named: list[dict[str, Any]] = []
        fixes, tied = {}, []
        for id, package, facts in some:
            release, current, new, advisories, inventory = json.loads(facts or '[null, "", null, [], null]')
            if inventory is not None:
                fix = _fix(package, releases.get(inventory), inventory=inventory)
            else:
                fix = _fix(package, release, current, new, advisories=advisories)
            fixes[fix["id"]] = fix
            named += ({"fix_id": fix["id"], "advisory": advisory} for advisory in advisories)
            tied.append({"id": id, "fix": fix["id"]})
        add_missing(connection, tables["fixes"], fixes.values())
        add_missing(connection, tables["fix_advisories"], named)
        connection.execute(sa.text("UPDATE findings SET fix_id = :fix WHERE id = :id"), tied)


def _measure_feeds(connection: sa.Connection) -> None:
    """The feeds stay as they are. Each is fetched anew, since this release reads more of it."""
    feeds = sa.table("feeds", sa.column("name"), sa.column("ranges_by_release", sa.JSON))
    blocks = """SELECT feed, kind, packed
        FROM feed_blocks b JOIN feeds f ON f.name = b.feed AND f.edition = b.edition
        WHERE kind NOT IN ('records', 'ranges', 'aliases', 'scores')"""
    counts: dict[str, Counter[str]] = {}
    for feed, release, packed in connection.execute(sa.text(blocks).execution_options(yield_per=100)):
        counts.setdefault(feed, Counter())[release] += zlib.decompress(packed).count(b"\n")
    for feed, by_release in counts.items():
        connection.execute(feeds.update().where(feeds.c.name == feed).values(ranges_by_release=by_release))
    op.execute("UPDATE feeds SET matched_edition = edition, validators = NULL")
