"""`update-receiver query`."""

import json
import os
import stat
import sys
from typing import Annotated, Literal

import typer

from protocol.text import printable
from server_stub.cli.options import Db, reading
from server_stub.cli.output import note, print_table
from server_stub.clock import system_clock
from server_stub.problems import Invalid, NotFound
from server_stub.queries.catalogue import catalogue, query_named
from server_stub.queries.cells import cell_text
from server_stub.queries.run import Result, plan

FormatChoice = Literal["table", "json", "csv", "html", "hosts"]


def query(
    key: Annotated[str | None, typer.Argument(metavar="KEY", show_default=False)] = None,
    parameters: Annotated[list[str] | None, typer.Argument(metavar="NAME=VALUE", show_default=False)] = None,
    format: Annotated[FormatChoice, typer.Option(help="Each holds every row.")] = "table",
    db: Db = None,
) -> None:
    """Run a fleet query. Without KEY, list the queries and their parameters."""
    if key is None:
        _print_catalogue(format)
        return
    try:
        run = plan(query_named(key), map(_pair, parameters or ()))
    except NotFound as unknown:
        raise typer.BadParameter(str(unknown), param_hint="KEY") from None
    with reading(db) as connection:
        result = run.result(connection, system_clock())
        _print_result(result, format)
    for warning in result.warnings:
        note(warning)
    if "about" not in run.given and _saves_a_bare_file(result, format):
        note("This file does not name its time and its filters. Add about=true for one that does.")


def _saves_a_bare_file(result: Result, format: FormatChoice) -> bool:
    """Only a person sees stderr on a terminal. What a script gets stays as it is."""
    bare = {"table": True, "csv": not result.about, "json": not result.about}.get(format, False)
    return bare and sys.stderr.isatty() and stat.S_ISREG(os.fstat(sys.stdout.fileno()).st_mode)


def _pair(argument: str) -> tuple[str, str]:
    name, equals, value = argument.partition("=")
    if not equals:
        raise Invalid({argument: ["must be NAME=VALUE, as in tag=prod"]})
    return name, value


def _print_result(result: Result, format: FormatChoice) -> None:
    from server_stub.queries.formats import FORMATS  # loads the template engine

    if format == "table":
        if "about" in result.run.given and result.about:
            print(printable(result.about), end="\n\n")
        rows = ([cell_text(cell) or "-" for cell in row] for row in result.rows_of_a_file())
        print_table([name.upper() for name in result.fields], rows)
    else:
        # As bytes: the file says that it is UTF-8, whatever the locale is.
        sys.stdout.buffer.writelines(map(str.encode, FORMATS[format].write(result)))
        sys.stdout.buffer.flush()


def _print_catalogue(format: FormatChoice) -> None:
    if format == "json":
        items = [one.describe() for one in catalogue().values()]
        page = {"number": 0, "size": len(items), "total": len(items)}
        print(json.dumps({"items": items, "page": page}, indent=2))
        return
    if format != "table":
        raise typer.BadParameter(f"{format} needs the KEY of a query", param_hint="--format")
    for one in catalogue().values():
        print(f"{one.key}: {one.description}")
        for parameter in one.parameters:
            choices = f" One of {', '.join(parameter.choices)}." if parameter.choices else ""
            name = f"{parameter.name}{'...' if parameter.multi_valued else ''}"
            print(f"  {name:<16} {parameter.description}{choices}")
        print()
    print("A parameter with ... may repeat, and a leading - excludes its value: tag=prod tag=-eu")
    print("Every query also takes fields=a,b or fields=-a, and sort=field or sort=field,desc.")
    print("With about=true, the output names its time, its filters and its warnings.")
