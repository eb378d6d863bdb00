"""Running the command that was asked for, and turning its end into an exit status."""

import logging
import os
import signal
import sys
from typing import NoReturn

import typer

from agent.commands.arguments import program
from agent.commands.unit_status import take_socket, tell_systemd
from agent.config.token import take_from_environment
from agent.errors import UsageError
from agent.host.children import end_children
from agent.job import Exit
from agent.output import nagios
from agent.output.destination import write_output
from agent.output.logs import start_logging

log = logging.getLogger(__name__)


def run_program() -> int:
    """The exit status."""
    take_from_environment()
    take_socket()
    start_logging()
    signal.signal(signal.SIGTERM, _terminate)
    sys.unraisablehook = _terminate_anyway
    try:
        return int(program(prog_name="update-agent", standalone_mode=False) or 0)
    except KeyboardInterrupt:
        return 128 + signal.SIGINT
    except typer.TyperException as error:
        return _bad_usage(f"{error.format_message().rstrip('.')}\nSee `update-agent --help`.")
    except UsageError as error:
        return _bad_usage(str(error))


def _bad_usage(message: str) -> int:
    log.error("%s", message)
    tell_systemd(Exit.BAD_USAGE)
    # To a monitoring system, status 2 would mean CRITICAL.
    if "--format nagios" in " ".join(sys.argv).lower().replace("=", " "):
        write_output(nagios.render_failure(message))
        return nagios.State.UNKNOWN.value
    return Exit.BAD_USAGE.value


def _terminate(*_: object) -> NoReturn:
    """Leave through the `finally` blocks, which end the checkers' processes."""
    sys.exit(128 + signal.SIGTERM)


def _terminate_anyway(lost: "sys.UnraisableHookArgs") -> None:
    """A signal can arrive inside a finalizer, from which no exception gets out."""
    if isinstance(lost.exc_value, SystemExit):
        end_children()
        os._exit(128 + signal.SIGTERM)
    sys.__unraisablehook__(lost)
