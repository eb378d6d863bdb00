"""Changing one key in a TOML text, with every other line and comment left as it is."""

import json
import re
import sys
from collections.abc import Iterator
from contextlib import suppress

if sys.version_info >= (3, 11):
    import tomllib
else:
    import tomli as tomllib


def assignment(key: str, value: object) -> str:
    return f"{key} = {json.dumps(value, ensure_ascii=False)}"


def with_key(text: str, dotted: str, value: object) -> str | None:
    """A `value` of None takes the key out. Gives None for a layout that cannot be changed so."""
    table, _, key = dotted.rpartition(".")
    expected = tomllib.loads(text)
    holder = expected.setdefault(table, {}) if table else expected
    holder.pop(key, None)
    holder.update({} if value is None else {key: value})
    for changed in _attempts(text, table, key, "" if value is None else assignment(key, value)):
        with suppress(tomllib.TOMLDecodeError):
            if tomllib.loads(changed) == expected:
                return changed
    return None


def _attempts(text: str, table: str, key: str, line: str) -> Iterator[str]:
    """A pattern cannot tell which table a line is in, or whether it is inside a string. The parser can."""
    for old in re.finditer(rf"""(["']?){key}\1[ \t]*=[ \t]*""", text):
        if end := _end_of_value(text, old.end()):
            yield text[: old.start()] + line + text[end:]
    for sample in re.finditer(rf"^# {key} = .*\n", text, re.M):
        yield f"{text[: sample.end()]}{line}\n{text[sample.end() :]}"
    if not table:
        yield f"{line}\n{text}"
    for heading in re.finditer(rf"^[ \t]*\[[ \t]*{table}[ \t]*\].*", text, re.M):
        yield f"{text[: heading.end()]}\n{line}{text[heading.end() :]}"
    yield f"{text}\n[{table}]\n{line}\n"


def _end_of_value(text: str, start: int) -> int | None:
    """Of a string or an array."""
    for close in re.finditer(r"""["']+|\]""", text[start:]):
        with suppress(tomllib.TOMLDecodeError):
            tomllib.loads(f"key = {text[start : start + close.end()]}")
            return start + close.end()
    return None
