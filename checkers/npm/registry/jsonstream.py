"""Reading a JSON object member by member. A packument of 20 MB would take over 100 MB as a whole."""

import codecs
import json
import re
from collections.abc import Iterator
from typing import Any

_MAX_VALUE = 8 * 1024 * 1024
_NEXT = re.compile(r"[^ \t\r\n]")
_DELIMITER = re.compile(r"[ \t\r\n]*[,:}]")
_DECODER = json.JSONDecoder()


class JsonStream:
    """Its methods raise ValueError for anything but JSON of the expected shape."""

    def __init__(self, pieces: Iterator[bytes]) -> None:
        self._pieces = codecs.iterdecode(pieces, "utf-8-sig", "replace")
        self._text = ""
        self._at = 0

    def keys(self) -> Iterator[str]:
        """The keys of the object that starts here. After each, call `value` or `keys` for what it holds."""
        self._take("{")
        if self._peek() == "}":
            self._take("}")
            return
        while True:
            key = self.value()
            self._take(":")
            yield str(key)
            if self._take(",}") == "}":
                return

    def value(self) -> Any:
        self._peek()
        while True:
            try:
                value, end = _DECODER.raw_decode(self._text, self._at)
                if _DELIMITER.match(self._text, end):  # else it may be the first half of a number
                    self._at = end
                    return value
            except (json.JSONDecodeError, RecursionError):
                pass
            self._read_more()

    def _peek(self) -> str:
        while not (match := _NEXT.search(self._text, self._at)):
            self._at = len(self._text)
            self._read_more()
        self._at = match.start()
        return match[0]

    def _take(self, expected: str) -> str:
        if (found := self._peek()) not in expected:
            raise ValueError(f"expected {expected}")
        self._at += 1
        return found

    def _read_more(self) -> None:
        """At least double what is unread, so that a long value is not parsed again for every piece."""
        parts = [self._text[self._at :]]
        unread = size = len(parts[0])
        while size <= 2 * unread and (piece := next(self._pieces, None)):
            parts.append(piece)
            size += len(piece)
        if size == unread or unread > _MAX_VALUE:
            raise ValueError("unfinished value")
        self._text, self._at = "".join(parts), 0
