"""Fitting text and shell commands into a width without losing any of it."""

import re
import textwrap
from typing import NamedTuple

WIDTH = 80
_SHADES = {None: "", "red": "\x1b[31m", "green": "\x1b[32m", "yellow": "\x1b[33m"}
_SHELL_WORD = re.compile(r"""(?:'[^']*'|"(?:\\.|[^"\\])*"|\\.|[^\s'"\\])+""")


class Page(NamedTuple):
    """What a table is printed on."""

    width: int = WIDTH
    colour: bool = False

    def wrap(self, text: str, first: str = "", rest: str = "") -> list[str]:
        return wrap(text, first, rest, self.width)

    def paint(self, text: str, shade: str | None) -> str:
        """In bold, with or without a colour."""
        return f"{_SHADES[shade]}\x1b[1m{text}\x1b[0m" if self.colour else text


def wrap(text: str, first: str = "", rest: str = "", width: int = WIDTH) -> list[str]:
    """Lines that start with `first`, then with `rest`."""
    if not text.isascii():
        from rich.cells import cell_len

        if cell_len(text) > len(text):  # some characters take two columns, so allow for the worst
            room = (width - max(len(first), len(rest))) // 2
            return [(rest if n else first) + line for n, line in enumerate(textwrap.wrap(text, room))]
    if len(first) + len(text) <= width:
        return [first + text]
    return textwrap.wrap(text, width, initial_indent=first, subsequent_indent=rest, break_on_hyphens=False)


def wrap_command(command: str, indent: str, width: int = WIDTH) -> list[str]:
    """Broken with backslashes between words only, so that it still runs as pasted."""
    if command.startswith("# ") and command[2:3].strip():  # prose; a command in a comment is indented
        return wrap(command[2:], f"{indent}# ", f"{indent}# ", width)
    words = _SHELL_WORD.findall(command)
    if " ".join(words) != command or any(word.startswith("#") for word in words):
        return [indent + command]
    if len(indent + command) <= width:
        return [indent + command]
    lines = [indent + words[0]]
    for word in words[1:]:
        if lines[-1].endswith(";") and not lines[-1].endswith("\\;"):  # each step on a line of its own
            lines[-1] += " \\"
            lines.append(indent + word)
        elif len(f"{lines[-1]} {word} \\") <= width:
            lines[-1] += f" {word}"
        else:
            lines[-1] += " \\"
            lines.append(f"{indent}  {word}")
    return lines
