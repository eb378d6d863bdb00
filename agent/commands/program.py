"""Running the command that was asked for. Each imports what it needs when it runs, to keep `run` quick."""

import logging
import os
import signal
import sys
from argparse import Namespace
from typing import NoReturn

from agent.commands.arguments import read_arguments
from agent.commands.unit_status import take_socket, tell_systemd
from agent.config.loading import load_config
from agent.config.token import take_from_environment
from agent.errors import UsageError
from agent.host.children import end_children
from agent.job import Exit, Format, run_job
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
        return _run_command(read_arguments(sys.argv[1:]))
    except KeyboardInterrupt:
        return 128 + signal.SIGINT
    except UsageError as error:
        log.error("%s", error)
        tell_systemd(Exit.BAD_USAGE)
        # To a monitoring system, status 2 would mean CRITICAL.
        if "--format nagios" in " ".join(sys.argv).lower().replace("=", " "):
            write_output(nagios.render_failure(str(error)))
            return nagios.State.UNKNOWN
        return Exit.BAD_USAGE


def _run_command(given: Namespace) -> int:
    match given.command:
        case "run":
            return _run(given)
        case "checkers":
            from agent.commands.checkers import describe_checkers

            write_output(describe_checkers(load_config(given.config)))
        case "doctor":
            from agent.commands.doctor import examine

            return examine(given.config)
        case "setup":
            from agent.commands.setup import set_up, take_down

            if not given.remove:
                return set_up(given.config, given.url, dry_run=given.dry_run)
            take_down(given.config, dry_run=given.dry_run)
        case "daemon":
            from agent.commands.daemon import run_daemon

            run_daemon(given.config, given.interval)
        case "settle":
            from agent.commands.settle import wait_until_settled

            wait_until_settled()
    return 0


def _run(given: Namespace) -> int:
    form = Format(given.format)
    status = run_job(
        load_config(given.config),
        form,
        output=given.output,
        send=not given.no_send,
        only=given.only or (),
        everything=given.all,
    )
    if form is not Format.NAGIOS:
        tell_systemd(status)
    return status


def _terminate(*_: object) -> NoReturn:
    """Leave through the `finally` blocks, which end the checkers' processes."""
    sys.exit(128 + signal.SIGTERM)


def _terminate_anyway(lost: "sys.UnraisableHookArgs") -> None:
    """A signal can arrive inside a finalizer, from which no exception gets out."""
    if isinstance(lost.exc_value, SystemExit):
        end_children()
        os._exit(128 + signal.SIGTERM)
    sys.__unraisablehook__(lost)
