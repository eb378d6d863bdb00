"""`update-receiver backup`, `prune` and `copy-to`."""

from contextlib import closing
from pathlib import Path
from typing import Annotated

import typer

from server_stub.cli.options import DB_VARIABLE, Db
from server_stub.cli.output import note
from server_stub.clock import system_clock
from server_stub.fleet.dates import check_clock, describe_doubt
from server_stub.store.schema import open_database
from server_stub.upkeep import prune as pruning
from server_stub.upkeep.backup import back_up
from server_stub.upkeep.copy import copy_database


def backup(file: Annotated[Path, typer.Argument(metavar="FILE", show_default=False)], db: Db = None) -> None:
    """Write the whole database to one SQLite file. The receiver may keep running."""
    with closing(open_database(db)) as database:
        back_up(database, file)
    note(f"Backed up {database.name} to {file}.")


def prune(db: Db = None) -> None:
    """Delete history older than the --keep of `serve`, which also does this by itself."""
    with closing(open_database(db)) as database:
        now = system_clock()
        sure = check_clock(database, now)
        deleted = pruning.prune(database, sure)
    if sure < now:
        note(describe_doubt(sure))
    note("Another process is pruning this database now." if deleted is None else pruning.describe(deleted))


def copy_to(url: Annotated[str, typer.Argument(metavar="URL", show_default=False)], db: Db = None) -> None:
    """Copy the whole database into an empty one: a postgresql:// URL or a new SQLite file."""
    if not url:  # would mean the default database
        raise typer.BadParameter("must not be empty", param_hint="URL")
    with closing(open_database(db)) as source, closing(open_database(url, create=True)) as target:
        rows = copy_database(source, target)
    note(f"Copied to {target.name}. Machines: {rows['machines']}, reports: {rows['reports']}.")
    note(f"Set {DB_VARIABLE} to it. Whatever {source.name} has taken since the copy began is not in it.")
    note(
        "If this restores a backup, every token that was revoked or rotated since then works again with its "
        "old secret, and so do deleted badges. Check `update-receiver token list`, and end them again."
    )
