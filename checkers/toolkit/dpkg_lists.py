"""Which package has a file, from dpkg's own lists. `dpkg-query --search` takes several times as long."""

import os
import re
from collections.abc import Iterable, Mapping
from contextlib import suppress
from pathlib import Path
from typing import TypeVar

from checkers.toolkit import procfs
from checkers.toolkit.files import names_in

File = TypeVar("File")


def dpkg_owners(spellings: Mapping[File, Iterable[str]], root: Path, likely: str) -> dict[File, str]:
    """The package of each file that one lists under any of its paths.

    The packages whose names match `likely` are read first, so that the search can end early.
    """
    wanted = {os.fsencode(path): file for file, paths in spellings.items() for path in paths}
    owners: dict[File, str] = {}
    folder, is_likely = root / "var/lib/dpkg/info", re.compile(likely).search
    listings = [name for name in names_in(folder) if name.endswith(".list")]
    for listing in sorted(listings, key=lambda name: not is_likely(name)):
        if len(owners) == len(spellings):
            break
        with suppress(OSError):  # dpkg may be replacing it
            for path in wanted.keys() & procfs.read(folder, listing).split(b"\n"):
                owners[wanted[path]] = listing.removesuffix(".list").partition(":")[0]
    return owners
