"""The ranges that a project forces on its packages: npm's and pnpm's overrides, and Yarn's resolutions."""

import re
from collections import defaultdict
from collections.abc import Iterator
from typing import Any, NamedTuple

from checkers.npm import semver
from checkers.npm.inventory import specs
from checkers.npm.inventory.tree import Field, Package, above
from checkers.toolkit.owned_files import table

_SELECTOR = re.compile(r"(@?[^@]*)(?:@(?:npm:)?(.*))?", re.S)
_YARN_STEP = re.compile(r"(?:@[^/]+/)?[^/]+")
_PNPM_STEP = re.compile(r"(?<![ |@])>")
_YAML_PAIR = re.compile(r"""^ +(['"]?)([^#\s].*?)\1: +(['"]?)(\S.*?)\3(?: +#.*)?\r?$""", re.M)
_MAX_DEPTH = 8


class Rule(NamedTuple):
    field: Field
    selectors: list[str]
    """Each a name with an optional range: the package's last, after those that it must be below."""
    text: str


class Overrides:
    def __init__(self, manager: str, manifest: dict[str, Any], pnpm_settings: str) -> None:
        self._manager, self._manifest = manager, manifest
        self._rules: dict[str, list[Rule]] = defaultdict(list)
        for rule in sorted(self._read(pnpm_settings), key=lambda rule: -len(rule.selectors)):
            if rule.selectors and isinstance(rule.text, str) and rule.text not in ("", "*"):
                self._rules[_split(rule.selectors[-1])[0]].append(self._dereferenced(rule))

    def find(self, holder: Package, key: str, declared: str) -> Rule | None:
        if self._manager == "Yarn 1" and holder.workspace is not None and not holder.workspace.parts:
            return None
        for rule in self._rules.get(key, ()):
            *parents, (_, selected) = map(_split, rule.selectors)
            if selected and not semver.intersects(selected, specs.parse(key, declared).range):
                continue
            holders = {holder, *(above(holder) if parents and self._manager == "npm" else ())}
            if all(any(_is(each, *parent) for each in holders) for parent in parents):
                return rule
        return None

    def _read(self, pnpm_settings: str) -> Iterator[Rule]:
        if self._manager == "npm":
            yield from _nested(table(self._manifest, "overrides"), [])
            return
        if self._manager == "pnpm":
            for key, text in yaml_table(pnpm_settings, "overrides").items():
                yield Rule((), _PNPM_STEP.split(key), text)
            for key, text in table(table(self._manifest, "pnpm"), "overrides").items():
                yield Rule(("pnpm", "overrides", key), _PNPM_STEP.split(key), text)
        for key, text in table(self._manifest, "resolutions").items():
            steps = [step for step in _YARN_STEP.findall(key) if step != "**"]
            yield Rule(("resolutions", key), steps[-2:], text)

    def _dereferenced(self, rule: Rule) -> Rule:
        """`$name` stands for the project's own range for that package."""
        for section in reversed(specs.SECTIONS) if rule.text.startswith("$") else ():
            if isinstance(text := table(self._manifest, section).get(rule.text[1:]), str):
                return Rule((section, rule.text[1:]), rule.selectors, text)
        return rule


def yaml_table(text: str, name: str) -> dict[str, str]:
    """A block of `key: value` lines at the top level."""
    block = re.search(rf"^{name}:.*((?:\n(?:[ #\r].*)?)*)", text, re.M)
    return {key: value for _, key, _, value in _YAML_PAIR.findall(block[1])} if block else {}


def _nested(rules: dict[str, Any], parents: list[str]) -> Iterator[Rule]:
    for key, value in rules.items():
        if not isinstance(value, dict):
            yield Rule(("overrides", *parents, key), parents if key == "." else [*parents, key], value)
        elif len(parents) < _MAX_DEPTH:
            yield from _nested(value, [*parents, key])


def _split(selector: str) -> tuple[str, str]:
    match = _SELECTOR.fullmatch(selector)
    return (match[1], match[2] or "") if match else (selector, "")


def _is(package: Package, name: str, wanted: str) -> bool:
    return package.name == name and semver.satisfies(package.version, wanted, prereleases=True)
