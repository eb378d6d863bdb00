"""The token: from the environment, standard input, the file of an earlier setup, or a prompt."""

import getpass
import logging
import os
import select
import sys
from contextlib import suppress
from functools import partial
from pathlib import Path

from agent.commands.setup.step import Step, writing
from agent.config.loading import Config
from agent.config.token import checked_token, take_from_environment, token_file
from agent.delivery.client import Client, NotDelivered
from agent.errors import UsageError
from checkers.toolkit.files import decode

log = logging.getLogger(__name__)

_PIPE_SECONDS = 10
_LONGEST = 65536


def plan_token(config: Config, url: str, *, dry_run: bool) -> list[Step]:
    """A dry run asks neither the user nor the receiver. Raises UsageError."""
    path = token_file(config)
    stored = _stored(path)
    given = _given(wait=not (stored or dry_run))
    if dry_run and not (given or stored):
        return [writing(path, "", 0o600, " with the token, after asking for it")]
    token = given or stored or _prompted()
    if not dry_run:
        _try_out(Client(url, token, config.core.server.ca_file))
    if token != stored:
        return [writing(path, token + "\n", 0o600)]
    if path.stat().st_mode & 0o007:
        return [Step(f"close {path} to other users", partial(path.chmod, 0o600))]
    return []


def _stored(path: Path) -> str | None:
    with suppress(OSError, ValueError, UsageError):
        return checked_token(decode(path.read_bytes()), str(path))
    return None


def _given(*, wait: bool) -> str | None:
    if token := take_from_environment()[0]:
        return checked_token(token, "UPDATE_AGENT_TOKEN")
    if not sys.stdin or sys.stdin.isatty():
        return None
    # ssh holds a pipe open even when nothing will come through it.
    if not select.select([sys.stdin], [], [], _PIPE_SECONDS)[0]:
        if not wait:
            return None
        log.info("Waiting for the token on standard input.")
    try:
        text = decode(sys.stdin.buffer.read(_LONGEST))
    except (OSError, ValueError):
        raise UsageError("Standard input must hold the token alone, as text.") from None
    return checked_token(text, "Standard input") if text.strip() else None


def _prompted() -> str:
    if os.isatty(0):
        with suppress(EOFError):
            return checked_token(getpass.getpass("Token (not shown): "), "The answer")
    raise UsageError(
        "No token was given. Pipe it to standard input, set UPDATE_AGENT_TOKEN, or run setup in a terminal. "
        "`update-receiver token create NAME` makes one."
    )


def _try_out(client: Client) -> None:
    """A mistyped token must not replace a good one. A receiver that is away is no reason to stop."""
    with suppress(NotDelivered):
        answer = client.post(b"{}", {})
        if answer.status in (401, 403, 404) or 300 <= answer.status < 400:
            refused = "The token was refused. " if answer.status == 401 else ""
            raise UsageError(
                f"{client.failure(answer)}\n{refused}Nothing was changed. Run setup again with the right "
                "--url, and the token on standard input or in UPDATE_AGENT_TOKEN."
            )
