"""`update-receiver feeds`."""

from contextlib import closing
from datetime import datetime
from pathlib import Path
from typing import Annotated

import typer

from server_stub.cli.options import Db, reading
from server_stub.cli.output import exact_time, note, print_table
from server_stub.cli.staggered import Staggered
from server_stub.clock import system_clock
from server_stub.feeds import state
from server_stub.feeds.schedule import needed_feeds
from server_stub.feeds.sources import source_of
from server_stub.findings.job import catch_up
from server_stub.findings.needs import needs_of
from server_stub.problems import Problem
from server_stub.store.schema import open_database

commands = typer.Typer(help="Keep the public feeds that say which flaws are known.", no_args_is_help=True)

Force = Annotated[bool, typer.Option("--force", help="Accept a feed that knows less than the last.")]


def _time(time: datetime | None) -> str:
    return exact_time(time) if time else "-"


@commands.command("list")
def list_feeds(db: Db = None) -> None:
    """List the feeds that are kept or needed. It contacts nobody."""
    with reading(db) as connection:
        wanted = needed_feeds(connection, needs_of(connection))
        kept = state.kept(connection, wanted)
        warnings = state.warnings(connection, wanted, system_clock()) + state.skips(connection)
    print_table(
        ["NAME", "NEEDED", "RECORDS", "CHECKED", "PUBLISHED", "ERROR"],
        (
            [
                feed.name,
                "yes" if feed.name in wanted else "no",
                feed.records,
                _time(feed.current_at),
                _time(feed.published_at),
                feed.error or "-",
            ]
            for feed in kept
        ),
    )
    for warning in warnings:
        note(warning)


@commands.command()
def update(
    names: Annotated[list[str] | None, typer.Argument(metavar="[NAME]...", show_default=False)] = None,
    force: Force = False,
    db: Db = None,
) -> None:
    """Fetch these feeds now, or all that the fleet needs."""
    from server_stub.feeds.importing import describe
    from server_stub.feeds.updating import update_feed

    def fetch(name: str) -> None:
        try:
            done = update_feed(database, name, needs.records_of(name), system_clock(), force=force)
            print(describe(database, name, done), flush=True)
            updated.append(name)
        except Problem as problem:
            note(f"update-receiver: {problem}")
        catch_up(database, system_clock)

    chosen, fetches = [name.lower() for name in names or ()], Staggered(fetch)
    updated: list[str] = []
    for name in chosen:
        source_of(name)
    with closing(open_database(db, create=True)) as database:
        with database.read() as connection:
            needs = needs_of(connection)
            chosen = chosen or needed_feeds(connection, needs)
        for name in chosen:
            if not fetches.start(name):
                note(f"The {name} feed takes its time, and holds up no other.")
        fetches.finish()
    raise typer.Exit(int(len(updated) < len(chosen)))


@commands.command("import")
def import_file(
    name: Annotated[str, typer.Argument(metavar="NAME", show_default=False)],
    file: Annotated[Path, typer.Argument(metavar="FILE", show_default=False)],
    force: Force = False,
    db: Db = None,
) -> None:
    """Take a feed from a file, as it was downloaded. A running receiver uses it at once."""
    from server_stub.feeds.importing import describe, import_feed

    source_of(name := name.lower())
    with closing(open_database(db, create=True)) as database:
        print(describe(database, name, import_feed(database, name, file, system_clock(), force=force)))
        catch_up(database, system_clock)
