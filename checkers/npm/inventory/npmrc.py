"""One source of npm settings: an npmrc file, or the environment."""

import contextlib
import json
import os
import re
from pathlib import Path
from typing import NamedTuple

from checkers.npm.inventory.owned_files import OwnedFiles
from checkers.toolkit.trust import distrust

_MAX_BYTES = 1024 * 1024
_VARIABLE = re.compile(r"(?<!\\)(\\*)\$\{([^${}?]+)(\?)?\}")
_UNTIL_COMMENT = re.compile(r"(?:\\.|[^;#])*")
_ESCAPE = re.compile(r"\\([\\;#])")


class Layer(NamedTuple):
    place: str
    values: dict[str, str]
    """The items of a list (`key[]=`) are joined by line feeds."""
    trusted: bool
    """Whether it speaks for the agent's own user. Only then are variables filled in."""
    uid: int


def environment() -> Layer:
    values = {}
    for name, value in os.environ.items():
        if name.lower().startswith("npm_config_") and value:
            key = name[len("npm_config_") :]
            values[key if key.startswith("//") else key[:1].lower() + key[1:].lower().replace("_", "-")] = (
                value
            )
    return Layer("the environment", values, True, os.geteuid())


def load(path: Path, files: OwnedFiles, *, may_trust: bool = True) -> Layer:
    """Empty when the file is absent. Raises CheckError."""
    if str(path) == os.devnull or not (file := files.read(path, limit=_MAX_BYTES)):
        return Layer(str(path), {}, False, files.uid)
    trusted = may_trust and is_trusted(path)
    variables = dict(os.environ) if trusted else {}
    values = {_fill(key, variables): _fill(value, variables) for key, value in parse(file.text).items()}
    return Layer(str(path), values, trusted, file.uid)


def is_trusted(path: Path) -> bool:
    try:
        return distrust(path) is None
    except OSError:
        return False


def path_setting(value: str, home: Path) -> Path:
    """A path from an npmrc in `home`, where `~` and `${HOME}` mean that home and not the agent's."""
    return home / re.sub(r"^(~|\$\{HOME\})/", "", value)


def parse(text: str) -> dict[str, str]:
    values: dict[str, str] = {}
    for line in map(str.strip, text.split("\n")):
        if line.startswith("[") and line.endswith("]"):  # npm takes nothing from a section
            break
        written, equals, value = line.partition("=")
        if line and line[0] not in ";#":
            key, value = _unquote(written), _unquote(value) if equals else "true"
            if key.endswith("[]") and (key := key[:-2]) in values:
                value = f"{values[key]}\n{value}"
            values[key] = value
    return values


def _unquote(text: str) -> str:
    text = text.strip()
    if len(text) > 1 and text[0] == text[-1] == "'":
        return text[1:-1]
    if len(text) > 1 and text[0] == text[-1] == '"':
        with contextlib.suppress(ValueError):
            return str(json.loads(text))
        return text
    kept = _UNTIL_COMMENT.match(text)
    return _ESCAPE.sub(r"\1", kept[0] if kept else "").strip()


def _fill(text: str, variables: dict[str, str]) -> str:
    def value(match: re.Match[str]) -> str:
        slashes, name, optional = match.groups()
        if len(slashes) % 2:
            return match[0][(len(slashes) + 1) // 2 :]
        return slashes[len(slashes) // 2 :] + variables.get(name, "" if optional else f"${{{name}}}")

    return _VARIABLE.sub(value, text)
