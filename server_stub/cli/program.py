"""The command line. A feature joins it with one line."""

import os
import sys
from typing import Annotated

import typer

from protocol.text import printable_lines
from protocol.version import __version__
from server_stub.cli import exception, feeds, machine, notify, query, serve, status, token, upkeep
from server_stub.cli.options import DB_VARIABLE, Db
from server_stub.cli.service_env import adopt_service_env
from server_stub.cli.variables import FlagsAsVariables
from server_stub.problems import Invalid, Problem

program = typer.Typer(
    no_args_is_help=True, add_completion=False, pretty_exceptions_enable=False, rich_markup_mode=None
)
program.command(cls=FlagsAsVariables)(serve.serve)
program.command()(status.status)
program.command()(query.query)
program.command()(upkeep.backup)
program.command()(upkeep.prune)
program.command()(upkeep.copy_to)
program.command()(notify.notify_test)
program.add_typer(token.commands, name="token")
program.add_typer(machine.commands, name="machine")
program.add_typer(exception.commands, name="exception")
program.add_typer(feeds.commands, name="feeds")


def _print_version(asked: bool) -> None:
    if asked:
        print(f"update-receiver {__version__}")
        raise typer.Exit


@program.callback()
def _before_any_command(
    db: Db = None,
    _: Annotated[bool, typer.Option("--version", callback=_print_version, help="Print the release.")] = False,
) -> None:
    """Take update reports from agents and show each machine as security, updates, ok or stale."""
    if db:
        os.environ[DB_VARIABLE] = db  # where the command's own --db finds its default


def run() -> None:
    try:
        adopt_service_env(sys.argv[1:])
        program(prog_name="update-receiver")
    except Problem as problem:
        print(f"update-receiver: {printable_lines(str(problem))}", file=sys.stderr)
        sys.exit(2 if isinstance(problem, Invalid) else 1)
