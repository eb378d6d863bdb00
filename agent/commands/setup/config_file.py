"""The config file: written when there is none, and otherwise kept."""

import json
import os
import re
import stat
import sys
from contextlib import suppress
from pathlib import Path

from agent.commands.setup.step import Step, writing
from agent.config.loading import Config, load_config
from agent.config.reference import sample_config
from agent.config.settings import CoreSettings, report_url
from agent.errors import UsageError
from checkers.toolkit.files import decode
from protocol.report import REPORT_PATH

if sys.version_info >= (3, 11):
    import tomllib
else:
    import tomli as tomllib

_HEADING = re.compile(r"^[ \t]*\[[ \t]*server[ \t]*\].*$", re.M)


def plan_config(path: Path, asked: str | None) -> tuple[Config, str, list[Step]]:
    """The config as it stands, the URL to post to, and what puts that into the file. Raises UsageError."""
    # Out of the environment, which the unit will not have: only the file counts from here on.
    from_environment = os.environ.pop("UPDATE_AGENT_URL", None)
    wanted = _url(asked, "--url") or _url(from_environment, "UPDATE_AGENT_URL")
    exists = os.path.lexists(path)
    config = load_config(path) if exists else Config(path, CoreSettings(), {}, {})
    if present := config.core.server.url:
        if wanted not in (None, present):
            raise UsageError(
                f"{path} already sends to {present.removesuffix(REPORT_PATH)}, and setup keeps a config. "
                "Change [server] url there, then run setup again."
            )
        return config, present, []
    if not wanted:
        raise UsageError("Name the receiver, as in --url https://updates.example.com.")
    address = wanted.removesuffix(REPORT_PATH)
    if not exists:
        return config, wanted, [writing(path, sample_config({"server.url": address}), 0o644)]
    mode = stat.S_IMODE(path.stat().st_mode)
    return config, wanted, [writing(path, _with_url(path, address), mode, " with [server] url added")]


def _url(address: str | None, place: str) -> str | None:
    try:
        return report_url(address) if address else None
    except ValueError as error:
        raise UsageError(f"{place} {error}.") from None


def _with_url(path: Path, address: str) -> str:
    text = decode(path.read_bytes())
    line = f"url = {json.dumps(address, ensure_ascii=False)}"
    changed, found = _HEADING.subn(lambda heading: f"{heading[0]}\n{line}", text, count=1)
    if not found:
        changed = f"{text}\n[server]\n{line}\n"
    expected = tomllib.loads(text)
    expected.setdefault("server", {})["url"] = address
    with suppress(tomllib.TOMLDecodeError):
        if tomllib.loads(changed) == expected:
            return changed
    raise UsageError(f"{path} names no receiver. Add {line} to its server table, then run setup again.")
