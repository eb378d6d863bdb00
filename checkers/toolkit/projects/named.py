"""The projects that the config names."""

import os
from collections.abc import Sequence
from pathlib import Path

from checkers.base import CheckError, Deadline
from checkers.toolkit.owned_files import exists, find


def named_folders(
    patterns: Sequence[str], files: Sequence[str], setting: str, errors: list[str], deadline: Deadline
) -> list[Path]:
    """For each match, the folder of the first of `files` that it has. A pattern with none is an error."""
    folders: list[Path] = []
    for pattern in patterns:
        known = len(errors), len(folders)
        try:
            matches = find(Path("/"), os.path.expanduser(pattern), errors, deadline.part(0.5))
        except CheckError as error:
            errors.append(str(error))
            continue
        for match in matches:
            base = match.parent if match.name == files[0] else match
            folders += [(base / file).parent for file in files if exists(base / file, errors)][:1]
        if known == (len(errors), len(folders)):
            errors.append(f"No {files[0]} is in {pattern}. Correct it in {setting}, or take it out.")
    return folders
