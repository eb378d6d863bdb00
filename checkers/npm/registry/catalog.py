"""What the registries know about the installed packages: asked once for all trees."""

from collections import defaultdict
from collections.abc import Iterable
from dataclasses import dataclass, field

from checkers import CheckError, Deadline, Result
from checkers.npm.inventory.specs import scope_of
from checkers.npm.inventory.tree import Tree
from checkers.npm.registry import client
from checkers.npm.registry.access import Access, access_to
from checkers.npm.registry.advisories import Advisory
from checkers.npm.registry.config import Config
from checkers.npm.registry.packument import Packument
from checkers.toolkit.projects.failures import Failures

_PARALLEL = 24  # each costs about a third of a megabyte


@dataclass(eq=False)
class Entry:
    """One name in one registry."""

    access: Access
    name: str
    advisories: set[Advisory] = field(default_factory=set)
    packument: Packument | None = None
    follow: set[str] = field(default_factory=set)
    """The dependencies that lead to an affected package."""
    dated: bool = False
    declared: bool = False
    """Whether a project says that it is in the registry. A global package may have come from anywhere."""


class Catalog:
    def __init__(self, deadline: Deadline, result: Result) -> None:
        self._deadline, self._result = deadline, result
        self._entries: dict[tuple[Access, str], Entry] = {}
        self._failures = Failures()

    def entry(self, access: Access, name: str) -> Entry:
        if (access, name) not in self._entries:
            self._entries[access, name] = Entry(access, name)
        return self._entries[access, name]

    def ask_advisories(self, versions: Iterable[tuple[Entry, str]]) -> None:
        """A package is named only to the registry that it comes from."""
        asked: dict[Access, dict[str, set[str]]] = defaultdict(lambda: defaultdict(set))
        for entry, text in versions:
            asked[entry.access][entry.name].add(text)
        http = client.connect(self._deadline.part(0.4))  # a stalled call must leave time for the updates

        def ask(access: Access) -> dict[str, set[Advisory]] | CheckError:
            try:
                return client.fetch_advisories(http, access, asked[access])
            except CheckError as error:
                return error

        for (access, names), answer in zip(asked.items(), http.map(ask, asked), strict=True):
            if isinstance(answer, client.NoAdvisories) and not access.is_default:
                self._result.not_checked += [f"{name} (its registry has no advisories)" for name in names]
            elif isinstance(answer, CheckError):
                self._failures.add(answer, "advisories")
            else:
                for name in names.keys() & answer.keys():
                    self.entry(access, name).advisories |= answer[name]

    def ask_packuments(self, entries: Iterable[Entry]) -> None:
        wanted = list(dict.fromkeys(entries))
        http = client.connect(self._deadline.part(0.9), _PARALLEL)

        def ask(entry: Entry) -> CheckError | None:
            packument = Packument(sorted(entry.follow), dated=entry.dated)
            try:
                client.fill_packument(http, entry.access, entry.name, packument, full=entry.dated)
            except CheckError as error:
                return error
            entry.packument = packument
            return None

        errors = http.map(ask, wanted)
        working = {entry.access for entry in wanted if entry.packument and entry.access.is_default}
        for entry, error in zip(wanted, errors, strict=True):
            if isinstance(error, client.NotFound) and entry.access in working and not entry.declared:
                self._result.not_checked.append(f"{entry.name} (not in the registry)")
            elif error:
                self._failures.add(error, entry.name)

    def errors(self) -> list[str]:
        return self._failures.errors()


class View:
    """The catalog as one tree's settings show it."""

    def __init__(self, catalog: Catalog, tree: Tree, config: Config) -> None:
        self.tree, self.config, self._catalog = tree, config, catalog
        scopes = {scope_of(package.name) for package in tree.packages}
        self._access = {scope: access_to(config, scope) for scope in scopes}

    def entry(self, name: str) -> Entry:
        return self._catalog.entry(self._access[scope_of(name)], name)
