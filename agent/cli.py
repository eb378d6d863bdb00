"""The command line. Each command imports what it needs when it runs, to keep `agent run` quick."""

import logging
import os
import signal
import sys
from pathlib import Path
from typing import Annotated, NoReturn

import typer

from agent.commands.unit_status import take_socket, tell_systemd
from agent.config.loading import load_config
from agent.config.token import take_from_environment
from agent.errors import UsageError
from agent.host.children import end_children
from agent.job import Exit, Format, run_job
from agent.output import nagios
from agent.output.destination import write_output
from agent.output.logs import start_logging
from protocol.version import __version__

log = logging.getLogger(__name__)

# Typer's own tracebacks would show local variables, and so the token.
app = typer.Typer(add_completion=False, no_args_is_help=True, pretty_exceptions_enable=False)

ConfigOption = Annotated[
    Path | None,
    typer.Option(
        "--config", metavar="FILE", help="The config file. By default /etc/update-agent/config.toml."
    ),
]


class Finished(SystemExit):
    """A command's own exit status, as against typer's for a command line that it cannot read."""


def _show_version(asked: bool) -> None:
    if asked:
        write_output(f"update-agent {__version__}\n")
        raise Finished(0)


@app.callback()
def _program(
    version: Annotated[
        bool, typer.Option("--version", callback=_show_version, is_eager=True, help="Show the version.")
    ] = False,
) -> None:
    """Finds what needs updating on this machine, and what is urgent. It never installs anything."""


@app.command()
def run(
    config: ConfigOption = None,
    form: Annotated[
        Format, typer.Option("--format", case_sensitive=False, help="How to print.")
    ] = Format.TABLE,
    output: Annotated[
        Path | None,
        typer.Option(
            metavar="FILE", readable=False, help="Replace this file, atomically, instead of printing."
        ),
    ] = None,
    no_send: Annotated[bool, typer.Option("--no-send", help="Do not send the report.")] = False,
    only: Annotated[
        list[str] | None,
        typer.Option(metavar="NAME", help="Run only this checker, and do not send. Repeatable."),
    ] = None,
    everything: Annotated[
        bool, typer.Option("--all", help="In the table, show every package and advisory.")
    ] = False,
) -> None:
    """Check this machine, print the updates, and send the report where a server is configured.

    Exit status: 0 all checked, 1 a checker has an error, 2 bad usage or config, 3 not delivered.
    """
    status = run_job(
        load_config(config), form, output=output, send=not no_send, only=only or (), everything=everything
    )
    if form is not Format.NAGIOS:
        tell_systemd(status)
    raise Finished(status)


@app.command()
def checkers(config: ConfigOption = None) -> None:
    """List every checker, whether it applies to this machine, and why."""
    from agent.commands.checkers import describe_checkers

    write_output(describe_checkers(load_config(config)))


@app.command()
def doctor(config: ConfigOption = None) -> None:
    """Try the config, permissions, checkers, server, TLS, token and clock. No report is sent.

    Exit status: 0 no failure, 1 a failure, 2 bad usage or config.
    """
    from agent.commands.doctor import examine

    raise Finished(examine(config))


@app.command()
def setup(
    url: Annotated[
        str | None,
        typer.Option("--url", metavar="URL", help="The receiver's address, unless the config has it."),
    ] = None,
    config: ConfigOption = None,
    dry_run: Annotated[bool, typer.Option("--dry-run", help="Say what would change.")] = False,
    remove: Annotated[
        bool, typer.Option("--remove", help="Stop and remove the units. The config stays.")
    ] = False,
) -> None:
    """Write the config, install the systemd units and send a first report. Safe to repeat.

    The token comes from UPDATE_AGENT_TOKEN, standard input or a prompt.

    Exit status: 0 done, 2 bad usage, config or token, 3 set up but not delivered.
    """
    from agent.commands.setup import set_up, take_down

    if not remove:
        raise Finished(set_up(config, url, dry_run=dry_run))
    take_down(config, dry_run=dry_run)


@app.command()
def daemon(
    config: ConfigOption = None,
    interval: Annotated[str, typer.Option(metavar="DURATION", help="The time between runs.")] = "6h",
) -> None:
    """Check and send now and then on an interval, in the foreground. For machines without systemd."""
    from agent.commands.daemon import run_daemon

    run_daemon(config, interval)


@app.command(hidden=True)
def settle() -> None:
    """Wait until the package manager has finished. Only update-agent-settle.service runs this."""
    from agent.commands.settle import wait_until_settled

    wait_until_settled()


def main() -> None:
    # Or pydantic searches every installed package for plugins, and runs them.
    os.environ["PYDANTIC_DISABLE_PLUGINS"] = "1"
    take_from_environment()
    take_socket()
    start_logging()
    signal.signal(signal.SIGTERM, _terminate)
    sys.unraisablehook = _terminate_anyway
    try:
        app()
    except UsageError as error:
        log.error("%s", error)
        tell_systemd(Exit.BAD_USAGE)
        _bad_usage(str(error))
    except SystemExit as ending:
        if ending.code == Exit.BAD_USAGE and not isinstance(ending, Finished):
            _bad_usage("bad arguments; see agent run --help")
        raise


def _terminate(*_: object) -> NoReturn:
    """Leave through the `finally` blocks, which end the checkers' processes."""
    raise Finished(128 + signal.SIGTERM)


def _terminate_anyway(lost: "sys.UnraisableHookArgs") -> None:
    """A signal can arrive inside a finalizer, from which no exception gets out."""
    if isinstance(lost.exc_value, Finished):
        end_children()
        os._exit(128 + signal.SIGTERM)
    sys.__unraisablehook__(lost)


def _bad_usage(message: str) -> NoReturn:
    """To a monitoring system, status 2 would mean CRITICAL."""
    if "--format nagios" in " ".join(sys.argv).lower().replace("=", " "):
        write_output(nagios.render_failure(message))
        sys.exit(nagios.State.UNKNOWN)
    sys.exit(Exit.BAD_USAGE)
