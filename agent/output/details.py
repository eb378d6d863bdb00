"""The table's full list: every row with its versions, in a block for each source."""

from collections.abc import Iterator

from agent.output.layout import Page
from agent.output.rows import Row, exposure_in_words
from protocol import Update
from protocol.report import MAX_USED_BY
from protocol.text import plural, some_of

UNDER_NAME = " " * 14
_NAME_COLUMN = 28
_FEW_ADVISORIES = 3
_PRIORITY_COLOURS = {"critical": "red", "high": "yellow"}


def detail_blocks(rows: list[Row], page: Page, everything: bool) -> Iterator[list[str]]:
    """Without `everything`, long lists of advisories are cut."""
    groups: dict[tuple[bool, str, str | None], list[Row]] = {}
    for row in rows:
        groups.setdefault((row.update.is_security, row.checker, row.update.source), []).append(row)
    for (security, checker, source), group in groups.items():
        title = f"{'Security updates' if security else 'Updates'}: {checker}{f', {source}' if source else ''}"
        width = min(max(len(row.update.name) for row in group), _NAME_COLUMN)
        lines = [page.paint(line, "red" if security else None) for line in page.wrap(title, rest="  ")]
        for row in group:
            lines += _row(row, width, page)
            ids = row.update.advisories or []
            exposure = exposure_in_words(row.update, MAX_USED_BY) if everything else None
            for text in filter(None, (exposure, some_of(ids, len(ids) if everything else _FEW_ADVISORIES))):
                lines += page.wrap(text, UNDER_NAME, UNDER_NAME)
        yield lines


def _row(row: Row, name_width: int, page: Page) -> list[str]:
    """No version is ever cut, since two of them usually differ at the end."""
    update = row.update
    remarks = [text for text in (update.type, update.phasing) if text and text not in ("security", "regular")]
    remarks += [plural(row.packages, "package")] * (row.packages > 1) + ["automatic"] * bool(update.automatic)
    change = change_of(update) + (f"  ({', '.join(remarks)})" if remarks else "")
    whole = after_priority(update, f"{update.name:<{name_width}}  {change}", page)
    if len(whole) == 1:
        return whole
    return after_priority(update, update.name, page) + page.wrap(change, UNDER_NAME, UNDER_NAME)


def change_of(update: Update) -> str:
    return f"{update.current_version or '?'} -> {update.new_version}"


def after_priority(update: Update, text: str, page: Page) -> list[str]:
    lines = page.wrap(text, f"  {update.priority:<8}  ", UNDER_NAME)
    if shade := _PRIORITY_COLOURS.get(update.priority):
        lines[0] = lines[0].replace(update.priority, page.paint(update.priority, shade), 1)
    return lines
