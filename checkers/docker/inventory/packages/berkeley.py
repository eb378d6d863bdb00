"""The values in a hash file of Berkeley DB, which rpm uses up to RHEL 8 and Amazon Linux 2."""

import struct
from collections.abc import Iterator
from itertools import pairwise
from typing import BinaryIO, NamedTuple

from checkers.docker.inventory.packages.root import Unreadable

_BYTE_ORDERS = {b"\x61\x15\x06\x00": "<", b"\x00\x06\x15\x61": ">"}
_PAGE_HEAD = 26
_HASH_PAGES, _OVERFLOW_PAGE = (2, 13), 7
_INLINE, _OFF_PAGE = 1, 3


class _Page(NamedTuple):
    next: int
    items: int
    used: int
    """Of an overflow page, how many bytes follow its head."""
    kind: int
    data: bytes


def values(file: BinaryIO, limit: int) -> Iterator[bytes]:
    """Reads no further than `limit`."""
    try:
        yield from _HashFile(file, limit).values()
    except (struct.error, LookupError, ValueError):
        raise Unreadable("is damaged") from None


class _HashFile:
    def __init__(self, file: BinaryIO, limit: int) -> None:
        head = file.read(36)
        self._file, self._order = file, _BYTE_ORDERS[head[12:16]]
        self._size, self._last = struct.unpack_from(f"{self._order}I8xI", head, 20)
        if not 512 <= self._size <= 65536 or self._size * self._last > limit:
            raise ValueError
        self._followed: set[int] = set()

    def values(self) -> Iterator[bytes]:
        for page in map(self._page, range(1, self._last + 1)):
            if page.kind in _HASH_PAGES:
                # Keys and values take turns, from the end of the page towards its start.
                starts = struct.unpack_from(f"{self._order}{page.items}H", page.data, _PAGE_HEAD)
                for end, start in list(pairwise(starts))[::2]:
                    yield self._value(page.data[start:end])

    def _value(self, item: bytes) -> bytes:
        if item[0] == _INLINE:
            return item[1:]
        kind, number, length = struct.unpack(f"{self._order}B3xII", item)
        value = bytearray()
        while number:
            page = self._page(number)
            if kind != _OFF_PAGE or page.kind != _OVERFLOW_PAGE or number in self._followed:
                raise ValueError
            self._followed.add(number)
            value += page.data[_PAGE_HEAD : _PAGE_HEAD + page.used]
            number = page.next
        return bytes(value[:length])

    def _page(self, number: int) -> _Page:
        self._file.seek(number * self._size)
        data = self._file.read(self._size)
        if len(data) != self._size or number > self._last:
            raise ValueError
        following, items, used, kind = struct.unpack_from(f"{self._order}IHHxB", data, 16)
        return _Page(following, items, used, kind, data)
