"""The little that the agent remembers from run to run, as small JSON files in its state folder."""

import json
import logging

from agent.host import folders
from agent.host.atomic import write_atomically

log = logging.getLogger(__name__)


def recall(topic: str) -> dict[str, str]:
    """Empty when nothing usable is on disk."""
    try:
        stored = json.loads((folders.state_dir() / f"{topic}.json").read_bytes())
    except (OSError, ValueError):
        return {}
    return (
        {key: value for key, value in stored.items() if isinstance(value, str)}
        if isinstance(stored, dict)
        else {}
    )


def remember(topic: str, facts: dict[str, str]) -> None:
    folder = folders.state_dir()
    try:
        folder.mkdir(mode=0o700, parents=True, exist_ok=True)
        write_atomically(folder / f"{topic}.json", json.dumps(facts).encode())
    except OSError as error:
        log.warning(
            "Cannot write to %s: %s. Free some space, or set UPDATE_AGENT_STATE_DIR.", folder, error.strerror
        )
