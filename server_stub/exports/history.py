"""An export's instances: making one, keeping its file, reading it back and pruning the old ones."""

import logging
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from datetime import datetime
from typing import Any, Literal

from pydantic import BaseModel
from sqlalchemy import Connection, case, select

from server_stub.exports.saved import find_export, planned
from server_stub.problems import Conflict, NotFound, Problem, public_message
from server_stub.queries.output import Output, file_name, render, scratch_file
from server_stub.receiver import Receiver
from server_stub.store.columns import AnyRow
from server_stub.store.rows import Rows
from server_stub.store.tables import instances, pieces

log = logging.getLogger(__name__)

KEPT = 30

_HAS_FILE = instances.c.size.is_not(None)
_OF_THE_FILE = "size", "digest", "warnings", "missing_about"


class Instance(BaseModel):
    id: int
    status: Literal["done", "failed"]
    created_at: datetime
    due_at: datetime | None
    format: str
    size: int | None
    delivery: Literal["pending", "sent", "failed"] | None
    error: str | None
    warnings: list[str]


def history_of(export_id: int) -> Rows:
    status = case((instances.c.error.is_(None), "done"), else_="failed").label("status")
    columns = {name: status if name == "status" else instances.c[name] for name in Instance.model_fields}
    listed = select(*columns.values()).where(instances.c.export_id == export_id)
    del columns["warnings"]  # JSON has no order
    return Rows(listed, columns, order=[instances.c.id.desc()])


@contextmanager
def attempt(receiver: Receiver, export: AnyRow) -> Iterator[Output | str]:
    """The export's file, or why there is none."""
    try:
        output = render(receiver, planned(export.query, export.parameters), export.format, export.name)
    except Exception as error:
        expected = isinstance(error, Problem)
        log.error("The export %r failed: %s", export.name, error, exc_info=not expected)
        yield f"No file could be made. {public_message(error)}"
    else:
        with output.packed:
            yield output


@contextmanager
def on_request(receiver: Receiver, export_id: int, *, send: bool) -> Iterator[Callable[[Connection], int]]:
    """Makes a file, and gives the function that keeps it as an instance. The schedule's job sends it."""
    with receiver.database.read() as connection:
        export = find_export(connection, export_id)

    def keep_it(connection: Connection) -> int:
        now = receiver.clock()
        if not find_export(connection, export_id).notify and send:
            raise Conflict("This export has no recipient. Give it one, or only generate a file.")
        sending = {"delivery": "pending", "send_at": now} if send else {}
        return keep(connection, export, made, created_at=now, **sending)

    with attempt(receiver, export) as made:
        yield keep_it


def generate(receiver: Receiver, export_id: int, *, send: bool = False) -> dict[str, Any]:
    """Makes an instance on request, and gives it as the history shows it."""
    with on_request(receiver, export_id, send=send) as keep_it, receiver.database.write() as connection:
        listed = history_of(export_id).statement.where(instances.c.id == keep_it(connection))
        return connection.execute(listed).one()._asdict()


def keep(connection: Connection, export: AnyRow, made: Output | str, **columns: Any) -> int:
    if isinstance(made, Output):
        columns |= {name: getattr(made, name) for name in _OF_THE_FILE}
    else:
        columns |= {"error": made, "warnings": []}
    added = instances.insert().values(export_id=export.id, format=export.format, sent_to=[], **columns)
    instance_id: int = connection.execute(added.returning(instances.c.id)).scalar_one()
    if isinstance(made, Output):
        for number, piece in enumerate(made.pieces(packed=True)):
            connection.execute(
                pieces.insert(), {"instance_id": instance_id, "number": number, "packed": piece}
            )
    _prune(connection, export.id)
    return instance_id


def _prune(connection: Connection, export_id: int) -> None:
    """A row of failures never pushes out the last file, and nothing goes while it waits to be sent."""
    newest = select(instances.c.id).where(instances.c.export_id == export_id).order_by(instances.c.id.desc())
    kept = [*connection.scalars(newest.limit(KEPT)), *connection.scalars(newest.where(_HAS_FILE).limit(1))]
    old = instances.c.export_id == export_id, instances.c.id.not_in(kept), instances.c.send_at.is_(None)
    connection.execute(instances.delete().where(*old))


def load_output(connection: Connection, export_id: int, instance_id: int | Literal["latest"]) -> Output:
    """A copy, which neither holds the connection nor minds being pruned while it is sent."""
    export = find_export(connection, export_id)
    which = _HAS_FILE if instance_id == "latest" else instances.c.id == instance_id
    found = select(instances).where(instances.c.export_id == export_id, which)
    instance = connection.execute(found.order_by(instances.c.id.desc()).limit(1)).first()
    if instance is None:
        missing = "file yet; generate one" if instance_id == "latest" else f"instance {instance_id}"
        raise NotFound(f"The export {export_id} has no {missing}.")
    if instance.size is None:
        raise NotFound(f"The instance {instance_id} has no file; its history says why.")
    stored = select(pieces.c.packed).where(pieces.c.instance_id == instance.id).order_by(pieces.c.number)
    with scratch_file() as file, connection.execute(stored.execution_options(yield_per=16)) as rows:
        file.writelines(rows.scalars())
    name = file_name(export.name, instance.created_at, instance.format)
    return Output(file, name, instance.format, **{fact: getattr(instance, fact) for fact in _OF_THE_FILE})
