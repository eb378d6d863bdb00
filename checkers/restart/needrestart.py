"""What this host's needrestart is told to leave alone. Its config is Perl, which is read and never run."""

import os
import re
from contextlib import suppress
from pathlib import Path

from checkers.toolkit.files import decode_anyhow, names_in, read_regular

_MAX_CONFIG = 1024 * 1024
_SETTINGS = ("override_rc", "blacklist_rc", "blacklist", "defno")
_TOKEN = re.compile(
    r"""\#[^\n]*
    | \$nrconf\s*\{\s*['"]?(?P<setting>[\w-]+)['"]?\s*\}
    | \b(?:qr|qq?)(?:\s*(?P<bracket>[(\[{<])|(?P<mark>[^\w\s]))
    | (?P<quote>['"])
    | [$@%]?\w+ | => | \S""",
    re.X,
)
_CLOSING = dict(zip("([{<", ")]}>", strict=True))
_PUNCTUATION = {*"{}[]()@%,=->", "=>", "push", "unshift"}

_Statement = list[str | re.Pattern[str]]


class Needrestart:
    """Only what holds a restart back is taken over. `unclear` is a file that could hold back any."""

    def __init__(self, root: Path) -> None:
        self._folder = root / "etc/needrestart"
        self._overrides: dict[re.Pattern[str], bool] = {}
        self._blacklists: dict[str, list[re.Pattern[str]]] = {"blacklist_rc": [], "blacklist": []}
        self._by_default = True
        self.unclear: Path | None = None
        snippets = [f"conf.d/{name}" for name in names_in(self._folder / "conf.d") if name.endswith(".conf")]
        for file in (self._folder / name for name in ("needrestart.conf", *snippets)):
            try:
                with suppress(FileNotFoundError):
                    for statement in _statements(decode_anyhow(read_regular(file, _MAX_CONFIG))):
                        self._take(statement)
            except (OSError, ValueError):
                self.unclear = file

    def defers(self, service: str, program: str) -> bool:
        overrides = [restart for pattern, restart in self._overrides.items() if pattern.search(service)]
        return (
            not all(overrides or [self._by_default])
            or any(pattern.search(service) for pattern in self._blacklists["blacklist_rc"])
            or any(pattern.search(program) for pattern in self._blacklists["blacklist"])
        )

    def procedure(self, service: str) -> Path | None:
        """The program that needrestart runs in place of systemctl."""
        program = self._folder / "restart.d" / service
        return program if os.path.exists(program) else None

    def _take(self, statement: _Statement) -> None:
        setting = next((name for name in _SETTINGS if f"${name}" in statement), None)
        if not setting:
            return
        words = [word for word in statement if word not in {*_PUNCTUATION, f"${setting}"}]
        patterns = [word for word in words if isinstance(word, re.Pattern)]
        if setting == "defno" and words in (["0"], ["1"]):
            self._by_default = words == ["0"]
        elif setting in self._blacklists and {*words} <= {*patterns, "0", "1"}:
            self._blacklists[setting] += patterns
        elif setting == "override_rc" and words == ["delete", *patterns]:
            self._overrides = {key: value for key, value in self._overrides.items() if key not in patterns}
        elif setting == "override_rc" and words[::2] == patterns and {*words[1::2]} <= {"0", "1"}:
            self._overrides.update(zip(patterns, (word == "1" for word in words[1::2]), strict=True))
        else:
            raise ValueError(setting)


def _statements(perl: str) -> list[_Statement]:
    """A setting is given as `$name`, and a string as a pattern. Raises ValueError."""
    statements: list[_Statement] = [[]]
    position = 0
    while token := _TOKEN.search(perl, position):
        position = token.end()
        if opening := token["bracket"] or token["mark"] or token["quote"]:
            text, position = _quoted(perl, position, opening)
            statements[-1].append(_pattern(text))
        elif token[0] == ";":
            statements.append([])
        elif not token[0].startswith("#"):
            statements[-1].append(f"${token['setting']}" if token["setting"] else token[0])
    return statements


def _quoted(perl: str, start: int, opening: str) -> tuple[str, int]:
    closing, depth = _CLOSING.get(opening, opening), 1
    for part in re.compile(r"\\.|.", re.S).finditer(perl, start):
        depth += -1 if part[0] == closing else part[0] == opening
        if not depth:
            return perl[start : part.start()], part.end()
    raise ValueError("unclosed")


def _pattern(text: str) -> str | re.Pattern[str]:
    """What holds a variable, or would mean something else to Python, is a word that nobody understands."""
    with suppress(re.error):
        if not re.search(r"\[:|(?<!\\)[$@][a-zA-Z_{]", text):
            return re.compile(text.replace(r"\z", r"\Z"))
    return "?"
