"""What every checker's hint is made with: the quoting, the change of user, the order and the comments."""

import os
import pwd
import re
import shlex
import shutil
from collections.abc import Callable, Mapping, Sequence
from itertools import accumulate
from pathlib import Path

from checkers.base import Checker, Result
from protocol import Update
from protocol.text import printable, redact

Hint = Callable[[Sequence[Update]], str | None]
Checked = tuple[Result, Hint]

MAX_HINT = 100_000
NOT_AS_WRITTEN = "Left out, as it holds a control character or what looks like a secret:"
NOT_ALONE = "Not run, as this system takes its security fixes only with all other updates:"
_MORE = "# There is more than one hint can hold. Check again afterwards."

# An interactive zsh knows no comments. It runs `#` as a program, which is harmless unless these follow.
_ACTIVE = re.compile(r"""[&|<>(){}`$"\\!]""")
_IN_PROSE = str.maketrans({";": ",", "'": "\u2019", "(": "[", ")": "]", "<": "\u2039", ">": "\u203a"})


class HintFromCheck(Checker):
    """A checker whose hint needs what its check has learned. Write `check_with_hint` in place of both."""

    _hint: Hint | None = None

    def check_with_hint(self) -> Checked:
        """What `check` would return, and a function that does the work of `hint`."""
        raise NotImplementedError(f"{type(self).__name__} has no check_with_hint()")

    def check(self) -> Result:
        result, self._hint = self.check_with_hint()
        return result

    def hint(self, updates: Sequence[Update]) -> str | None:
        return self._hint(updates) if self._hint else None


class _Chosen(list[Update]):
    def __init__(self, updates: Sequence[Update], wanted: Callable[[Update], bool]) -> None:
        super().__init__(filter(wanted, updates))
        self.others = [update for update in updates if not wanted(update)]


class SecurityFixes(_Chosen):
    """The security fixes among some updates, as a hint is given them under `agent run --security`."""

    def __init__(self, updates: Sequence[Update]) -> None:
        super().__init__(updates, lambda update: update.is_security)


class Unattended(_Chosen):
    """The updates that `agent plan` asks for. Nobody will confirm the commands before they run.

    So the hint names each package, even if no other is pending, and leaves what needs a removal.
    """


def unasked(updates: Sequence[Update]) -> list[Update]:
    """Of the updates that `hint` was not given, those that are not ignored but only not asked for.

    The hint must not set out to install them, but need not hold back one that a fix depends on.
    """
    return updates.others if isinstance(updates, _Chosen) else []


def by_name_only(updates: Sequence[Update]) -> bool:
    """Whether an upgrade of everything could do more than `hint` was asked for."""
    return bool(unasked(updates)) or isinstance(updates, Unattended)


class Command(str):
    """A line for the admin's shell. If root runs it with nothing set, `words` is the same without a shell."""

    words: Sequence[str] = ()


class ScriptText(str):
    """A hint, which keeps its parts for a program that runs it."""

    steps: Sequence[Sequence[str]] = ()
    left: Sequence[str] = ()


def command(
    *words: str | Path,
    user: int = 0,
    cwd: Path | None = None,
    env: Mapping[str, str] | None = None,
    path: Path | None = None,
) -> str:
    """One program with its arguments, run as that uid in this host's way. `path` goes before the PATH."""
    variables = dict(env or {})
    if user and user != os.geteuid() and not _name_of(user):  # with no account it has no home either
        variables.setdefault("HOME", str(cwd or "/"))
    settings = [*(["-C", str(cwd)] if cwd else []), *(f"{key}={value}" for key, value in variables.items())]
    quoted = [*map(shlex.quote, settings), *([f'PATH={shlex.quote(str(path))}:"$PATH"'] if path else [])]
    line = Command(_as(user, " ".join([*(["env", *quoted] if quoted else []), shlex.join(map(str, words))])))
    line.words = [] if user or quoted else list(map(str, words))
    return line


def _as(user: int, line: str) -> str:
    if user and user == os.geteuid():
        return line
    name = _name_of(user) if user else None
    if user and not name:  # sudo and its like refuse a user without an account
        return _as(0, f"setpriv --reuid={user} --regid={user} --clear-groups {line}")
    # Also when the agent is root, since the admin who pastes may not be.
    if shutil.which("sudo"):
        return f"sudo -H -u {name} {line}" if name else f"sudo {line}"
    if shutil.which("doas") and os.geteuid():  # it lets root do nothing unless its config says so
        return f"doas -u {name} {line}" if name else f"doas {line}"
    line = f"runuser -u {name} -- {line}" if name else line
    return f"su - root -c {shlex.quote(line)}" if os.geteuid() else line


def _name_of(uid: int) -> str | None:
    try:
        return shlex.quote(pwd.getpwuid(uid).pw_name)
    except KeyError:
        return None


def _shown_as_it_is(line: str) -> bool:
    return printable(redact(line)) == line


class Script:
    """A hint: `#` lines for what is left to the admin, and then one line of steps.

    One line, and last, because a program that asks a question would take any pasted line after its own
    for the answer.
    """

    def __init__(self) -> None:
        self._steps: dict[tuple[str, ...], bool] = {}
        self._left: dict[str, dict[str, None]] = {}

    def run(self, *commands: str, security: bool = False) -> None:
        """A step, whose failure stops no other. Within it, each command needs those before it.

        Security steps come first, and otherwise the order is that of the calls.
        """
        step = " && ".join(commands)
        if not _shown_as_it_is(step):
            self.leave(f"{NOT_AS_WRITTEN} {step}")
        elif step:
            self._steps[commands] = security or self._steps.get(commands, False)

    def leave(self, reason: str, *commands: str) -> None:
        """Say what is not run and why. Each of `commands` is a single one, from `command`."""
        prose = _ACTIVE.sub("_", printable(redact(reason)).translate(_IN_PROSE))
        self._left.setdefault(prose, {}).update((line, None) for line in commands if _shown_as_it_is(line))

    def text(self) -> str | None:
        lines = []
        for reason, commands in self._left.items():
            lines += [f"# {reason}", *(f"#   {line}" for line in commands)]
        ordered = sorted(self._steps, key=lambda step: not self._steps[step])
        steps = list(map(" && ".join, ordered))
        notes = _as_many_as_fit(lines, MAX_HINT // 2)
        first = _as_many_as_fit(steps, MAX_HINT - len("\n".join([*notes, _MORE, ""])))
        more = [_MORE] if (first, notes) != (steps, lines) else []
        text = ScriptText("\n".join(filter(None, [*notes, *more, "; ".join(first)])))
        text.steps, text.left = ordered, [line.removeprefix("# ") for line in lines]
        return text or None


def _as_many_as_fit(parts: list[str], room: int) -> list[str]:
    ends = accumulate(len(part) + 2 for part in parts)
    return [part for part, end in zip(parts, ends, strict=True) if end <= room]
