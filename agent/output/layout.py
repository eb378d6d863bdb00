"""Fitting text and shell commands into 80 columns without losing any of it."""

import re
import textwrap

WIDTH = 80
_SHELL_WORD = re.compile(r"""(?:'[^']*'|"(?:\\.|[^"\\])*"|\\.|[^\s'"\\])+""")


def wrap(text: str, first: str = "", rest: str = "") -> list[str]:
    """Lines that start with `first`, then with `rest`."""
    if not text.isascii():
        from rich.cells import cell_len

        if cell_len(text) > len(text):  # some characters take two columns, so allow for the worst
            room = (WIDTH - max(len(first), len(rest))) // 2
            return [(rest if n else first) + line for n, line in enumerate(textwrap.wrap(text, room))]
    if len(first) + len(text) <= WIDTH:
        return [first + text]
    return textwrap.wrap(text, WIDTH, initial_indent=first, subsequent_indent=rest, break_on_hyphens=False)


def wrap_command(command: str, indent: str) -> list[str]:
    """Broken with backslashes between words only, so that it still runs as pasted."""
    if command.startswith("# ") and command[2:3].strip():  # prose; a command in a comment is indented
        return wrap(command[2:], f"{indent}# ", f"{indent}# ")
    words = _SHELL_WORD.findall(command)
    if " ".join(words) != command or any(word.startswith("#") for word in words):
        return [indent + command]
    if len(indent + command) <= WIDTH:
        return [indent + command]
    lines = [indent + words[0]]
    for word in words[1:]:
        if lines[-1].endswith(";") and not lines[-1].endswith("\\;"):  # each step on a line of its own
            lines[-1] += " \\"
            lines.append(indent + word)
        elif len(f"{lines[-1]} {word} \\") <= WIDTH:
            lines[-1] += f" {word}"
        else:
            lines[-1] += " \\"
            lines.append(f"{indent}  {word}")
    return lines
