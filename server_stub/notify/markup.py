"""Fitting a plain message to a service: its length, and what it would take for markup or a mention."""

import re
from collections.abc import Iterator

from protocol.text import shorten

FENCE = "```"
"""A line of its own before and after a command. A command goes out whole and unchanged, or not at all."""

_LEFT_OUT = "The command cannot be shown here. It is on the machine's page."
_TITLE_MARKUP = 16  # what Apprise puts around a title that it joins to the text
# What chat services turn into a mention or a disguised link, even in plain text.
_ACTIVE = re.compile(r"<(?=[!@#]|\w+:)|(?<![^\W_])@(?=\S)|@(?=(?i:everyone|here|room))|\](?=\()")
_MARKUP = re.compile(r"[\\`*~\[\]<>|#$&]|(?<![^\W_])_|_(?![^\W_])")
_LINK = re.compile(r"https?://\S+")


def fit(
    title: str, body: str, *, title_limit: int, limit: int, chat: bool, markdown: bool
) -> tuple[str, str]:
    """A service would refuse a longer message each time it is tried, and most count the title in."""
    title = _prose(title, chat, markdown and not title_limit)
    title = shorten(title, min(title_limit or limit, limit // 2))
    room = limit - len(title) - _TITLE_MARKUP
    parts = list(_parts(body, room // 2, chat, markdown))
    if len(whole := "\n".join(parts)) <= room:
        return title, whole
    kept = []
    for part in parts:  # half a command or link would be worse than none
        if (room := room - len(part) - 1) < 1:
            break
        kept.append(part)
    return title, "\n".join([*kept, "…"]) if kept else shorten(parts[0], room + len(parts[0]))


def _parts(body: str, longest_command: int, chat: bool, markdown: bool) -> Iterator[str]:
    lines = iter(body.split("\n"))
    for line in lines:
        if line != FENCE:
            yield line if _LINK.fullmatch(line) else _prose(line, chat, markdown)
            continue
        command = "\n".join(iter(lambda: next(lines, FENCE), FENCE))
        if len(command) > longest_command or (chat and _ACTIVE.search(command)):
            yield _LEFT_OUT
        else:
            yield f"{FENCE}\n{command}\n{FENCE}" if markdown else command


def _prose(line: str, chat: bool, markdown: bool) -> str:
    if chat:
        line = _ACTIVE.sub("\\g<0>\N{ZERO WIDTH SPACE}", line)
    return _MARKUP.sub(r"\\\g<0>", line) if markdown else line
