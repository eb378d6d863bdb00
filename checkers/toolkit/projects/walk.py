"""Walking folders for projects: what is entered, what is passed over, and what stayed unseen."""

import errno
import os
import re
from collections import deque
from collections.abc import Callable, Container, Iterator, Mapping
from itertools import islice
from pathlib import Path
from typing import NamedTuple

from checkers.base import Deadline
from checkers.toolkit.files import names_in
from checkers.toolkit.projects.mounts import Mounts

Marker = Callable[[str, Container[str]], str | None]

DEPTH = 16
# Both bound the memory.
_MOST_FOLDERS = 200_000
_MOST_FILES = 5000
_NEVER_ENTERED = {
    *("node_modules", "bower_components", "site-packages", "dist-packages"),
    *("wp-admin", "wp-content", "wp-includes", "cache", "__pycache__", "lost+found"),
}
# A folder that has all of one of these sets is not gone into further.
_ENDS = (
    {"CACHEDIR.TAG"},
    {"autoload.php", "composer"},  # Composer's packages, under any name
    {"conda-meta"},
    {"plugins", "themes", "uploads"},  # wp-content under another name
    {"etc", "usr", "proc", "sys"},  # a whole system
    {"containers", "image", "volumes"},  # Docker's storage
    {"overlay-containers"},  # Podman's
    {"io.containerd.content.v1.content"},
)
_END_NAMES = set().union(*_ENDS)
# Of hidden folders, a venv is entered, and these parts.
_HIDDEN = {
    ".local": ("pipx/venvs", "share/pipx/venvs", "share/uv/tools", "share/virtualenvs"),
    ".cache": ("pypoetry/virtualenvs",),
    ".config": ("composer",),
    ".pyenv": ("versions",),
    **dict.fromkeys((".virtualenvs", ".venvs", ".composer", ".node-red"), ("",)),
}
_SYSTEM = re.compile(
    r"/(usr|usr/local|var|var/lib|mnt|media)?"
    r"|/(proc|sys|dev|run|boot|etc|snap|nix|(var/)?tmp|(usr/)?(s?bin|lib\w*)|usr/share|var/(cache|log))(/.*)?"
    r"|/var/lib/(docker|containerd|containers|kubelet|rancher|lx[cd]|incus|machines|snapd|flatpak)(/.*)?",
    re.S,
)
_NOTHING_THERE = (errno.ENOENT, errno.ENOTDIR, errno.ELOOP, errno.ENAMETOOLONG)
_NUMBERS = re.compile(r"\d+")


class Step(NamedTuple):
    path: str
    """As the report will name it."""
    real: str
    """Empty until its links have been followed."""
    depth: int
    """How many levels below it are still entered."""
    start: str
    """The place to name for what stays unseen. Empty for a glance, which promises nothing."""


class Project(NamedTuple):
    kind: str
    path: str
    marker: str
    """A real path."""


class _Asked:
    """Stands for the names in a folder that has too many to hold."""

    def __init__(self, folder: str) -> None:
        self._folder = folder

    def __contains__(self, name: object) -> bool:
        return os.path.lexists(f"{self._folder}/{name}")


class Walk:
    """Breadth first, so that what time allows is the likeliest. Links come last: a real name is preferred."""

    def __init__(self, markers: Mapping[str, Marker], mounts: Mounts, deadline: Deadline) -> None:
        self._markers, self._mounts, self._deadline = markers, mounts, deadline
        self._ahead: deque[Step] = deque()
        self._links: deque[Step] = deque()
        self._depths: dict[str, int] = {}
        self._old_releases: set[str] = set()
        self._named: tuple[str, ...] = ()
        self.projects: dict[tuple[str, str], Project] = {}
        self.unseen: set[str] = set()

    def add(self, path: str, depth: int = DEPTH, *, named: bool = False) -> None:
        """Only a place that the admin has `named` may be on a network mount, or the system's."""
        step = Step(path, "", depth, path if depth == DEPTH else "")
        if named or self._is_local(step, path):
            real = os.path.realpath(path)
            if named or self._is_local(step, real):
                self._named += (f"{real}/",) * named
                self._old_releases.discard(real)
                (self._ahead if real == path else self._links).append(step._replace(real=real))

    def run(self) -> None:
        while self._deadline.remaining and (queue := self._ahead or self._links):
            step = queue[0]  # it stays in the queue while it may hang
            if not step.real:
                step = self._followed(step)
            if (
                step.real
                and step.real not in self._old_releases
                and self._depths.get(step.real, -1) < step.depth
            ):
                self._depths[step.real] = step.depth
                self._visit(step)
            queue.popleft()

    def unfinished(self) -> set[str]:
        return {step.start or "the folders of services" for step in (*self._ahead, *self._links)}

    def _followed(self, link: Step) -> Step:
        """With no `real` if it leads to no folder that is worth a look."""
        try:
            written = os.path.normpath(os.path.join(os.path.dirname(link.path), os.readlink(link.path)))
        except OSError:  # the link is further up
            written = link.path
        if not self._is_local(link, written) or not os.path.isdir(link.path):
            return link
        real = os.path.realpath(link.path)
        stays_here = real.startswith((os.path.realpath(os.path.dirname(link.path)) + "/", *self._named))
        may_enter = self._is_local(link, real) and (stays_here or not is_system(real))
        return link._replace(real=real) if may_enter else link

    def _is_local(self, step: Step, real: str) -> bool:
        mount = self._mounts.remote_above(real)
        if not mount or (step.path != step.start and mount == self._mounts.remote_above(step.start)):
            return True
        self.unseen.add(f"{mount} (a network mount)")
        return False

    def _visit(self, step: Step) -> None:
        try:
            with os.scandir(step.real) as listing:
                entries = {entry.name: entry for entry in islice(listing, _MOST_FILES)}
                is_crowded = len(entries) == _MOST_FILES
                others = (entry for entry in listing if not entry.is_file(follow_symlinks=False))
                entries.update((entry.name, entry) for entry in islice(others, _MOST_FOLDERS))
        except OSError as error:
            if step.start and error.errno not in _NOTHING_THERE:
                self.unseen.add(f"{step.path} ({error.strerror})")
            return
        for kind, marker in self._markers.items():
            if mark := marker(step.real, _Asked(step.real) if is_crowded else entries):
                self.projects.setdefault((kind, step.real), Project(kind, step.path, f"{step.real}/{mark}"))
        present = _END_NAMES & entries.keys()
        if not (present and any(end <= present for end in _ENDS)):
            self._go_below(step, entries)

    def _go_below(self, step: Step, entries: dict[str, os.DirEntry[str]]) -> None:
        if "current" in entries and entries["current"].is_symlink():
            self._take_current(step)
        for name in sorted(
            name for name, entry in entries.items() if not entry.is_file(follow_symlinks=False)
        ):
            if len(self._depths) + len(self._ahead) + len(self._links) >= _MOST_FOLDERS:
                self.unseen.add(f"{step.start or step.path} (in part: over {_MOST_FOLDERS:,} folders)")
                break
            if name in _NEVER_ENTERED:
                continue
            below = Step(os.path.join(step.path, name), entries[name].path, step.depth - 1, step.start)
            if below.real in self._mounts.barren:
                continue
            if below.real in self._mounts.remote:
                if step.start:
                    self.unseen.add(f"{below.real} (a network mount)")
            elif name.startswith(".") or step.depth <= 0:
                self._links.extend(self._glances(below, name, entries[name].is_symlink()))
            elif entries[name].is_symlink():
                self._links.append(below._replace(real=""))
            else:
                self._ahead.append(below)

    def _glances(self, step: Step, name: str, is_link: bool) -> Iterator[Step]:
        """What is entered of a folder that is hidden, or too deep."""
        if os.path.lexists(f"{step.real}/pyvenv.cfg"):
            yield step._replace(real="", depth=0, start="")
        elif step.depth >= 0:
            for part in _HIDDEN.get(name, ()):
                yield Step(os.path.normpath(f"{step.path}/{part}"), "", min(step.depth, 3), "")
        elif step.start and not is_link and not name.startswith("."):
            top = os.path.relpath(step.path, step.start).partition("/")[0]
            self.unseen.add(f"{os.path.join(step.start, top)} (in part: over {DEPTH} folders deep)")

    def _take_current(self, step: Step) -> None:
        """A deployment goes by the name of its link, which outlasts the release. Old releases do not run."""
        current = self._followed(step._replace(path=os.path.join(step.path, "current"), real=""))
        if not current.real or f"{step.real}/".startswith(f"{current.real}/"):
            return
        self._ahead.append(current)
        folder, name = os.path.split(current.real)
        if f"{folder}/".startswith(f"{step.real}/"):
            are_all = os.path.basename(folder) in ("releases", "versions")
            for other in names_in(Path(folder)):
                if other != name and (are_all or _NUMBERS.sub("0", other) == _NUMBERS.sub("0", name)):
                    self._old_releases.add(f"{folder}/{other}")


def is_system(path: str) -> bool:
    """Whether a folder is the operating system's or a container engine's, so that nothing leads us there."""
    return bool(_SYSTEM.fullmatch(path))


def outside_packages(path: str) -> str:
    """The path up to the first folder that a walk would not enter."""
    parts = path.split("/")
    return "/".join(parts[: next((n for n, part in enumerate(parts) if part in _NEVER_ENTERED), None)])
