"""The table's lines for each checker: its summary, its automatic updates and its errors."""

import re
from datetime import datetime
from enum import IntEnum

from agent.output.automatic import automatic_remarks
from agent.output.layout import Page
from agent.output.rows import PACKAGE_MANAGERS
from protocol import CheckerResult

_NOT_CHECKED = re.compile(r"; (\d+) not checked: (.*)")
_SHORT_LIST = 120


class Length(IntEnum):
    """However short, no error, warning, found project or count of what was not checked is left out."""

    WHOLE = 3
    LONG_LISTS_CUT = 2
    LISTS_COUNTED = 1
    ONE_LINE = 0


def summaries(
    entries: list[CheckerResult], now: datetime, page: Page, length: Length, *, security: bool
) -> list[str]:
    """With `security`, the entries have lost their other updates."""
    quiet = [entry for entry in entries if length is Length.ONE_LINE and _is_quiet(entry)]
    lines = [line for entry in entries if entry not in quiet for line in _lines(entry, now, page, length)]
    if quiet:
        text = f"{', '.join(entry.name for entry in quiet)}: no {'security ' * security}updates found"
        count = sum(int(number) for entry in quiet for number, _ in _NOT_CHECKED.findall(entry.summary))
        lines += page.wrap(text + f"; {count} not checked" * bool(count), rest="  ")
    return lines


def _is_quiet(entry: CheckerResult) -> bool:
    return not (entry.updates or entry.error or entry.automatic_updates or _keeps_its_notes(entry))


def _keeps_its_notes(entry: CheckerResult) -> bool:
    return bool(entry.found or entry.ignored) or entry.name in PACKAGE_MANAGERS


def _lines(entry: CheckerResult, now: datetime, page: Page, length: Length) -> list[str]:
    text, remarks = _shortened(entry, page.width, length), list(automatic_remarks(entry, now))
    if length is Length.ONE_LINE and remarks and not remarks[0].is_warning:
        text += f"; {remarks.pop(0).text}"
    lines = page.wrap(text, rest="  ")
    for remark in remarks:
        wrapped = page.wrap(remark.text, "  ", "    ")
        lines += [page.paint(line, "yellow") if remark.is_warning else line for line in wrapped]
    for error in (entry.error or "").splitlines():
        lines += [page.paint(line, "red") for line in page.wrap(error, "  Error: ", "    ")]
    return lines


def _shortened(entry: CheckerResult, width: int, length: Length) -> str:
    text, end = f"{entry.name}: {entry.summary}", ""
    if length < Length.WHOLE and (found := _NOT_CHECKED.search(text)):
        text, end, names = text[: found.start()], f"; {found[1]} not checked", found[2]
        if len(names) > _SHORT_LIST:
            names = f"{names[:_SHORT_LIST].rsplit(', ', 1)[0]}, ... (--all lists more)"
        end += f": {names}" * (length is Length.LONG_LISTS_CUT)
    if length is Length.ONE_LINE and not _keeps_its_notes(entry):
        while len(text + end) > width and "; " in (uncut := text.removesuffix("; ...")):
            text = f"{uncut.rpartition('; ')[0]}; ..."
    return text + end
