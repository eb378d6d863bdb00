"""The one search of a run. The first checker that needs it walks, and the others read its answer."""

import json
import os
import threading
import time
from collections.abc import Mapping, Sequence
from contextlib import suppress
from pathlib import Path

from checkers.base import Deadline, Found
from checkers.toolkit.files import homes, unnamed_file
from checkers.toolkit.owned_files import find
from checkers.toolkit.projects import services
from checkers.toolkit.projects.mounts import Mounts
from checkers.toolkit.projects.packaged import packaged
from checkers.toolkit.projects.walk import Marker, Walk, is_system, outside_packages

USUAL_PLACES = ("/var/www", "/srv", "/opt", "/home", "/usr/share/nginx", "/usr/local/lsws", "/www/wwwroot")
_OUT_OF_TIME = "the search ran out of time"
_BELOW_A_SERVICE = 2


class Search:
    """Make it before the checkers' processes fork. `places` is None for the default."""

    def __init__(
        self, places: Sequence[str] | None, markers: Mapping[str, Marker], proc: Path = Path("/proc")
    ) -> None:
        self._places, self._markers, self._proc = places, markers, proc
        self._answer = unnamed_file(b"")

    def close(self) -> None:
        os.close(self._answer)

    def found(self, kind: str, deadline: Deadline) -> Found:
        if self._places is not None and not self._places:
            return Found()
        if not self._lock(deadline.part(0.3)):
            return Found(unseen=[f"projects ({_OUT_OF_TIME})"])
        try:
            if not (text := os.pread(self._answer, os.fstat(self._answer).st_size, 0)):
                text = json.dumps(self._search(deadline.part(0.25))).encode()
                os.pwrite(self._answer, text, 0)
        finally:
            os.lockf(self._answer, os.F_ULOCK, 0)
        projects, unseen = json.loads(text)
        return Found([Path(path) for each, path in projects if each == kind], unseen)

    def _lock(self, deadline: Deadline) -> bool:
        while deadline.remaining:
            with suppress(BlockingIOError, PermissionError):
                os.lockf(self._answer, os.F_TLOCK, 0)
                return True
            time.sleep(0.01)
        return False

    def _search(self, deadline: Deadline) -> tuple[list[tuple[str, str]], list[str]]:
        walk = Walk(self._markers, Mounts(self._proc), deadline.part(0.8))
        ended = threading.Event()

        def work() -> None:
            self._walk(walk, deadline)
            ended.set()

        # A disk or mount that hangs cannot be interrupted, only left behind.
        thread = threading.Thread(target=work, daemon=True)
        thread.start()
        thread.join(deadline.remaining * 0.9)
        unfinished = walk.unfinished() or ([] if ended.is_set() else ["projects"])
        projects = list(walk.projects.values())
        owned = packaged({project.marker for project in projects}, deadline)
        return (
            sorted((project.kind, project.path) for project in projects if project.marker not in owned),
            sorted([*walk.unseen, *(f"{place} ({_OUT_OF_TIME})" for place in unfinished)]),
        )

    def _walk(self, walk: Walk, deadline: Deadline) -> None:
        if self._places is not None:
            for pattern in self._places:
                errors: list[str] = []
                for folder in find(Path("/"), os.path.expanduser(pattern), errors, deadline):
                    walk.add(str(folder), named=True)
                walk.unseen.update(f"{pattern} ({error})" for error in errors)
            walk.run()
            return
        for place in USUAL_PLACES:
            walk.add(place)
        walk.run()  # before the homes are looked up, which can hang
        for home in map(str, homes()):
            if not is_system(home):
                walk.add(home)
        walk.run()
        for place, depth in sorted(_near_services(self._proc).items()):
            walk.add(place, depth)
            walk.run()  # from the top down, so that a `current` link is met before its release


def _near_services(proc: Path) -> dict[str, int]:
    """Folders, each with the depth to go below it."""
    working, programs = (set(map(outside_packages, paths)) for paths in services.traces(proc))
    above = (str(folder) for path in working | programs for folder in (Path(path), *Path(path).parents))
    places = dict.fromkeys(above, 0) | dict.fromkeys(working, _BELOW_A_SERVICE)
    return {place: depth for place, depth in places.items() if place.startswith("/") and not is_system(place)}
