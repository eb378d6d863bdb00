"""Finding the folders that hold a WordPress core."""

import heapq
import itertools
import os
from collections.abc import Callable, Iterable, Iterator
from fnmatch import fnmatchcase
from pathlib import Path

from checkers import Applies
from checkers.toolkit.files import homes
from checkers.wordpress.inventory.site_files import NOTHING_THERE, real_path

DEPTH = 5
# /srv holds much besides sites, so the search stays shallower there.
SHALLOW = 3
WEB_ROOTS = [
    *("/var/www", "/srv/www", "/srv/http", "/srv/users", "/usr/share/nginx", "/usr/local/lsws"),
    *("/www/wwwroot", "/opt/bitnami/wordpress", "/opt/lampp/htdocs"),
]
SHARED_ROOTS = ["/srv"]
# A distribution's WordPress, and the folder in which it is configured.
PACKAGES = {
    Path("/usr/share/wordpress"): Path("/etc/wordpress"),
    Path("/usr/share/webapps/wordpress"): Path("/etc/webapps/wordpress"),
}
# Wherever the search meets one of these, it goes on for at least SHALLOW levels.
_SERVED = ("public_html", "public", "html", "htdocs", "httpdocs", "www", "web", "current")
_IN_A_HOME = [
    *_SERVED,
    *("applications", "apps", "webapps", "domains", "sites", "vhosts", "wordpress"),
    "*.[a-z][a-z]*",  # named after its domain
]
_NEVER_SITES = {"node_modules", "vendor", "lost+found", "wp-admin", "wp-content", "wp-includes"}
_QUICK_LOOK_FOLDERS = 5000
_IN_PART = "in part: deeper sites need [wordpress] sites"


class Search:
    """A walk that goes on while `may_go_on()` says so, and remembers what it could not see."""

    def __init__(self, may_go_on: Callable[[], object]) -> None:
        self._may_go_on = may_go_on
        self.unreadable: dict[Path, str] = {}
        self.cut_short = False
        self.passed_over: dict[Path, str] = {}
        """Why, for each place that may hold further sites but is no cause for an error."""
        self._out_of_time = False

    def usual_places(self) -> Iterator[Path]:
        starts = [(Path(root), DEPTH) for root in WEB_ROOTS] + [(Path(r), SHALLOW) for r in SHARED_ROOTS]
        for home in homes():
            names = [name for name in self._names(home) if any(_matches(name, p) for p in _IN_A_HOME)]
            starts += [(home / name, DEPTH) for name in names]
        for core, configs in PACKAGES.items():
            if any(fnmatchcase(name, "*config*.php") for name in self._names(configs)):
                starts.append((core, 0))
        return self._walk(starts)

    def matching(self, pattern: str) -> Iterator[Path]:
        # Not glob, which passes over an unreadable folder in silence.
        folders = [Path("/")]
        for part in Path(os.path.abspath(os.path.expanduser(pattern))).parts[1:]:
            if set(part).isdisjoint("*?["):
                folders = [folder / part for folder in folders]
            else:
                folders = [f / name for f in folders for name in self._names(f) if _matches(name, part)]
        return self._walk([(folder, DEPTH) for folder in folders])

    def _walk(self, starts: Iterable[tuple[Path, int]]) -> Iterator[Path]:
        # Links come last, so that a site goes by its real path where it has one.
        ahead = sorted((os.path.islink(folder), -depth, folder, folder) for folder, depth in starts)
        seen: set[str] = set()
        cores: set[Path] = set()
        while ahead:
            linked, level, folder, start = heapq.heappop(ahead)
            # What lies inside a site is no error, or listing the site would not end it.
            in_a_site = bool(cores) and not cores.isdisjoint(folder.parents)
            self._out_of_time = self._out_of_time or not self._may_go_on()
            if self._out_of_time and folder != start:
                if in_a_site:
                    self.passed_over[start] = _IN_PART
                else:
                    self.cut_short = True
                continue
            real = str(real_path(folder) if linked else folder)
            if real in seen or (linked and real.split("/")[1] in ("", "proc", "sys", "dev")):
                continue
            seen.add(real)
            entries = self._entries(folder)
            if in_a_site and folder != start and folder in self.unreadable:
                self.passed_over[folder] = self.unreadable.pop(folder)
            if _is_core(folder, entries):
                yield folder
                cores.add(folder)
            for entry in _worth_entering(entries):
                below = min(level + 1, -SHALLOW) if entry.name in _SERVED else level + 1
                if below <= 0:
                    heapq.heappush(ahead, (linked or entry.is_symlink(), below, folder / entry.name, start))
                elif not in_a_site and folder not in cores and os.path.isdir(entry):
                    self.passed_over[start] = _IN_PART

    def _names(self, folder: Path) -> list[str]:
        return sorted(self._entries(folder))

    def _entries(self, folder: Path) -> dict[str, os.DirEntry[str]]:
        try:
            with os.scandir(folder) as entries:
                return {entry.name: entry for entry in entries}
        except OSError as error:
            if error.errno not in NOTHING_THERE:
                self.unreadable[folder] = str(error.strerror)
            return {}


def quick_look() -> Applies:
    budget = itertools.count(_QUICK_LOOK_FOLDERS, -1)
    search = Search(lambda: next(budget))
    if core := next(search.usual_places(), None):
        return Applies(True, f"found {core}")
    for folder in search.unreadable:
        if any(folder.is_relative_to(root) for root in WEB_ROOTS):
            return Applies(True, f"cannot look into {folder}")
    if search.cut_short:
        return Applies(True, "the web roots are too large for a quick look")
    return Applies(False, "no WordPress in the usual web roots; [wordpress] sites names others")


def _matches(name: str, pattern: str) -> bool:
    hidden = name.startswith(".") and not pattern.startswith(".")
    return name == pattern or (not hidden and fnmatchcase(name, pattern))


def _is_core(folder: Path, entries: dict[str, os.DirEntry[str]]) -> bool:
    if "wp-settings.php" in entries:
        return True
    # wp-includes alone is not enough: a static export has one too.
    return "wp-includes" in entries and (
        "wp-config.php" in entries or os.path.lexists(folder / "wp-includes/version.php")
    )


def _worth_entering(entries: dict[str, os.DirEntry[str]]) -> list[os.DirEntry[str]]:
    skipped = set(_NEVER_SITES)
    if "plugins" in entries and "themes" in entries:  # a content folder under another name
        skipped |= {"plugins", "mu-plugins", "themes", "uploads", "cache"}
    if "current" in entries and entries["current"].is_symlink():  # old deployments are not served
        skipped.add("releases")
    return [
        entry
        for name, entry in entries.items()
        if name not in skipped and not name.startswith(".") and (entry.is_symlink() or entry.is_dir())
    ]
