"""`update-receiver machine`."""

from contextlib import closing
from typing import Annotated

import typer
from sqlalchemy import select

from protocol.text import plural, printable
from server_stub.cli.options import Db, duration, reading, writing
from server_stub.cli.output import exact_time, note, print_table
from server_stub.cli.status import status_text
from server_stub.clock import system_clock
from server_stub.findings.needs import lag_warnings
from server_stub.fleet.machines import (
    ACTIVE,
    delete_if,
    machine_named,
    machine_rows,
    named_by,
    release_machine,
    retire_machine,
    silent_since,
)
from server_stub.fleet.status import machine_status
from server_stub.store.schema import open_database
from server_stub.store.tables import machines, tokens

commands = typer.Typer(help="List, release, retire and delete machines.", no_args_is_help=True)

Hostname = Annotated[str, typer.Argument(metavar="HOSTNAME", show_default=False)]


@commands.command("list")
def list_machines(
    retired: Annotated[bool, typer.Option("--retired", help="The retired ones instead.")] = False,
    db: Db = None,
) -> None:
    """List the machines, each with the token that it belongs to."""
    with reading(db) as connection:
        rows = machine_rows(machine_status(connection, system_clock()), ~ACTIVE if retired else ACTIVE)
        rows = rows.add_columns(tokens.c.name.label("token")).outerjoin_from(machines, tokens)
        found = connection.execute(rows.order_by(machines.c.hostname_key)).all()
        for warning in lag_warnings(connection):
            note(warning)
    print_table(
        ["ID", "HOSTNAME", "STATUS", "TOKEN", "LAST REPORT", "TAGS"],
        (
            [
                row.id,
                row.hostname,
                status_text(row),
                row.token or "(released)",
                exact_time(row.last_report_at),
                ",".join(row.tags),
            ]
            for row in found
        ),
    )


@commands.command()
def delete(
    hostnames: Annotated[
        list[str] | None,
        typer.Argument(metavar="[HOSTNAME]...", show_default=False, help="Names, or patterns with * and ?."),
    ] = None,
    stale_for: Annotated[
        str | None, typer.Option(metavar="DURATION", help="Only machines that have been silent for so long.")
    ] = None,
    dry_run: Annotated[bool, typer.Option("--dry-run", help="List them and delete nothing.")] = False,
    db: Db = None,
) -> None:
    """Delete machines with all their history. One comes back if its agent reports again."""
    if not hostnames and stale_for is None:
        raise typer.BadParameter("name a machine or a pattern, or give --stale-for", param_hint="HOSTNAME")
    silent = [] if stale_for is None else [silent_since(system_clock() - duration("--stale-for", stale_for))]
    with closing(open_database(db)) as database:
        with database.read() as connection:
            named = set().union(*(named_by(connection, pattern) for pattern in hostnames or ()))
            listed = (
                select(machines.c.id, machines.c.hostname).where(*silent).order_by(machines.c.hostname_key)
            )
            chosen = [row for row in connection.execute(listed) if not hostnames or row.id in named]
        count = 0
        for id, hostname in chosen:
            if dry_run or delete_if(database, id, *silent):
                print(printable(hostname))
                count += 1
    note(f"{'Would delete' if dry_run else 'Deleted'} {plural(count, 'machine')} with all history.")


@commands.command()
def retire(
    hostnames: Annotated[
        list[str],
        typer.Argument(metavar="HOSTNAME...", show_default=False, help="Names, or patterns with * and ?."),
    ],
    db: Db = None,
) -> None:
    """Take machines off the lists and the alerts, and keep their past. One comes back if it reports again."""
    with writing(db) as connection:
        named = set().union(*(named_by(connection, pattern) for pattern in hostnames))
        for id in named:
            retire_machine(connection, id, system_clock())
    note(f"Retired {plural(len(named), 'machine')}; see `update-receiver machine list --retired`.")


@commands.command()
def release(hostname: Hostname, db: Db = None) -> None:
    """Let another token report a machine. Its history stays."""
    with writing(db) as connection:
        release_machine(connection, machine_named(connection, hostname))
    note(f"Released {hostname}; it will belong to the next token that reports it.")
