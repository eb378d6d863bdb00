"""The inventory of a project that the search found."""

from contextlib import suppress
from functools import cache
from pathlib import Path

from checkers import CheckError, Deadline, Result
from checkers.npm.inventory.node import Nodes
from checkers.npm.inventory.npmrc import get
from checkers.npm.inventory.projects import project_location
from checkers.npm.inventory.record import recorded_packages
from checkers.npm.inventory.scan import NothingInstalled, Scan
from checkers.npm.inventory.specs import scope_of
from checkers.npm.registry.config import Config
from checkers.npm.whereabouts import Whereabouts
from protocol.inventory import FOREIGN, Package


def read_found(folder: Path, nodes: Nodes, deadline: Deadline) -> Result:
    result, place = Result(), project_location(folder, deadline)

    @cache
    def is_public(scope: str | None) -> bool:
        with suppress(CheckError):  # a namesake's flaw is better than a blind spot
            if scope and (url := get(config().layers, f"{scope}:registry")):
                return config().is_default(url.rstrip("/") + "/")
        return True

    config = cache(lambda: Config(place, nodes))
    if recorded := recorded_packages(place, deadline):
        lines = [
            Package(name, version, mark="" if is_public(scope_of(name)) else FOREIGN)
            for name, version in recorded
        ]
        result.add_inventory("npm", lines, source=str(place.folder))
        return result
    try:
        tree = Scan(place, deadline, result).read()
    except NothingInstalled:
        return result
    for source, packages in Whereabouts(tree, lambda name: is_public(scope_of(name))).inventories().items():
        result.add_inventory("npm", packages, source=source)
    return result
