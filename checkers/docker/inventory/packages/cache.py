"""What the last run read in containers, by the stamp of each reading."""

import json

from checkers import CheckError, Context
from checkers.docker.inventory.packages.contents import Contents

_FILE = "packages.json"


def load(context: Context) -> dict[str, Contents]:
    """A damaged file is as good as none."""
    try:
        saved = json.loads((context.cache_root / _FILE).read_bytes())
        return {
            stamp: Contents(ecosystem, tuple((key, value) for key, value in system), lines, lacking)
            for stamp, (ecosystem, system, lines, lacking) in saved.items()
        }
    except (OSError, ValueError, TypeError, AttributeError):
        return {}


def save(context: Context, known: dict[str, Contents]) -> None:
    try:
        (context.cache_dir() / _FILE).write_text(json.dumps(known))
    except OSError as error:
        raise CheckError(
            f"Cannot write to {context.cache_root}: {error.strerror}, so every run reads every container. "
            "Make room there, or set UPDATE_AGENT_CACHE_DIR."
        ) from None
