"""The constants that a wp-config.php defines, worked out without running it.

Follows what paths are commonly built from, and takes no notice of conditions.
"""

import os
import re
from pathlib import Path

from checkers.toolkit.files import decode, read_regular
from checkers.wordpress.inventory.site_files import real_path

_MAX_BYTES = 128 * 1024
_MAX_FILES = 20
_MAX_VALUE = 4096
_MAX_EXPRESSION = 100
_TOKEN = re.compile(
    r"""(?P<skip> \s+ | /\*.*?(?:\*/|\Z) | (?://|\#)(?:(?!\?>)[^\n])* | <\?php )
    | \?>.*?(?:<\?php|\Z) | '(?:[^'\\]|\\.)*'? | "(?:[^"\\]|\\.)*"? | \$?\w+ | .""",
    re.VERBOSE | re.DOTALL,
)
_ENV_VALUE = r"""(?:"([^"]*)"|'([^']*)'|([^#]*))"""
_INCLUDES = ("require", "require_once", "include", "include_once")
_NOT_CONFIG = ("wp-settings.php", "autoload.php")


def php_text(data: bytes) -> str:
    try:
        return decode(data)
    except ValueError:  # PHP has no encoding, and old files have comments in Latin-1
        return os.fsdecode(data)


class Constants:
    """`values` has every constant and variable met, as text; None where it cannot be worked out."""

    def __init__(self, **known: str) -> None:
        self.values: dict[str, str | None] = dict(known)
        self.partial = False
        """Whether it includes a file whose name cannot be worked out."""
        self._files: list[Path] = []
        self._bytes_left = _MAX_BYTES

    def read(self, path: Path) -> None:
        """Raises OSError when the file, or one that it includes, is there but cannot be read."""
        if path not in self._files and len(self._files) < _MAX_FILES:
            self._files.append(path)
            data = read_regular(path, self._bytes_left)
            self._bytes_left -= len(data)
            self.scan(php_text(data), real_path(path))

    def scan(self, code: str, path: Path, *, follow: bool = True) -> None:
        tokens = [match[0] for match in _TOKEN.finditer(code) if not match["skip"]]
        for at, token in enumerate(tokens):
            word, after = token.lower(), tokens[at + 1 : at + _MAX_EXPRESSION]
            if word == "define" and after[:1] == ["("] and after[2:3] == [","]:
                self.values.setdefault(after[1].strip("'\""), self._value(after[3:], path))
            elif word == "const" and after[1:2] == ["="]:
                self.values.setdefault(after[0], self._value(after[2:], path))
            elif word.startswith("$") and after[:1] == ["="] and after[1:2] not in (["="], [">"]):
                self.values[token] = self._value(after[1:], path)
            elif word.startswith("$") and after[:2] == [".", "="]:
                self.values[token] = self._value([token, ".", *after[2:]], path)
            elif follow and word in _INCLUDES:
                name = self._value(after, path)
                self.partial |= name is None
                included = path.parent / (name or "")
                if included.name not in _NOT_CONFIG and os.path.isfile(included):
                    self.read(included)

    def _value(self, tokens: list[str], path: Path) -> str | None:
        ahead = [*tokens, ""]
        try:
            value = self._joined(ahead, path)
        except (LookupError, ValueError):
            return None
        return value if ahead and ahead[0].startswith((")", ",", ";", "?>")) else None

    def _joined(self, ahead: list[str], path: Path) -> str:
        value = self._term(ahead, path)
        while ahead[0] == ".":
            ahead.pop(0)
            value += self._term(ahead, path)
        if len(value) > _MAX_VALUE or "\0" in value:
            raise ValueError("not a path")
        return value

    def _term(self, ahead: list[str], path: Path) -> str:
        token = ahead.pop(0)
        if token[0] == "'":
            return re.sub(r"\\(['\\])", r"\1", token[1:-1])
        if token[0] == '"':
            return self._interpolated(token[1:-1])
        if token == "(":
            return self._arguments(ahead, path)[0]
        if token == "$_SERVER" and ahead[1].strip("'\"") == "DOCUMENT_ROOT":
            del ahead[:3]
            return str(self._files[0].parent)
        if ahead[:4] == [":", ":", "get", "("]:  # Bedrock's Config::get
            del ahead[:4]
            return self._known(self._arguments(ahead, path)[0])
        if ahead[0] == "(":
            ahead.pop(0)
            arguments = self._arguments(ahead, path)
            return self._env(*arguments[:2]) if token.lower() == "env" else _call(token.lower(), arguments)
        if token.isdecimal():
            return token
        fixed = {"__DIR__": path.parent, "__FILE__": path, "DIRECTORY_SEPARATOR": "/", "TRUE": 1, "FALSE": ""}
        return str(fixed[token.upper()]) if token.upper() in fixed else self._known(token)

    def _arguments(self, ahead: list[str], path: Path) -> list[str]:
        arguments = [self._joined(ahead, path)]
        while (token := ahead.pop(0)) == ",":
            arguments.append(self._joined(ahead, path))
        if token != ")":
            raise ValueError("an operator that is not followed")
        return arguments

    def _env(self, name: str, *default: str) -> str:
        """As the `env()` of Composer projects, which reads a .env beside the config or above it."""
        for folder in real_path(self._files[0]).parents[:2]:
            if os.path.lexists(file := folder / ".env"):
                try:
                    text = php_text(read_regular(file, _MAX_BYTES))
                except OSError:
                    raise KeyError(name) from None
                setting = re.compile(rf"\s*(?:export\s+)?{re.escape(name)}\s*=\s*{_ENV_VALUE}")
                for line in filter(None, map(setting.match, reversed(text.splitlines()))):
                    value = "".join(line.groups("")).strip()
                    return {"true": "1", "false": ""}.get(value.lower(), value)
        return default[0]

    def _interpolated(self, text: str) -> str:
        if len(text) > _MAX_VALUE:
            raise ValueError("not a path")
        return re.sub(r"\{(\$\w+)\}|(\$\w+)", lambda match: self._known(match[1] or match[2]), text)

    def _known(self, name: str) -> str:
        if (value := self.values[name]) is None:
            raise KeyError(name)
        return value


def _call(function: str, arguments: list[str]) -> str:
    path, *more = arguments
    if function == "dirname":
        for _ in range(min(int(more[0]), _MAX_EXPRESSION) if more else 1):
            path = os.path.dirname(path.rstrip("/")) or "/"
        return path
    if function == "realpath":
        return os.path.normpath(path)
    if function == "rtrim" and more:
        return path.rstrip(more[0])
    raise KeyError(function)
