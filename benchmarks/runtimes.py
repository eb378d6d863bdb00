"""The runtimes checker on a host with many homes. No native command does its work."""

import os
import tempfile
from collections.abc import Iterator
from pathlib import Path
from unittest import mock

from benchmarks.figure import Figure, median_seconds
from checkers.runtimes import Runtimes
from tests.lab.checking import make_checker
from tests.lab.systems import write

_HOMES = 200
_HEADER = "#define NODE_MAJOR_VERSION 16\n#define NODE_MINOR_VERSION 20\n#define NODE_PATCH_VERSION 2\n"


def measure() -> Iterator[Figure]:
    with tempfile.TemporaryDirectory() as name:
        root = Path(name)
        homes = [root / f"home/user{number}" for number in range(_HOMES)]
        for home in homes:
            write(home, ".nvm/versions/node/v16.20.2/bin/node", b"\x7fELF")
            write(home, ".nvm/versions/node/v16.20.2/include/node/node_version.h", _HEADER)

        def check() -> None:
            assert len(make_checker(Runtimes, root / "cache").check().updates) == _HOMES

        with (
            mock.patch.object(Runtimes, "root", root),
            mock.patch("checkers.runtimes.inventory.host.homes", lambda: homes),
            mock.patch.dict(os.environ, DOCKER_HOST=""),
        ):
            [seconds] = median_seconds(check)
    yield Figure(f"a check of {_HOMES} homes, each with an old Node.js", seconds, "s")
