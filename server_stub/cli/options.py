"""Options that several commands take."""

from collections.abc import Iterator
from contextlib import closing, contextmanager
from datetime import timedelta
from typing import Annotated

import typer
from sqlalchemy import Connection

from protocol.duration import parse_duration
from server_stub.store.schema import open_database

DB_VARIABLE = "UPDATE_RECEIVER_DB"

Db = Annotated[
    str | None,
    typer.Option(
        "--db",
        envvar=DB_VARIABLE,
        metavar="PATH|URL",
        show_default=False,
        help="A SQLite file or a postgresql:// URL. Default: receiver.db in your data folder, "
        "or for root in /var/lib/update-receiver.",
    ),
]


def duration(flag: str, text: str) -> timedelta:
    try:
        length = parse_duration(text)
    except ValueError as error:
        raise typer.BadParameter(str(error), param_hint=flag) from None
    if length < timedelta(milliseconds=1):
        raise typer.BadParameter("must be longer than 0s", param_hint=flag)
    return length


@contextmanager
def reading(db: str | None) -> Iterator[Connection]:
    with closing(open_database(db)) as database, database.read() as connection:
        yield connection


@contextmanager
def writing(db: str | None, *, create: bool = False) -> Iterator[Connection]:
    with closing(open_database(db, create=create)) as database, database.write() as connection:
        yield connection
