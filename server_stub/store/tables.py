"""The fleet's tables. A change here needs a migration; a test compares the two."""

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

from server_stub.store.columns import AnyText, Id, Time

metadata = MetaData()


def _machine_id() -> Column[int]:
    return Column("machine_id", Id, ForeignKey("machines.id", ondelete="CASCADE"), nullable=False)


def _flags(*names: str) -> list[Column[Any]]:
    return [Column(name, Boolean, nullable=False, server_default=false()) for name in names]


def _texts(names: str, *, nullable: bool = False) -> list[Column[Any]]:
    return [Column(name, AnyText, nullable=nullable) for name in names.split()]


def _hash_id() -> Column[int]:
    """Of a row that many machines share. No foreign key leads to it: `findings.sweep` deletes the unused."""
    return Column("id", Id, primary_key=True, autoincrement=False)


def _key(*names: str) -> list[Column[Any]]:
    return [Column(name, BigInteger, primary_key=True, autoincrement=False) for name in names]


def _index_where(condition: str | ColumnElement[bool], name: str, *columns: str) -> Index:
    where = text(condition) if isinstance(condition, str) else condition
    return Index(name, *columns, sqlite_where=where, postgresql_where=where)


def _summary() -> list[Column[Any]]:
    """What lists and queries need of a report without unpacking its body."""
    return [
        Column("total_updates", Integer, nullable=False),
        Column("security_updates", Integer, nullable=False),
        Column("has_security", Boolean, nullable=False),
        Column("check_failed", Boolean, nullable=False),
    ]


settings = Table(
    "settings", metadata, Column("name", AnyText, primary_key=True), Column("value", AnyText, nullable=False)
)

_UNREVOKED = text("revoked_at IS NULL")

# sqlite_autoincrement, here and below: without it SQLite hands out a deleted row's id again.
tokens = Table(
    "tokens",
    metadata,
    Column("id", Id, primary_key=True),
    Column("name", AnyText, nullable=False),
    Column("scope", AnyText, nullable=False),
    Column("secret_hash", LargeBinary, nullable=False),
    Column("issued_at", Time, nullable=False),
    Column("expires_at", Time),
    Column("revoked_at", Time),
    Index("tokens_by_secret", "secret_hash", unique=True),
    Index("tokens_by_name", "name", unique=True, sqlite_where=_UNREVOKED, postgresql_where=_UNREVOKED),
    sqlite_autoincrement=True,
)

machines = Table(
    "machines",
    metadata,
    Column("id", Id, primary_key=True),
    Column("hostname_key", AnyText, nullable=False),
    Column("hostname", AnyText, nullable=False),
    Column("token_id", Id, ForeignKey("tokens.id")),  # null once released
    Column("created_at", Time, nullable=False),
    Column("refilled_at", Time),  # when its allowance under the rate limit is whole again
    Column("cloned_at", Time),  # since when two machines are believed to share the name
    Column("suspected_since", Time),  # the date in history from which they may have shared it
    Column("suspected_for", BigInteger),  # the seconds for which that lasts without a new sign
    Column("history_version", BigInteger, nullable=False, server_default="0"),  # rises when its past changes
    Column("stored_bytes", BigInteger, nullable=False, server_default="0"),
    Column("unsettled_since", Time),  # a report or a feed came then, and its findings are yet to follow
    Column("retired_at", Time),
    Column("heard_at", Double),  # the alerts' uptime at its last report; null until they have seen that
    # The rest describes the current report. The first three are null only inside the transaction
    # that creates the machine.
    Column("report_id", Id),
    Column("body_id", Id),
    Column("body_hash", LargeBinary),
    Column("last_report_at", Time, nullable=False),  # its arrival
    Column("checked_at", Time, nullable=False, server_default="0"),  # its timestamp
    Column("run", BigInteger),  # of the last current report that had one
    Column("dated_at", Time, nullable=False),
    *_summary(),
    Column("tags", JSON, nullable=False),
    Column("os", AnyText),
    Column("agent_version", AnyText),
    Index("machines_by_hostname", "hostname_key", unique=True),
    Index("machines_by_token", "token_id", "stored_bytes"),
    _index_where("unsettled_since IS NOT NULL", "machines_unsettled", "id"),
    sqlite_autoincrement=True,
)

machine_tags = Table(
    "machine_tags",
    metadata,
    Column("machine_id", Id, ForeignKey("machines.id", ondelete="CASCADE"), primary_key=True),
    Column("tag", AnyText, primary_key=True),
    Index("machine_tags_by_tag", "tag", "machine_id"),
)

# A body names its host, so it belongs to one machine.
bodies = Table(
    "bodies",
    metadata,
    Column("id", Id, primary_key=True),
    _machine_id(),
    Column("hash", LargeBinary, nullable=False),
    Column("compressed", LargeBinary, nullable=False),
    Index("bodies_by_hash", "machine_id", "hash", unique=True),
    sqlite_autoincrement=True,
)

reports = Table(
    "reports",
    metadata,
    Column("id", Id, primary_key=True),
    _machine_id(),
    Column("body_id", Id, ForeignKey("bodies.id"), nullable=False),
    Column("timestamp", Time, nullable=False),  # by the host's clock
    Column("dated_at", Time, nullable=False),  # its place in history, with `id` to break ties
    Column("received_at", Time, nullable=False),
    *_summary(),
    Column("durations", AnyText),
    Column("updater_times", AnyText),
    Column("key_hash", LargeBinary),  # of the Idempotency-Key
    Column("run", BigInteger),  # a hash of `run_id`
    Column("previous_run", BigInteger),
    Column("cloned", Boolean, nullable=False, server_default=false()),
    Column("size", BigInteger, nullable=False, server_default="0"),  # its part of `stored_bytes`
    Index("reports_by_date", "machine_id", "dated_at"),
    Index("reports_by_key", "machine_id", "key_hash", unique=True),
    Index("reports_by_body", "body_id"),
    sqlite_autoincrement=True,
)

# Where software is installed. Only a machine's current ones are kept.
places = Table(
    "places",
    metadata,
    Column("id", Id, primary_key=True),
    _machine_id(),
    *_texts("checker name kind"),  # a `fleet.installed.Kind`; the system has no name
    Column("inventory_id", BigInteger, index=True),  # null where it was not seen
    Column("gap", AnyText),  # why not: a `fleet.installed.Gap`
    *_flags("found"),  # by a search, and not checked for updates
    Column("size", BigInteger, nullable=False),  # its part of `stored_bytes`
    Index("places_by_machine", "machine_id"),
    sqlite_autoincrement=True,
)

# Places with just the same packages share one.
inventories = Table(
    "inventories",
    metadata,
    _hash_id(),
    *_texts("ecosystem"),
    Column("release", AnyText, index=True),  # null where no feed describes it
)

# With `name_key` in the key, a package is found by one look into each inventory. An index by package would
# instead make every new inventory rewrite a thousand pages.
inventory_packages = Table(
    "inventory_packages", metadata, *_key("inventory_id", "name_key", "package_id"), sqlite_with_rowid=False
)

packages = Table(
    "packages",
    metadata,
    _hash_id(),
    Column("release", AnyText),
    *_texts("name version source_package feed_name feed_version stream"),
    *_flags("is_foreign", "is_kernel", "is_running"),
    Column("name_key", BigInteger, nullable=False),  # a hash of `feed_name`
    Column("fix_id", BigInteger),  # for all of its fixable flaws; null where no feed describes it
    Index("packages_by_name", "name"),
    Index("packages_by_source", "source_package"),
    _index_where(column("is_running", Boolean) == true(), "packages_running", "is_kernel"),
    Index("packages_by_feed_name", "feed_name", "feed_version"),
)

# What is matched with the feeds, once: see `findings.fixes.Fix`. The rest is what they say of it.
fixes = Table(
    "fixes",
    metadata,
    _hash_id(),
    *_texts("package feed_name current stream"),
    *_texts("release new", nullable=True),
    Column("inventory_id", BigInteger),
    *_flags("offered", "matched", "rated"),
    *_flags("unexplained"),  # the host names an advisory that no feed has
    Column("digest", BigInteger),  # of its matches
    Column("flaw_count", Integer, nullable=False, server_default="0"),
    Column("worst_id", BigInteger),  # of its flaws
    Column("exploited_since", Time),
    Column("epss", Double),
    Column("severity", Integer),
    Index("fixes_by_release", "release"),
    Index("fixes_by_feed_name", "feed_name"),
    Index("fixes_by_package", "package"),
    _index_where(~column("rated", Boolean), "fixes_unrated", "matched", "release", "feed_name"),
    _index_where("exploited_since IS NOT NULL", "fixes_exploited", "id"),
    _index_where("inventory_id IS NOT NULL", "fixes_of_images", "inventory_id"),
    _index_where(column("unexplained", Boolean) == true(), "fixes_unexplained", "unexplained"),
)

fix_advisories = Table(
    "fix_advisories",
    metadata,
    *_key("fix_id"),
    Column("advisory", AnyText, primary_key=True),
    Index("fix_advisories_by_advisory", "advisory"),
    sqlite_with_rowid=False,
)

# Whose matches are a fix's flaws: its own, or for a container's image those of the packages inside.
fix_parts = Table(
    "fix_parts",
    metadata,
    *_key("fix_id", "part_id"),
    Index("fix_parts_by_part", "part_id"),
    sqlite_with_rowid=False,
)

matches = Table(
    "matches",
    metadata,
    *_key("fix_id", "flaw_id"),
    *_texts("fixed_version"),
    *_flags("needs_pro"),
    Index("matches_by_flaw", "flaw_id"),
    sqlite_with_rowid=False,
)

# As one feed describes it, so a CVE may have several rows. Only those with a match are here.
flaws = Table(
    "flaws",
    metadata,
    _hash_id(),
    *_texts("name title url notice"),
    Column("exploited_since", Time),
    Column("epss", Double),
    Column("severity", Integer),
    Index("flaws_by_name", "name"),
)

# The one record of what is wrong on a machine, and of how that ended. See `fleet.findings`.
findings = Table(
    "findings",
    metadata,
    Column("id", Id, primary_key=True),
    _machine_id(),
    *_texts("kind checker place package name current_version new_version type priority"),
    *_texts("source phasing url exposure used_by ignored_reason ignored_until", nullable=True),
    *_flags("security", "ignored", "automatic"),
    Column("fix_id", BigInteger),
    Column("first_seen_at", Time, nullable=False),
    Column("resolved_at", Time),
    *_texts("ending to_version", nullable=True),
    Column("ended_by", BigInteger),  # the report
    Column("security_since", Time),  # these two start its deadline
    Column("critical_since", Time),
    Column("offered_since", Time),  # a newer version, where the one before fixed no exploited flaw
    *_flags("awaits_restart"),  # it has ended, and the old version still ran
    *_flags("closed"),  # it has ended, and `patches` has the proof if there is any
    Column("on_time", Boolean),
    Index("findings_by_machine", "machine_id", "resolved_at"),
    _index_where(~column("closed", Boolean), "findings_unclosed", "machine_id", "security_since"),
    # These hold all that the fleet's lists need, which then never read the rows.
    _index_where(
        "resolved_at IS NULL AND fix_id IS NOT NULL",
        "findings_by_fix",
        *("fix_id", "checker", "machine_id", "security", "ignored", "priority", "exposure", "resolved_at"),
    ),
    _index_where(
        "resolved_at IS NULL",
        "findings_by_name",
        *("kind", "ignored", "name", "checker", "type", "priority", "security", "fix_id", "machine_id"),
        *("exposure", "current_version", "new_version", "resolved_at"),
    ),
    _index_where(
        "resolved_at IS NULL",
        "findings_by_package",
        *("package", "name", "machine_id", "checker", "fix_id", "kind", "ignored", "security"),
        *("priority", "exposure", "resolved_at"),
    ),
    sqlite_autoincrement=True,
)

# The command that a checker last gave for a machine's updates.
hints = Table(
    "hints",
    metadata,
    Column("id", Id, primary_key=True),
    _machine_id(),
    *_texts("checker text"),
    Index("hints_by_machine", "machine_id"),
    sqlite_autoincrement=True,
)

# What alerts may tell. See `findings.events`.
events = Table(
    "events",
    metadata,
    Column("id", Id, primary_key=True),
    *_texts("kind subject detail"),
    Column("machine_id", Id, ForeignKey("machines.id", ondelete="CASCADE"), index=True),
    Column("finding_id", Id, ForeignKey("findings.id", ondelete="CASCADE"), index=True),
    Column("due_at", Time),  # by which the host will have installed a fix by itself, by its own clock
    *_flags("ended"),
    *_flags("is_first"),  # no machine had it lately when it began
    *_flags("held"),  # when the alerts last looked
    Column("times", Integer, nullable=False, server_default="0"),  # that they found it begun
    Column("heard_at", Double, index=True),  # the alerts' uptime when it last began or ended, once they know
    Index("events_by_kind", "kind", "subject"),
    sqlite_autoincrement=True,
)

# The proof of each patch, as things stood on its day. It outlasts the finding, and a forgotten machine.
patches = Table(
    "patches",
    metadata,
    Column("id", Id, primary_key=True),
    Column("machine_id", Id, ForeignKey("machines.id", ondelete="CASCADE")),
    *_texts("hostname hostname_key checker place package from_version"),
    *_texts("to_version", nullable=True),  # null if it was removed
    Column("tags", JSON, nullable=False),
    Column("flaw_list_id", BigInteger, nullable=False, index=True),
    *_flags("exploited"),
    Column("first_seen_at", Time, nullable=False),
    Column("due_at", Time),  # null unless it was a security fix
    Column("fixed_at", Time, nullable=False),
    Index("patches_by_date", "fixed_at", "due_at"),
    Index("patches_by_machine", "machine_id", "fixed_at"),
    sqlite_autoincrement=True,
)

flaw_lists = Table("flaw_lists", metadata, _hash_id(), Column("names", JSON, nullable=False))

# An accepted risk has a package or a flaw, and maintenance has neither. See `fleet.exceptions`.
exceptions = Table(
    "exceptions",
    metadata,
    Column("id", Id, primary_key=True),
    *_texts("hostname hostname_key tag package flaw ended_by", nullable=True),
    *_texts("reason created_by"),
    Column("created_at", Time, nullable=False),
    Column("until", Time, nullable=False),
    Column("ended_at", Time),
    Column("last_kev_entry", BigInteger, nullable=False),  # when it was made
    *_flags("end_noted"),  # as an event
    sqlite_autoincrement=True,
)

# KEV's flaws, in the order in which this receiver learned of them.
kev_entries = Table(
    "kev_entries",
    metadata,
    Column("id", Id, primary_key=True),
    Column("cve", AnyText, nullable=False),
    Index("kev_entries_by_cve", "cve", unique=True),
    sqlite_autoincrement=True,
)
