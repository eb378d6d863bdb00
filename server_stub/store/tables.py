"""Every table. A new database is made from these, so a change here needs a migration for the older ones."""

from typing import Any

from sqlalchemy import (
    JSON,
    BigInteger,
    Boolean,
    Column,
    ColumnElement,
    Double,
    ForeignKey,
    Index,
    Integer,
    LargeBinary,
    MetaData,
    Table,
    column,
    false,
    text,
    true,
)
from sqlalchemy.schema import SchemaItem

from server_stub.store.columns import AnyText, Id, Time

metadata = MetaData()


def _numbered(name: str, *parts: SchemaItem) -> Table:
    """Without `sqlite_autoincrement`, SQLite hands out a deleted row's id again."""
    return Table(name, metadata, Column("id", Id, primary_key=True), *parts, sqlite_autoincrement=True)


def _shared(name: str, *parts: SchemaItem) -> Table:
    """Its id is a hash of its content. No foreign key leads to it: `findings.sweep` deletes the unused."""
    return Table(name, metadata, Column("id", Id, primary_key=True, autoincrement=False), *parts)


def _links(name: str, key: str, *parts: SchemaItem) -> Table:
    return Table(name, metadata, *_key(BigInteger, key), *parts, sqlite_with_rowid=False)


def _key(kind: Any, names: str) -> list[Column[Any]]:
    return [Column(name, kind, primary_key=True, autoincrement=False) for name in names.split()]


def _required(kind: Any, names: str, default: Any = None) -> list[Column[Any]]:
    return [Column(name, kind, nullable=False, server_default=default) for name in names.split()]


def _optional(kind: Any, names: str) -> list[Column[Any]]:
    return [Column(name, kind) for name in names.split()]


def _flags(names: str) -> list[Column[Any]]:
    return _required(Boolean, names, false())


def _of(table: str, name: str, nullable: bool = False, **options: Any) -> Column[int]:
    """The row goes with the one that this leads to."""
    return Column(name, Id, ForeignKey(f"{table}.id", ondelete="CASCADE"), nullable=nullable, **options)


def _index_where(condition: str | ColumnElement[bool], name: str, columns: str, **options: Any) -> Index:
    where = text(condition) if isinstance(condition, str) else condition
    return Index(name, *columns.split(), sqlite_where=where, postgresql_where=where, **options)


def _summary() -> list[Column[Any]]:
    """What lists and queries need of a report without unpacking its body."""
    counts = _required(Integer, "total_updates security_updates")
    return [*counts, *_required(Boolean, "has_security check_failed")]


def _scores() -> list[Column[Any]]:
    return [Column("exploited_since", Time), Column("epss", Double), Column("severity", Integer)]


settings = Table("settings", metadata, *_key(AnyText, "name"), *_required(AnyText, "value"))

# Access. Of each secret, only a hash is kept.

tokens = _numbered(
    "tokens",
    *_required(AnyText, "name scope"),
    *_required(LargeBinary, "secret_hash"),
    *_required(Time, "issued_at"),
    *_optional(Time, "expires_at revoked_at"),
    Index("tokens_by_secret", "secret_hash", unique=True),
    _index_where("revoked_at IS NULL", "tokens_by_name", "name", unique=True),
)
sessions, sign_in_codes = (
    Table(
        name,
        metadata,
        *_key(LargeBinary, "hash"),
        *_required(LargeBinary, "token_hash"),  # not the token's id, which survives a rotation
        *_required(Time, "expires_at"),
    )
    for name in ("sessions", "sign_in_codes")
)
sent_forms = Table(  # for `web.pages.once`
    "sent_forms",
    metadata,
    Column("session_hash", LargeBinary, ForeignKey("sessions.hash", ondelete="CASCADE"), primary_key=True),
    *_key(LargeBinary, "hash"),
    *_required(JSON, "outcome"),
)
badges = _numbered(
    "badges",
    *_optional(AnyText, "tag"),  # null for the whole fleet
    *_required(Time, "created_at"),
    *_required(LargeBinary, "secret_hash"),
    Index("badges_by_secret", "secret_hash", unique=True),
)

# Machines and their reports.

machines = _numbered(
    "machines",
    *_required(AnyText, "hostname_key hostname"),
    Column("token_id", Id, ForeignKey("tokens.id")),  # null once released
    *_required(Time, "created_at"),
    Column("refilled_at", Time),  # when its allowance under the rate limit is whole again
    Column("cloned_at", Time),  # since when two machines are believed to share the name
    Column("suspected_since", Time),  # the date in history from which they may have shared it
    Column("suspected_for", BigInteger),  # the seconds for which that lasts without a new sign
    *_required(BigInteger, "history_version", "0"),  # rises when its past changes
    *_required(BigInteger, "stored_bytes", "0"),
    Column("unsettled_since", Time),  # a report or a feed came then, and its findings are yet to follow
    Column("retired_at", Time),
    Column("heard_at", Double),  # the alerts' uptime at its last report; null until they have seen that
    # The rest describes the current report. The first three are null only inside the transaction
    # that creates the machine.
    *_optional(Id, "report_id body_id"),
    Column("body_hash", LargeBinary),
    *_required(Time, "last_report_at"),  # its arrival
    *_required(Time, "checked_at", "0"),  # its timestamp
    Column("run", BigInteger),  # of the last current report that had one
    *_required(Time, "dated_at"),
    *_summary(),
    *_required(JSON, "tags"),
    *_optional(AnyText, "os agent_version"),
    Index("machines_by_hostname", "hostname_key", unique=True),
    Index("machines_by_token", "token_id", "stored_bytes"),
    _index_where("unsettled_since IS NOT NULL", "machines_unsettled", "id"),
)
machine_tags = Table(
    "machine_tags",
    metadata,
    _of("machines", "machine_id", primary_key=True),
    *_key(AnyText, "tag"),
    Index("machine_tags_by_tag", "tag", "machine_id"),
)
# A body names its host, so it belongs to one machine.
bodies = _numbered(
    "bodies",
    _of("machines", "machine_id"),
    *_required(LargeBinary, "hash compressed"),
    Index("bodies_by_hash", "machine_id", "hash", unique=True),
)
reports = _numbered(
    "reports",
    _of("machines", "machine_id"),
    Column("body_id", Id, ForeignKey("bodies.id"), nullable=False),
    *_required(Time, "timestamp"),  # by the host's clock
    *_required(Time, "dated_at"),  # its place in history, with `id` to break ties
    *_required(Time, "received_at"),
    *_summary(),
    *_optional(AnyText, "durations updater_times"),
    Column("key_hash", LargeBinary),  # of the Idempotency-Key
    *_optional(BigInteger, "run previous_run"),  # hashes of the ids
    *_flags("cloned"),
    *_required(BigInteger, "size", "0"),  # its part of `stored_bytes`
    Index("reports_by_date", "machine_id", "dated_at"),
    Index("reports_by_key", "machine_id", "key_hash", unique=True),
    Index("reports_by_body", "body_id"),
)
# The command that a checker last gave for a machine's updates.
hints = _numbered(
    "hints",
    _of("machines", "machine_id"),
    *_required(AnyText, "checker text"),
    Index("hints_by_machine", "machine_id"),
)

# What is installed. Only a machine's current places are kept.

places = _numbered(
    "places",
    _of("machines", "machine_id"),
    *_required(AnyText, "checker name kind"),  # a `fleet.installed.Kind`; the system has no name
    Column("inventory_id", BigInteger, index=True),  # null where it was not seen
    Column("gap", AnyText),  # why not: a `fleet.installed.Gap`
    *_flags("found"),  # by a search, and not checked for updates
    *_required(BigInteger, "size"),  # its part of `stored_bytes`
    Index("places_by_machine", "machine_id"),
)
# Places with just the same packages share one. Its release is null where no feed describes it.
inventories = _shared("inventories", *_required(AnyText, "ecosystem"), Column("release", AnyText, index=True))
# With `name_key` in the key, a package is found by one look into each inventory. An index by package would
# instead make every new inventory rewrite a thousand pages.
inventory_packages = _links("inventory_packages", "inventory_id name_key package_id")
packages = _shared(
    "packages",
    Column("release", AnyText),
    *_required(AnyText, "name version source_package feed_name feed_version stream"),
    *_flags("is_foreign is_kernel is_running"),
    *_required(BigInteger, "name_key"),  # a hash of `feed_name`
    Column("fix_id", BigInteger),  # for all of its fixable flaws; null where no feed describes it
    Index("packages_by_name", "name"),
    Index("packages_by_source", "source_package"),
    _index_where(column("is_running", Boolean) == true(), "packages_running", "is_kernel"),
    Index("packages_by_feed_name", "feed_name", "feed_version"),
)

# The feeds, and what matches them.

feeds = Table(
    "feeds",
    metadata,
    *_key(AnyText, "name"),
    *_required(BigInteger, "edition", "0"),  # 0 before the first import
    *_required(BigInteger, "matched_edition", "0"),  # that matching has taken up
    Column("digest", LargeBinary),
    *_required(Integer, "records skipped ranges", "0"),  # a record is skipped if it cannot be read
    *_optional(JSON, "ranges_by_release covers"),
    Column("published_at", Time),  # by its own account
    Column("current_at", Time),  # when it was last imported, or its server called it unchanged
    Column("validators", JSON),  # what makes the next request conditional
    Column("tried_at", Time),
    *_required(Integer, "wait_seconds", "0"),  # from then to the next try
    *_required(Integer, "failures", "0"),  # in a row
    Column("error", AnyText),
)
# Only the edition that `feeds` names is ever read. Another is being written, or deleted.
feed_blocks = Table(
    "feed_blocks",
    metadata,
    *_key(AnyText, "feed"),
    *_key(BigInteger, "edition"),
    *_key(AnyText, "kind block"),
    *_required(LargeBinary, "packed"),
)
# KEV's flaws, in the order in which this receiver learned of them.
kev_entries = _numbered(
    "kev_entries", *_required(AnyText, "cve"), Index("kev_entries_by_cve", "cve", unique=True)
)
# What is matched with the feeds, once: see `findings.fixes.Fix`. The rest is what they say of it.
fixes = _shared(
    "fixes",
    *_required(AnyText, "package feed_name current stream"),
    *_optional(AnyText, "release new"),
    Column("inventory_id", BigInteger),
    *_flags("offered matched rated"),
    *_flags("unexplained"),  # the host names an advisory that no feed has
    Column("digest", BigInteger),  # of its matches
    *_required(Integer, "flaw_count", "0"),
    Column("worst_id", BigInteger),  # of its flaws
    *_scores(),
    Index("fixes_by_release", "release"),
    Index("fixes_by_feed_name", "feed_name"),
    Index("fixes_by_package", "package"),
    _index_where(~column("rated", Boolean), "fixes_unrated", "matched release feed_name"),
    _index_where("exploited_since IS NOT NULL", "fixes_exploited", "id"),
    _index_where("inventory_id IS NOT NULL", "fixes_of_images", "inventory_id"),
    _index_where(column("unexplained", Boolean) == true(), "fixes_unexplained", "unexplained"),
)
fix_advisories = _links(
    "fix_advisories", "fix_id", *_key(AnyText, "advisory"), Index("fix_advisories_by_advisory", "advisory")
)
# Whose matches are a fix's flaws: its own, or for a container's image those of the packages inside.
fix_parts = _links("fix_parts", "fix_id part_id", Index("fix_parts_by_part", "part_id"))
matches = _links(
    "matches",
    "fix_id flaw_id",
    *_required(AnyText, "fixed_version"),
    *_flags("needs_pro"),
    Index("matches_by_flaw", "flaw_id"),
)
# As one feed describes it, so a CVE may have several rows. Only those with a match are here.
flaws = _shared(
    "flaws", *_required(AnyText, "name title url notice"), *_scores(), Index("flaws_by_name", "name")
)

# The one record of what is wrong on a machine, and of how that ended. See `fleet.findings`.

findings = _numbered(
    "findings",
    _of("machines", "machine_id"),
    *_required(AnyText, "kind checker place package name current_version new_version type priority"),
    *_optional(AnyText, "source phasing url exposure used_by ignored_reason ignored_until"),
    *_flags("security ignored automatic"),
    Column("fix_id", BigInteger),
    *_required(Time, "first_seen_at"),
    Column("resolved_at", Time),
    *_optional(AnyText, "ending to_version"),
    Column("ended_by", BigInteger),  # the report
    *_optional(Time, "security_since critical_since"),  # these start its deadline
    Column("offered_since", Time),  # a newer version, where the one before fixed no exploited flaw
    *_flags("awaits_restart"),  # it has ended, and the old version still ran
    *_flags("closed"),  # it has ended, and `patches` has the proof if there is any
    Column("on_time", Boolean),
    Index("findings_by_machine", "machine_id", "resolved_at"),
    _index_where(~column("closed", Boolean), "findings_unclosed", "machine_id security_since"),
    # These hold all that the fleet's lists need, which then never read the rows.
    _index_where(
        "resolved_at IS NULL AND fix_id IS NOT NULL",
        "findings_by_fix",
        "fix_id checker machine_id security ignored priority exposure resolved_at",
    ),
    _index_where(
        "resolved_at IS NULL",
        "findings_by_name",
        "kind ignored name checker type priority security fix_id machine_id exposure "
        "current_version new_version resolved_at",
    ),
    _index_where(
        "resolved_at IS NULL",
        "findings_by_package",
        "package name machine_id checker fix_id kind ignored security priority exposure resolved_at",
    ),
)
# The proof of each patch, as things stood on its day. It outlasts the finding, and a forgotten machine.
patches = _numbered(
    "patches",
    _of("machines", "machine_id", nullable=True),
    *_required(AnyText, "hostname hostname_key checker place package from_version"),
    Column("to_version", AnyText),  # null if it was removed
    *_required(JSON, "tags"),
    Column("flaw_list_id", BigInteger, nullable=False, index=True),
    *_flags("exploited"),
    *_required(Time, "first_seen_at fixed_at"),
    Column("due_at", Time),  # null unless it was a security fix
    Index("patches_by_date", "fixed_at", "due_at"),
    Index("patches_by_machine", "machine_id", "fixed_at"),
)
flaw_lists = _shared("flaw_lists", *_required(JSON, "names"))
# An accepted risk has a package or a flaw, and maintenance has neither. See `fleet.exceptions`.
exceptions = _numbered(
    "exceptions",
    *_optional(AnyText, "hostname hostname_key tag package flaw ended_by"),
    *_required(AnyText, "reason created_by"),
    *_required(Time, "created_at until"),
    Column("ended_at", Time),
    *_required(BigInteger, "last_kev_entry"),  # when it was made
    *_flags("end_noted"),  # as an event
)

# Alerts. A time that is a `Double` is in seconds of uptime: see `alerts.uptime`.

events = _numbered(  # see `findings.events`
    "events",
    *_required(AnyText, "kind subject detail"),
    _of("machines", "machine_id", nullable=True, index=True),
    _of("findings", "finding_id", nullable=True, index=True),
    Column("due_at", Time),  # by which the host will have installed a fix by itself, by its own clock
    *_flags("ended"),
    *_flags("is_first"),  # no machine had it lately when it began
    *_flags("held"),  # when the alerts last looked
    *_required(Integer, "times", "0"),  # that they found it begun
    Column("heard_at", Double, index=True),  # when it last began or ended, once they know
    Index("events_by_kind", "kind", "subject"),
)
told = Table(
    "told",
    metadata,
    _of("events", "event_id", primary_key=True),
    *_key(AnyText, "audience"),  # an `Audience.key`
    *_required(AnyText, "state"),  # holds, flaps or ended
    *_required(Double, "told_at"),
)
alerts = _numbered(  # those that wait to be sent
    "alerts",
    *_required(Time, "created_at"),
    *_required(AnyText, "title body"),
    *_required(JSON, "sent_to"),  # a `notify.ledger.Ledger`
    *_required(AnyText, "audience", ""),
    *_required(Double, "queued_at", "0"),
)

# Exports. Their files are here too, so that every receiver and every backup has them.

exports = _numbered(
    "exports",
    *_required(AnyText, "name query format"),
    *_required(JSON, "parameters"),
    Column("schedule", AnyText),
    *_required(JSON, "notify"),  # secret
    Column("next_run_at", Time),
    *_required(Integer, "version"),
    Index("exports_by_name", "name", unique=True),
)
instances = _numbered(
    "export_instances",
    _of("exports", "export_id"),
    *_required(Time, "created_at"),
    Column("due_at", Time),  # null when made on request
    *_required(AnyText, "format"),
    Column("size", BigInteger),  # this and the digest are null when no file could be made
    *_optional(AnyText, "digest error"),
    *_required(JSON, "warnings"),  # the query's, for which a CSV file has no place
    Column("missing_about", AnyText),  # which the Exports page adds to the file
    Column("delivery", AnyText),  # pending, sent or failed; null when it goes to nobody
    Column("send_at", Time),  # the next try, while the delivery is pending
    *_required(JSON, "sent_to"),  # a `notify.ledger.Ledger`
    Column("tried_at", Time),
    *_required(BigInteger, "tried_for", "0"),  # seconds, less jumps of the clock
    Index("export_instances_by_export", "export_id"),
)
pieces = Table(
    "export_pieces",
    metadata,
    _of("export_instances", "instance_id", primary_key=True),
    *_key(Integer, "number"),
    *_required(LargeBinary, "packed"),  # in order, they are one gzip stream
)
