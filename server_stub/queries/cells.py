"""A value as the text of a table's cell, and as a cell that a spreadsheet will leave alone."""

import re
from datetime import datetime
from functools import lru_cache

from protocol.text import printable

# Also after a semicolon, where Excel splits a line in much of Europe, and in full width, as Japanese has it.
_FORMULA = re.compile(r'(^|;)(?=[\s"]*[-=+@\uff0d\uff1d\uff0b\uff20])')
# Text that would be read as another value.
_MISREAD = re.compile(
    r"""\s*(
        0\d[\d.]*                     # 007 as 7
      | \d*\.\d+0 | \d*\.\d{10,}      # 1.10 as 1.1
      | \d{12,}(\.\d+)?               # rounded, or shown with an exponent
      | \d+\.?\d*e[-+]?\d+            # a digest such as 12e345
      | \d+([-/]\d+){1,2}             # 3-1 as a date
      | \d+(:\d+){1,2}(\.\d+)?        # 1:2.3 as a time
    )\s*""",
    re.VERBOSE | re.IGNORECASE,
)


def cell_text(value: object) -> str:
    """One line, without control characters."""
    match value:
        case str():
            return printable(value)
        case None:
            return ""
        case bool():
            return "true" if value else "false"
        case datetime():
            return f"{value:%Y-%m-%dT%H:%M:%SZ}"
        case list():
            return printable(", ".join(value))
    return str(value)


def spreadsheet_cell(value: object) -> object:
    """A number as it is. Text from hosts gets an apostrophe where it would otherwise not stay that text."""
    if isinstance(value, str):
        return _kept_as_text(value)
    if isinstance(value, list):
        return _kept_as_text(", ".join(value))
    return value if type(value) in (int, float) else cell_text(value)


@lru_cache(maxsize=4096)  # most cells of a long result repeat
def _kept_as_text(text: str) -> str:
    text = printable(text)
    return f"'{text}" if _MISREAD.fullmatch(text) else _FORMULA.sub(r"\1'", text)
