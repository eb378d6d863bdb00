"""The feeds, and what they say."""

from sqlalchemy import JSON, BigInteger, Column, Integer, LargeBinary, Table

from server_stub.store.columns import AnyText, Time
from server_stub.store.tables import metadata

feeds = Table(
    "feeds",
    metadata,
    Column("name", AnyText, primary_key=True),
    Column("edition", BigInteger, nullable=False, server_default="0"),  # 0 before the first import
    Column("matched_edition", BigInteger, nullable=False, server_default="0"),  # that matching has taken up
    Column("digest", LargeBinary),
    Column("records", Integer, nullable=False, server_default="0"),
    Column("skipped", Integer, nullable=False, server_default="0"),  # records that could not be read
    Column("ranges", Integer, nullable=False, server_default="0"),
    Column("ranges_by_release", JSON),
    Column("covers", JSON),
    Column("published_at", Time),  # by its own account
    Column("current_at", Time),  # when it was last imported, or its server called it unchanged
    Column("validators", JSON),  # what makes the next request conditional
    Column("tried_at", Time),
    Column("wait_seconds", Integer, nullable=False, server_default="0"),  # from then to the next try
    Column("failures", Integer, nullable=False, server_default="0"),  # in a row
    Column("error", AnyText),
)

# Only the edition that `feeds` names is ever read. Another is being written, or deleted.
feed_blocks = Table(
    "feed_blocks",
    metadata,
    Column("feed", AnyText, primary_key=True),
    Column("edition", BigInteger, primary_key=True),
    Column("kind", AnyText, primary_key=True),
    Column("block", AnyText, primary_key=True),
    Column("packed", LargeBinary, nullable=False),
)
