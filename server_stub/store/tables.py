"""The fleet's tables. A change here needs a migration; a test compares the two."""

from typing import Any

from sqlalchemy import (
    JSON,
    BigInteger,
    Boolean,
    Column,
    Float,
    ForeignKey,
    Index,
    Integer,
    LargeBinary,
    MetaData,
    Table,
    false,
    text,
)

from server_stub.store.columns import AnyText, Id, Time

metadata = MetaData()


def _machine_id() -> Column[int]:
    return Column("machine_id", Id, ForeignKey("machines.id", ondelete="CASCADE"), nullable=False)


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

# Whoever changes a machine's reports, bodies, tags or pending updates locks its row here first.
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
    Column("turns_since", Time),  # the date in history from which they may have taken turns
    Column("turns_left", BigInteger),  # the seconds without a turn that end that belief
    Column("history_version", BigInteger, nullable=False, server_default="0"),  # rises when its past changes
    Column("stored_bytes", BigInteger, nullable=False, server_default="0"),
    Column("exploited", Boolean, nullable=False, server_default=false()),  # follows the feeds too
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
    Index("machines_by_token", "token_id"),
    Index("machines_exploited", "exploited"),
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
    Column("key_hash", LargeBinary),  # of the Idempotency-Key
    Column("run", BigInteger),  # a hash of `run_id`
    Column("previous_run", BigInteger),
    Column("cloned", Boolean, nullable=False, server_default=false()),
    Index("reports_by_date", "machine_id", "dated_at"),
    Index("reports_by_key", "machine_id", "key_hash", unique=True),
    Index("reports_by_body", "body_id"),
    sqlite_autoincrement=True,
)

_EXPLOITED = text("exploited IS NOT NULL")


def _rating(table: str) -> list[Column[Any] | Index]:
    """What the feeds say of a row that many machines share. Its id is a hash of what was rated."""
    return [
        Column("id", Id, primary_key=True, autoincrement=False),
        Column("release", AnyText, index=True),  # as the feeds name it; null where none describes it
        Column("generation", BigInteger, nullable=False, server_default="-1", index=True),  # of the feeds
        Column("exploited", AnyText),  # JSON, or null: pairs of a KEV flaw and its package
        Index(f"{table}_exploited", "id", sqlite_where=_EXPLOITED, postgresql_where=_EXPLOITED),
    ]


# A step of one source package from one version to another, which is a security update or may fix a flaw.
fixes = Table(
    "fixes",
    metadata,
    *_rating("fixes"),
    Column("checker", AnyText, nullable=False),
    Column("package", AnyText, nullable=False),
    Column("is_security", Boolean, nullable=False),
    Column("priority", AnyText, nullable=False),
    Column("facts", AnyText),
    Column("rank", BigInteger, index=True),  # higher is more urgent; null where nothing is known to be fixed
    Column("epss", Float),
    Column("severity", Integer),
    Column("flaw_count", Integer, nullable=False, server_default="0"),
    Column("worst", AnyText),  # JSON: the first of its flaws
    Index("fixes_by_package", "package", "checker"),
)

inventories = Table(
    "inventories",
    metadata,
    *_rating("inventories"),
    Column("ecosystem", AnyText, nullable=False),
    Column("in_container", Boolean, nullable=False),
    Column("compressed", LargeBinary, nullable=False),
)

# Only the current ones. Without an inventory, a row says that these sources, or all, have none.
machine_inventories = Table(
    "machine_inventories",
    metadata,
    Column("id", Id, primary_key=True),
    _machine_id(),
    Column("checker", AnyText, nullable=False),
    Column("inventory_id", Id, ForeignKey("inventories.id"), index=True),
    Column("sources", AnyText, nullable=False),  # JSON
    Column("size", Integer, nullable=False),  # its part of `stored_bytes`
    Index("machine_inventories_by_machine", "machine_id"),
    sqlite_autoincrement=True,
)

_OPEN = text("resolved_at IS NULL")
_HAS_FIX = text("fix_id IS NOT NULL")

pending_updates = Table(
    "pending_updates",
    metadata,
    Column("id", Id, primary_key=True),
    _machine_id(),
    Column("checker", AnyText, nullable=False),
    Column("name", AnyText, nullable=False),
    Column("source", AnyText),
    Column("current_version", AnyText, nullable=False),
    Column("new_version", AnyText, nullable=False),
    Column("type", AnyText, nullable=False),
    Column("priority", AnyText, nullable=False),
    Column("phasing", AnyText),
    Column("url", AnyText),
    Column("ignored", Boolean, nullable=False, server_default=false()),  # by a rule of the host; still open
    Column("ignored_reason", AnyText),
    Column("ignored_until", AnyText),  # a day, as in 2026-03-01
    Column("source_package", AnyText),  # null where it is the name
    Column("fix_facts", AnyText),
    Column("fix_id", Id, ForeignKey("fixes.id")),  # null once resolved
    Column("first_seen_at", Time, nullable=False),
    Column("resolved_at", Time),
    Index(
        "pending_updates_by_fix",
        "fix_id",
        "ignored",
        "machine_id",
        sqlite_where=_HAS_FIX,
        postgresql_where=_HAS_FIX,
    ),
    Index("pending_updates_by_machine", "machine_id", "resolved_at"),
    Index("pending_updates_by_name", "name", sqlite_where=_OPEN, postgresql_where=_OPEN),
    sqlite_autoincrement=True,
)
