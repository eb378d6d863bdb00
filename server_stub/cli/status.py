"""`update-receiver status`."""

import json
from collections.abc import Sequence
from datetime import datetime
from typing import Annotated

import typer
from pydantic_core import to_jsonable_python

from protocol.duration import rough_duration
from protocol.text import plural
from server_stub.cli.options import Db, reading
from server_stub.cli.output import note, print_table
from server_stub.clock import system_clock
from server_stub.findings.needs import feed_notes
from server_stub.fleet.machines import CLONE_REMEDY, machine_rows
from server_stub.fleet.reports import LONG_BEFORE, made_long_before
from server_stub.fleet.status import FLAGS, machine_status, tally, trouble_rank
from server_stub.store.columns import AnyRow
from server_stub.store.tables import machines


def status(
    as_json: Annotated[bool, typer.Option("--json", help="As the API's machine list, in one page.")] = False,
    db: Db = None,
) -> None:
    """Show the status of every machine, trouble first."""
    now = system_clock()
    with reading(db) as connection:
        column = machine_status(connection, now)
        rows = machine_rows(column).order_by(trouble_rank(column), machines.c.hostname_key)
        found = connection.execute(rows).all()
        warnings = feed_notes(connection, now)
    if as_json:
        page = {"number": 0, "size": len(found), "total": len(found)}
        items = to_jsonable_python([row._asdict() for row in found])
        print(json.dumps({"items": items, "page": page}, indent=2))
    elif found:
        _print_fleet(found, now)
    else:
        print("No machine has reported yet. Make a token for an agent: update-receiver token create NAME")
    for warning in *warnings.warnings, *warnings.lag:
        note(warning)


def status_text(machine: AnyRow) -> str:
    flags = (flag.replace("_", " ") for flag in FLAGS if getattr(machine, flag))
    return ", ".join([machine.status, *flags])


def _age(machine: AnyRow, now: datetime) -> str:
    if machine.last_report_at - now > LONG_BEFORE:
        return "in the future"
    age = f"{rough_duration(now - machine.last_report_at)} ago"
    return (
        f"{age}, checked {rough_duration(now - machine.checked_at)} ago" if made_long_before(machine) else age
    )


def _print_fleet(found: Sequence[AnyRow], now: datetime) -> None:
    print_table(
        ["STATUS", "HOSTNAME", "UPDATES", "LAST REPORT"],
        (
            [
                status_text(row),
                row.hostname,
                row.total_updates,
                _age(row, now),
            ]
            for row in found
        ),
    )
    print(f"\n{plural(len(found), 'machine')}: {tally(found)}")
    if any(row.cloned for row in found):
        print(f"Cloned: two or more machines report under that hostname. {CLONE_REMEDY}")
