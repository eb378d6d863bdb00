"""`update-receiver machine`."""

from typing import Annotated

import typer

from server_stub.cli.options import Db, reading, writing
from server_stub.cli.output import exact_time, note, print_table
from server_stub.cli.status import status_text
from server_stub.clock import system_clock
from server_stub.fleet.machines import delete_machine, machine_named, machine_rows, release_machine
from server_stub.fleet.status import machine_status
from server_stub.store.tables import machines, tokens

commands = typer.Typer(help="List, release and delete machines.", no_args_is_help=True)

Hostname = Annotated[str, typer.Argument(metavar="HOSTNAME", show_default=False)]


@commands.command("list")
def list_machines(db: Db = None) -> None:
    """List the machines, each with the token that it belongs to."""
    with reading(db) as connection:
        rows = machine_rows(machine_status(connection, system_clock()))
        rows = rows.add_columns(tokens.c.name.label("token")).outerjoin_from(machines, tokens)
        found = connection.execute(rows.order_by(machines.c.hostname_key)).all()
    print_table(
        ["ID", "HOSTNAME", "STATUS", "TOKEN", "LAST REPORT", "TAGS"],
        (
            [
                row.id,
                row.hostname,
                status_text(row.status, row.check_failed),
                row.token or "(released)",
                exact_time(row.last_report_at),
                ",".join(row.tags),
            ]
            for row in found
        ),
    )


@commands.command()
def delete(hostname: Hostname, db: Db = None) -> None:
    """Delete a machine with all its history. It comes back if its agent reports again."""
    with writing(db) as connection:
        delete_machine(connection, machine_named(connection, hostname))
    note(f"Deleted {hostname} and its history.")


@commands.command()
def release(hostname: Hostname, db: Db = None) -> None:
    """Let another token report a machine. Its history stays."""
    with writing(db) as connection:
        release_machine(connection, machine_named(connection, hostname))
    note(f"Released {hostname}; it will belong to the next token that reports it.")
