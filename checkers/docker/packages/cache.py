"""The last reading of each container, in one file that holds each distinct content once."""

import json

from checkers import CheckError, Context
from checkers.docker.packages.archive import Stat
from checkers.docker.packages.contents import Contents, Reading

_FILE = "packages-1.json"  # raise the number when the same database would be read in another way


def load(context: Context) -> dict[str, Reading]:
    """By container id. A damaged file is as good as none."""
    try:
        saved = json.loads((context.cache_root / _FILE).read_bytes())
        contents = [
            Contents(ecosystem, tuple((key, value) for key, value in system), lines, lacking)
            for ecosystem, system, lines, lacking in saved["contents"]
        ]
        return {
            key: Reading(database and Stat(*database), float(time), contents[index])
            for key, (database, time, index) in saved["containers"].items()
        }
    except (OSError, ValueError, LookupError, TypeError, AttributeError):
        return {}


def save(context: Context, readings: dict[str, Reading]) -> None:
    contents: dict[Contents, int] = {}
    containers = {
        key: (database, time, contents.setdefault(its, len(contents)))
        for key, (database, time, its) in readings.items()
    }
    try:
        (context.cache_dir() / _FILE).write_text(
            json.dumps({"containers": containers, "contents": [*contents]})
        )
    except OSError as error:
        raise CheckError(
            f"Cannot write to {context.cache_root}: {error.strerror}, so every run reads every container. "
            "Make room there, or set UPDATE_AGENT_CACHE_DIR."
        ) from None
