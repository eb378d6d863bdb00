"""The config file: written when there is none, and otherwise kept but for the keys that flags name."""

import logging
import os
import stat
from pathlib import Path
from typing import Any

from pydantic import ValidationError

from agent.commands.setup.step import Step, writing
from agent.commands.setup.toml_edit import assignment, with_key
from agent.config.loading import Config, load_config
from agent.config.reference import sample_config
from agent.config.settings import CoreSettings, report_url
from agent.errors import UsageError
from agent.host.hostname import stable_hostname
from checkers.toolkit.files import decode
from protocol.report import MAX_NAME, MAX_TAG, MAX_TAGS, REPORT_PATH

log = logging.getLogger(__name__)

_URL, _CA_FILE = "server.url", "server.ca_file"
_RULES = {
    "tags": f"--tag takes up to {MAX_TAGS} tags of up to {MAX_TAG} printable characters.",
    "hostname": f"--hostname takes 1 to {MAX_NAME} printable characters.",
}


def asked_keys(tags: list[str] | None, hostname: str | None, ca_file: str | None) -> dict[str, Any]:
    """The flags' values by their keys, with None for a key to take out. Raises UsageError."""
    keys: dict[str, Any] = {}
    if tags is not None:
        keys["tags"] = list(dict.fromkeys(filter(None, map(str.strip, tags))))
    if hostname is not None:
        keys["hostname"] = hostname.strip()
    for key, value in keys.items():
        if not _is_valid(key, value):
            raise UsageError(_RULES[key])
    if ca_file and not (ca_file.isprintable() and os.path.isfile(ca_file)):
        raise UsageError("--ca-file must name a file with the CA's certificates.")
    if ca_file is not None:
        keys[_CA_FILE] = os.path.abspath(ca_file) if ca_file else None
    return keys


def plan_config(path: Path, asked: str | None, keys: dict[str, Any]) -> tuple[Config, str, list[Step]]:
    """The config to reach the receiver with, the URL to post to, and what changes the file.

    Raises UsageError.
    """
    # Out of the environment, which the unit will not have: only the file counts from here on.
    from_environment = os.environ.pop("UPDATE_AGENT_URL", None)
    wanted = _url(asked, "--url") or _url(from_environment, "UPDATE_AGENT_URL")
    exists = os.path.lexists(path)
    config = load_config(path) if exists else Config(path, CoreSettings(), {}, {})
    core, present = config.core, config.core.server.url
    if present and wanted not in (None, present):
        raise UsageError(
            f"{path} already sends to {present.removesuffix(REPORT_PATH)}, and setup keeps a config. "
            "Change [server] url there, then run setup again."
        )
    if not (endpoint := present or wanted):
        raise UsageError("Name the receiver, as in --url https://updates.example.com.")
    ca_file = core.server.ca_file and str(core.server.ca_file)
    now = {"tags": core.tags, "hostname": core.hostname, _CA_FILE: ca_file}
    changes = {key: value for key, value in keys.items() if value != now[key]}
    if not present:
        changes[_URL] = endpoint.removesuffix(REPORT_PATH)
    elif "hostname" in changes:
        _tell_of_renaming(core.hostname or stable_hostname(), changes["hostname"])
    if _CA_FILE in changes:
        server = core.server.model_copy(update={"ca_file": changes[_CA_FILE] and Path(changes[_CA_FILE])})
        config.core = core.model_copy(update={"server": server})
    if not exists:
        return config, endpoint, [writing(path, sample_config(changes), 0o644)]
    return config, endpoint, [_editing(path, changes)] if changes else []


def _is_valid(key: str, value: list[str] | str) -> bool:
    try:
        CoreSettings.model_validate({key: value})
    except ValidationError:
        return False
    return "".join(value).isprintable()


def _url(address: str | None, place: str) -> str | None:
    try:
        return report_url(address) if address else None
    except ValueError as error:
        raise UsageError(f"{place} {error}.") from None


def _tell_of_renaming(old: str, new: str) -> None:
    if old.lower() != new.lower():
        log.warning(
            "To the receiver, %s is another machine than %s, this one's name so far. "
            "Take the old name off its lists with `update-receiver machine retire`.",
            new,
            old,
        )


def _editing(path: Path, changes: dict[str, Any]) -> Step:
    text = decode(path.read_bytes())
    for dotted, value in changes.items():
        if (changed := with_key(text, dotted, value)) is None:
            raise UsageError(f"{path} {_by_hand(dotted, value)}, then run setup again.")
        text = changed
    names = ", ".join(dotted.replace("server.", "[server] ") for dotted in changes)
    how = "added" if [*changes] == [_URL] else "set"
    return writing(path, text, stat.S_IMODE(path.stat().st_mode), f" with {names} {how}")


def _by_hand(dotted: str, value: object) -> str:
    if dotted == _URL:
        return f"names no receiver. Add {assignment('url', value)} to its server table"
    change = f"Take out {dotted}" if value is None else f"Set {assignment(dotted, value)}"
    return f"has a layout that setup cannot change. {change} yourself"
