"""The settings of unattended-upgrades, which are part of apt's."""

import re
from collections.abc import Iterable, Iterator
from fnmatch import fnmatchcase
from functools import cached_property
from string import Template
from urllib.parse import unquote

from checkers import CheckError, Deadline, run
from checkers.apt.sources.archives import Archive

OWN = "Unattended-Upgrade::"
WHERE = "in /etc/apt/apt.conf.d"

_FIELDS = {
    **{name: name for name in ("origin", "label", "suite", "codename", "component", "site")},
    "o": "origin",
    "l": "label",
    "a": "suite",
    "archive": "suite",
    "n": "codename",
    "c": "component",
}
_TRUTH = dict.fromkeys(("1", "yes", "true", "with", "on", "enable"), True)
_TRUTH |= dict.fromkeys(("0", "no", "false", "without", "off", "disable"), False)


class Refused(Exception):
    """Why unattended-upgrades gives up before it installs anything, with the remedy."""


class Config:
    def __init__(self, deadline: Deadline) -> None:
        self._deadline = deadline
        output = run(["apt-config", "dump", "--format", "%F %V%n"], deadline)
        if output.code:
            raise CheckError(f"apt-config: {output.complaint}")
        pairs = (line.partition(" ")[::2] for line in output.stdout.splitlines())
        self._entries = [(unquote(key), unquote(value)) for key, value in pairs]

    def text(self, key: str, default: str = "") -> str:
        return next((value for name, value in self._entries if name.lower() == key.lower()), "") or default

    def flag(self, key: str, *, default: bool) -> bool:
        return _TRUTH.get(self.text(key).lower(), default)

    def values(self, key: str) -> list[str]:
        return [value for _, value in self._below(key)]

    def expressions(self, name: str) -> list[str]:
        """Those of Package-Blacklist or Package-Whitelist. Raises Refused."""
        for expression in (found := self.values(OWN + name)):
            try:
                re.compile(expression)
            except re.error as error:
                raise Refused(
                    f'"{expression}" in {name} is no regular expression ({error}). Correct it {WHERE}.'
                ) from None
        return found

    def allowed(self, archives: Iterable[Archive]) -> set[Archive]:
        """Raises Refused."""
        patterns = list(self._patterns())
        return {
            archive
            for archive in archives
            if any(all(fnmatchcase(getattr(archive, f), want) for f, want in pattern) for pattern in patterns)
        }

    def swallowed(self) -> list[str]:
        """Patterns that lack their semicolon. apt takes one for the name of the entry after it."""
        names = (name for key in ("Allowed-Origins", "Origins-Pattern") for name, _ in self._below(OWN + key))
        return [name for name in names if re.search("[=:]", name)]

    @cached_property
    def distribution(self) -> dict[str, str]:
        names = run(["lsb_release", "--short", "--id", "--codename"], self._deadline).stdout.splitlines()
        if len(names) != 2:
            raise CheckError("lsb_release does not name this system")
        return {"distro_id": names[0], "distro_codename": names[1]}

    def _below(self, key: str) -> Iterator[tuple[str, str]]:
        start = f"{key}::".lower()
        return (
            (name[len(start) :], value) for name, value in self._entries if name.lower().startswith(start)
        )

    def _patterns(self) -> Iterator[list[tuple[str, str]]]:
        """Each as the fields of an archive, with the wildcards that they must match."""
        for name, read in ("Allowed-Origins", _origin_and_suite), ("Origins-Pattern", _conditions):
            for written in self.values(OWN + name):
                try:
                    if pattern := read(Template(written).substitute(self.distribution)):
                        yield pattern
                except (KeyError, ValueError):
                    raise Refused(f'It cannot read "{written}" in {name}. Correct it {WHERE}.') from None


def _origin_and_suite(text: str) -> list[tuple[str, str]]:
    parts = re.split(r"(?<!\\):", text)
    origin, suite = parts if len(parts) > 1 else text.split()
    return [("origin", origin.replace("\\:", ":").strip()), ("suite", suite.strip())]


def _conditions(text: str) -> list[tuple[str, str]]:
    pairs = (condition.split("=") for condition in re.split(r"(?<!\\),", text) if text.strip())
    return [(_FIELDS[key.strip()], value.strip().replace("\\,", ",")) for key, value in pairs]
