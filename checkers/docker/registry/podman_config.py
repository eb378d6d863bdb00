"""Podman's registries.conf, of which its API tells too little to follow a pull."""

import re
import sys
from pathlib import Path
from typing import Any, NamedTuple

from checkers import CheckError
from checkers.docker.inventory.engine import Engine
from checkers.docker.registry import certificates, user_files
from checkers.toolkit.files import decode, names_in

if sys.version_info >= (3, 11):
    import tomllib
else:
    import tomli as tomllib

AUTH_FILES = "containers-auth.json"
"""Stands for the usual files in the list of credential helpers."""


class Rule(NamedTuple):
    """One `[[registry]]` table."""

    locations: list[tuple[str, bool]]
    """What replaces the prefix, and whether it is insecure: for each mirror, and then the registry."""
    blocked: bool


class PodmanConfig(NamedTuple):
    rules: dict[str, Rule]
    helpers: list[str]

    def rule_for(self, reference: str) -> tuple[Rule, str, str]:
        """The rule with the longest prefix that fits, the part of `reference` that it fits, and the rest."""
        for prefix in sorted(self.rules, key=len, reverse=True):
            start = f"[^/]*{re.escape(prefix[1:])}" if prefix.startswith("*.") else re.escape(prefix)
            if fits := re.fullmatch(f"({start})([:/].*|)", reference):
                return self.rules[prefix], fits[1], fits[2]
        return Rule([("", False)], blocked=False), reference, ""


def podman_config(engine: Engine) -> PodmanConfig:
    """Raises CheckError."""
    rules: dict[str, Rule] = {}
    helpers = [AUTH_FILES]
    for file in _files(engine):
        try:
            fields = _table(tomllib.loads(decode(user_files.read(file, engine, secret=False))))
            own: dict[str, Rule] = {}
            for table in map(_table, fields.get("registry", [])):
                own.setdefault((table.get("prefix") or table["location"]).rstrip("/"), _rule(table))
            rules |= own
            helpers = [str(helper) for helper in fields.get("credential-helpers", helpers)] or [AUTH_FILES]
        except (ValueError, LookupError, TypeError, AttributeError, RecursionError) as error:
            line = re.search(r"line \d+", str(error))
            raise CheckError(
                f"Cannot follow {file}{f', {line[0]}' if line else ''}. "
                "Correct it: see `man containers-registries.conf`."
            ) from None
    return PodmanConfig(rules, helpers)


def _files(engine: Engine) -> list[Path]:
    system, own = certificates.ETC / "containers", engine.home / ".config/containers"
    named = user_files.variables(engine).get("CONTAINERS_REGISTRIES_CONF")
    folders = [own] if not named and "registries.conf" in names_in(own) else [system, own]
    drop_ins = [
        folder / "registries.conf.d" / name
        for folder in folders
        for name in names_in(folder / "registries.conf.d")
        if name.endswith(".conf")
    ]
    return [Path(named or folders[0] / "registries.conf"), *drop_ins]


def _table(fields: dict[str, Any]) -> dict[str, Any]:
    return {key.lower(): value for key, value in fields.items()}


def _rule(table: dict[str, Any]) -> Rule:
    mirrors = [] if table.get("mirror-by-digest-only") else map(_table, table.get("mirror", []))
    by_tag = [mirror for mirror in mirrors if mirror.get("pull-from-mirror") != "digest-only"]
    return Rule(
        [(each.get("location", "").rstrip("/"), bool(each.get("insecure"))) for each in (*by_tag, table)],
        bool(table.get("blocked")),
    )
