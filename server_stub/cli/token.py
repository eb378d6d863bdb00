"""`update-receiver token`."""

from typing import Annotated

import typer

from protocol.text import plural
from server_stub.cli.options import Db, duration, reading, writing
from server_stub.cli.output import exact_time, note, print_table
from server_stub.clock import system_clock
from server_stub.fleet.tokens import (
    Scope,
    create_token,
    find_tokens,
    hash_secret,
    machine_counts,
    revoke_token,
    rotate_token,
    token_with,
)

commands = typer.Typer(help="Make and end the tokens that agents and readers send.", no_args_is_help=True)

Name = Annotated[str, typer.Argument(metavar="NAME", show_default=False)]


@commands.command()
def create(
    name: Name,
    scope: Annotated[
        Scope, typer.Option(help="report can only post, read can only read, admin can do everything.")
    ] = "report",
    expires: Annotated[
        str | None, typer.Option(metavar="DURATION", help="Its lifetime, such as 90d. Default: no end.")
    ] = None,
    db: Db = None,
) -> None:
    """Make a token and print its secret, which cannot be shown again."""
    lifetime = None if expires is None else duration("--expires", expires)
    with writing(db, create=True) as connection:
        secret = create_token(connection, name, scope, system_clock(), lifetime)
    print(secret)


@commands.command("list")
def list_tokens(db: Db = None) -> None:
    """List the tokens, without their secrets."""
    with reading(db) as connection:
        tokens = find_tokens(connection)
    now = system_clock()
    print_table(
        ["NAME", "SCOPE", "STATE", "ISSUED", "EXPIRES"],
        (
            [
                token.name,
                token.scope,
                token.state(now),
                exact_time(token.issued_at),
                exact_time(token.expires_at) if token.expires_at else "never",
            ]
            for token in tokens
        ),
    )


@commands.command()
def revoke(name: Name, db: Db = None) -> None:
    """End a token at once. Another token may then report its machines."""
    with writing(db) as connection:
        revoke_token(connection, name, system_clock())
    note(f"Revoked {name}.")


@commands.command()
def rotate(name: Name, db: Db = None) -> None:
    """Print a new secret for a token, which keeps its machines. The old secret ends at once."""
    with writing(db) as connection:
        secret = rotate_token(connection, name, system_clock())
        token = token_with(connection, hash_secret(secret))
        cut_off = token and machine_counts(connection).get(token.id)
    print(secret)
    if cut_off:
        note(f"{plural(cut_off, 'machine')} cannot report until given this secret.")
