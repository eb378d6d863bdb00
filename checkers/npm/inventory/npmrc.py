"""One source of npm settings: a file, or the environment."""

import contextlib
import json
import os
import re
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

from checkers import CheckError
from checkers.toolkit.owned_files import OwnedFiles
from checkers.toolkit.trust import distrust

_MAX_BYTES = 1024 * 1024
_VARIABLE = re.compile(r"(?<!\\)(\\*)\$\{([^${}?:-]+)(?:(\?)|:?-([^${}]*))?\}")
_UNTIL_COMMENT = re.compile(r"(?:\\.|[^;#])*")
_ESCAPE = re.compile(r"\\([\\;#])")

Reader = Callable[[str], dict[str, str]]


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


def load(path: Path, files: OwnedFiles, *, may_trust: bool = True, reader: Reader | None = None) -> Layer:
    """Empty when the file is absent. `reader` is for a file that is no npmrc. Raises CheckError."""
    if str(path) == os.devnull or not (file := files.read(path, limit=_MAX_BYTES)):
        return Layer(str(path), {}, False, files.uid)
    try:
        written = (reader or parse)(file.text)
    except ValueError as error:
        raise CheckError(f"Cannot follow {path}: {error}. Correct it.") from None
    trusted = may_trust and is_trusted(path)
    values = {}
    for key, value in written.items():
        # A registry that came out empty would hand its names to the default one.
        values[_fill(key, trusted)] = _fill(value, trusted) or (value if key.endswith("registry") else "")
    return Layer(str(path), values, trusted, file.uid)


def find(layers: list[Layer], key: str) -> Layer | None:
    """The strongest layer that gives `key` a value, unless a stronger one takes it back with `null`."""
    layer = next((layer for layer in layers if layer.values.get(key)), None)
    return layer if layer and layer.values[key] != "null" else None


def get(layers: list[Layer], key: str) -> str | None:
    return layer.values[key] if (layer := find(layers, key)) else None


def is_trusted(path: Path) -> bool:
    try:
        return distrust(path) is None
    except OSError:
        return False


def path_setting(value: str, home: Path) -> Path:
    """A path from an npmrc in `home`, where `~` and `${HOME}` mean that home and not the agent's."""
    return home / re.sub(r"^(~|\$\{HOME\}|\$HOME)(/+|$)", "", value)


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


def _fill(text: str, trusted: bool) -> str:
    def value(match: re.Match[str]) -> str:
        slashes, name, optional, fallback = match.groups()
        if len(slashes) % 2:
            return match[0][(len(slashes) + 1) // 2 :]
        unset = "" if optional else fallback if trusted and fallback is not None else f"${{{name}}}"
        return slashes[len(slashes) // 2 :] + (os.environ.get(name, unset) if trusted else unset)

    return _VARIABLE.sub(value, text)
