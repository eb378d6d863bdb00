"""`update-receiver exception`."""

import os
from typing import Annotated

import typer

from server_stub.cli.options import Db, reading, writing
from server_stub.cli.output import note
from server_stub.cli.query import query
from server_stub.clock import system_clock
from server_stub.fleet.exceptions import add_exception, doubts_about, end_exception, wanted_from
from server_stub.queries.cells import cell_text
from server_stub.store.columns import MAX_ID

commands = typer.Typer(
    help="Accept a risk, or put machines into maintenance, until a time.", no_args_is_help=True
)


def _by() -> str:
    """A command needs no token, so the record names its user."""
    return f"command line ({os.environ.get('SUDO_USER') or os.environ.get('USER') or f'uid {os.getuid()}'})"


@commands.command()
def add(
    reason: Annotated[str, typer.Option(help="Why, for the auditor.", show_default=False)],
    until: Annotated[
        str, typer.Option(help="A time, or a UTC day through which it holds.", show_default=False)
    ],
    hostname: Annotated[str | None, typer.Option(help="Only this machine.")] = None,
    tag: Annotated[str | None, typer.Option(help="Only the machines with this tag.")] = None,
    package: Annotated[str | None, typer.Option(help="Accept this package's findings.")] = None,
    flaw: Annotated[str | None, typer.Option(help="Accept the findings with this flaw.")] = None,
    db: Db = None,
) -> None:
    """Print a new exception's id. Without --package or --flaw it is maintenance: no alerts until its end."""
    scope = {"hostname": hostname, "tag": tag, "package": package, "flaw": flaw}
    wanted, now = wanted_from({"reason": reason, "until": until, **scope}), system_clock()
    with writing(db) as connection:
        made = add_exception(connection, wanted, _by(), now)
    print(made["id"])
    where = made["hostname"] or (f"the tag {tag}" if tag else "the whole fleet")
    what = f"Accepted {made['package'] or made['flaw']} on" if package or flaw else "No alerts about"
    note(f"{what} {where} until {cell_text(made['until'])}.")
    with reading(db) as connection:
        for doubt in doubts_about(connection, made, now):
            note(doubt)


@commands.command("list")
def list_exceptions(db: Db = None) -> None:
    """List the exceptions, past ones too, and the updates that hosts ignore."""
    query("exceptions", ["fields=-created_at,-ended_at"], "table", db)


@commands.command()
def end(id: Annotated[int, typer.Argument(min=1, max=MAX_ID, show_default=False)], db: Db = None) -> None:
    """End an exception now. It stays in the list."""
    with writing(db) as connection:
        end_exception(connection, id, _by(), system_clock())
    note(f"The exception {id} is over.")
