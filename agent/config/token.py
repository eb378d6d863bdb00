"""Finding the token, and keeping it from child processes."""

import logging
import os
import re
from functools import cache
from pathlib import Path

from agent.config.loading import Config
from agent.errors import UsageError
from checkers.toolkit.files import decode

log = logging.getLogger(__name__)


@cache
def take_from_environment() -> tuple[str, str]:
    """The token and systemd's credentials folder, removed from the environment that checkers inherit."""
    return os.environ.pop("UPDATE_AGENT_TOKEN", ""), os.environ.pop("CREDENTIALS_DIRECTORY", "")


def find_token(config: Config) -> str:
    """Raises UsageError."""
    token, _ = take_from_environment()
    if token:
        return checked_token(token, "UPDATE_AGENT_TOKEN")
    path = token_file(config)
    try:
        text = decode(path.read_bytes())
        if path.stat().st_mode & 0o004:
            log.warning("Every user can read the token in %s. Take that away with chmod 600.", path)
    except OSError as error:
        raise UsageError(
            f"Cannot read the token from {path}: {error.strerror}. Put the token there (or in "
            "UPDATE_AGENT_TOKEN) and run as a user who can read it, or check without sending: --no-send."
        ) from None
    except ValueError as error:
        raise UsageError(f"{path}: {error}.") from None
    return checked_token(text, str(path))


def token_file(config: Config) -> Path:
    if config.core.server.token_file:
        return config.core.server.token_file
    _, credentials = take_from_environment()
    if credentials and os.path.exists(credential := Path(credentials, "token")):
        return credential
    return config.path.with_name("token")


def checked_token(text: str, place: str) -> str:
    """The token without the space around it. Raises UsageError, which never quotes it."""
    if not re.fullmatch(r"[!-~]+", token := text.strip()):
        raise UsageError(
            f"{place} must hold the token alone: one word of ASCII characters. "
            "`update-receiver token create NAME` makes one."
        )
    return token
