"""What npm's settings say for a tree: its registries, and which versions count."""

import re
from datetime import datetime, timedelta, timezone
from fnmatch import fnmatchcase

from pydantic import TypeAdapter

from checkers import CheckError
from checkers.npm.inventory.locations import Location
from checkers.npm.inventory.node import Nodes
from checkers.npm.inventory.npmrc import Layer, find, get
from checkers.npm.inventory.sources import Sources
from checkers.npm.registry.packument import Policy
from checkers.toolkit.projects.logins import is_address, own_home


class Config:
    """Raises CheckError when a file cannot be read: going on could ask the wrong registry."""

    def __init__(self, place: Location, nodes: Nodes) -> None:
        self.place = place
        self.node = nodes.for_tree(place.folder, place.files.uid)
        self._nodes = nodes
        self.sources = Sources(place)
        self.layers = self.sources.layers(self.node, nodes.system)
        self._exempt = re.findall(r"[^,\s]+", get(self.layers, "min-release-age-exclude") or "")
        self._policy = Policy(
            tag=get(self.layers, "tag") or "latest",
            node=self.node.version if self.node else None,
            npm=self.node.npm_version if self.node else None,
            before=self._before(),
        )

    def registry(self, scope: str | None) -> tuple[str, Layer | None]:
        """Its address, and the layer that chose it. Raises CheckError."""
        # npm takes the registry of the `scope` setting for every name that has none of its own.
        usual = f"@{name.removeprefix('@')}" if (name := get(self.layers, "scope")) else None
        for key in (f"{scope}:registry", f"{usual}:registry"):
            if layer := find(self.layers, key):
                return _checked_url(layer, key), layer
            for layer in self.layers if scope else ():
                if any("${" in each and each.endswith(":registry") for each in layer.values):
                    raise unfilled(layer, "the name of a scope")
        return self.default_registry()

    def default_registry(self) -> tuple[str, Layer | None]:
        if layer := find(self.layers, "registry"):
            return _checked_url(layer, "registry"), layer
        if url := self._nodes.default_registry(self.node):
            return url, None
        raise CheckError(
            f"No npm was found to name the default registry. Set registry= in {own_home() / '.npmrc'}."
        )

    def is_default(self, url: str) -> bool:
        try:
            return url == self.default_registry()[0]
        except CheckError:
            return False

    def policy(self, name: str) -> Policy:
        exempt = any(fnmatchcase(name, pattern) for pattern in self._exempt)
        return self._policy._replace(before=None) if exempt else self._policy

    def _before(self) -> datetime | None:
        for layer in self.layers:
            try:
                if layer.values.get("before") == "null":
                    return None
                if date := get([layer], "before"):
                    before = TypeAdapter(datetime).validate_python(date)
                    return before.replace(tzinfo=before.tzinfo or timezone.utc)
                if days := get([layer], "min-release-age"):
                    return datetime.now(timezone.utc) - timedelta(float(days)) if float(days) else None
            except (ValueError, OverflowError):
                if "${" in (get([layer], "before") or get([layer], "min-release-age") or ""):
                    raise unfilled(layer, "before or min-release-age") from None
                raise CheckError(
                    f"In {layer.place}, before must be a date such as 2026-01-31, "
                    "and min-release-age a number of days. Correct it."
                ) from None
        return None


def unfilled(layer: Layer, what: str) -> CheckError:
    return CheckError(
        f"In {layer.place}, {what} uses a variable that the agent cannot fill in. Write it out."
    )


def _checked_url(layer: Layer, key: str) -> str:
    url = layer.values[key]
    if "${" in url:
        raise unfilled(layer, key)
    if not is_address(url):
        raise CheckError(f"In {layer.place}, {key} is not an http or https address. Correct it.")
    return url.rstrip("/") + "/"
