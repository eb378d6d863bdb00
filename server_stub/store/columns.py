"""Column types that hold, compare and sort alike on SQLite and PostgreSQL."""

import hashlib
import zlib
from datetime import datetime, timedelta, timezone
from typing import Any, TypeAlias

from pydantic_core import to_json
from sqlalchemy import BigInteger, Dialect, Integer, Row, Select, Text, TypeDecorator
from typing_extensions import Unpack

MAX_ID = 2**63 - 1

AnySelect: TypeAlias = "Select[Unpack[tuple[Any, ...]]]"
AnyRow: TypeAlias = "Row[Unpack[tuple[Any, ...]]]"

# SQLite counts up only in a key that is spelled INTEGER, which has 64 bits there.
Id = BigInteger().with_variant(Integer(), "sqlite")
CodePointText = Text().with_variant(Text(collation="C"), "postgresql")

_EPOCH = datetime(1970, 1, 1, tzinfo=timezone.utc)
_MICROSECOND = timedelta(microseconds=1)


def storable(text: str) -> str:
    """PostgreSQL holds no NUL, and neither database a lone surrogate."""
    if not text.isascii():
        text = text.encode(errors="replace").decode()
    return text.replace("\x00", "\N{SYMBOL FOR NULL}")


def id_of(*parts: object, text: bytes = b"") -> int:
    """For a row that is kept once, however many machines have it."""
    return int.from_bytes(hashlib.sha256(to_json(parts) + text).digest()[:8], "big") >> 1


def name_key(name: str) -> int:
    return zlib.crc32(name.encode(errors="replace")) >> 1


class AnyText(TypeDecorator[str]):
    """Takes any string, as a value or in a filter, and sorts by code point."""

    impl = CodePointText
    cache_ok = True

    def process_bind_param(self, value: str | None, dialect: Dialect) -> str | None:
        return None if value is None else storable(value)


class Time(TypeDecorator[datetime]):
    """An aware datetime, kept as microseconds since 1970."""

    impl = BigInteger
    cache_ok = True

    def process_bind_param(self, value: datetime | None, dialect: Dialect) -> int | None:
        return None if value is None else (value - _EPOCH) // _MICROSECOND

    def process_result_value(self, value: int | None, dialect: Dialect) -> datetime | None:
        return None if value is None else _EPOCH + value * _MICROSECOND
