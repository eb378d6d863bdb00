"""Reading a large JSON file value by value, so that no file can fill the memory."""

import re
from collections.abc import Iterator
from typing import IO, Any

import ijson

from server_stub.ecosystems.base import MB
from server_stub.feeds.formats.files import LARGEST_RECORD, FeedFile, Refused

_DEEPEST = 30


def values_at(file: FeedFile, depth: int) -> Iterator[tuple[tuple[str, ...], Any]]:
    """The values that `depth` keys lead to, and the plain ones above them. An array's key is empty.

    ijson's own `items` needs memory by the square of a file's depth: 20 GB for 100,000 brackets.
    """
    keys: list[str] = []
    unfinished: list[Any] = []  # None for an object or array above `depth`
    with file.open() as stream:
        if re.match(rb'[^{\[\n]*\w"?[,;\t]"?\w', stream.peek(200)):
            raise Refused("it is a table, such as a CSV file, and this feed is JSON; download that instead")
        metered = _Metered(stream)
        for event, value in ijson.basic_parse(metered, buf_size=16_384):
            if event == "map_key":
                keys[-1] = value
                continue
            if event in ("start_map", "start_array"):
                if len(keys) > _DEEPEST:
                    raise Refused(f"it is nested more than {_DEEPEST} deep")
                unfinished.append(None if len(keys) < depth else {} if event == "start_map" else [])
                keys.append("")
                continue
            if event in ("end_map", "end_array"):
                keys.pop()
                if (value := unfinished.pop()) is None:
                    continue
            if len(keys) <= depth:
                metered.count = 0
                yield tuple(keys), value
            elif isinstance(holder := unfinished[-1], dict):
                holder[keys[-1]] = value
            else:
                holder.append(value)


class _Metered:
    def __init__(self, stream: IO[bytes]) -> None:
        self._stream, self.count = stream, 0

    def read(self, size: int) -> bytes:
        self.count += size
        if self.count > LARGEST_RECORD:
            raise Refused(f"a part of it is over the limit of {LARGEST_RECORD // MB} MB for a record")
        return self._stream.read(size)
