"""Sending an instance to the URLs in `notify`, and trying again where that fails."""

import logging
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from datetime import datetime, timedelta
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any
from zipfile import ZIP_DEFLATED, ZipFile

from server_stub import notify
from server_stub.exports.history import load_output
from server_stub.exports.saved import find_export
from server_stub.fleet.dates import JUMP
from server_stub.notify.ledger import UNCONFIRMED, Ledger
from server_stub.problems import NoRoom
from server_stub.queries.cells import cell_text
from server_stub.queries.output import Output
from server_stub.receiver import Receiver
from server_stub.store.columns import AnyRow
from server_stub.store.tables import instances

log = logging.getLogger(__name__)

# A mail is built in memory, at many times the size of its file, and servers commonly refuse 10 MB.
LARGEST_ATTACHMENT = 4 * 2**20

_SOONEST_RETRY, LATEST_RETRY = timedelta(minutes=1), timedelta(hours=1)
_PATIENCE = timedelta(days=1)
_NOT_SENT = "Not sent to "


def deliver(receiver: Receiver, instance: AnyRow) -> None:
    """To the export's URLs of today, so that correcting one lets a waiting file through."""
    with receiver.database.read() as connection:
        export = find_export(connection, instance.export_id)
    ledger = Ledger(export.notify, instance.sent_to, lambda kept: _record(receiver, instance, sent_to=kept))
    # What was wrong before any sending: why there is no file.
    faults = [] if instance.size is not None else [instance.error.partition(_NOT_SENT)[0].strip()]
    causes = dict.fromkeys(ledger.waiting(), "the receiver cannot write a temporary file")
    with suppress(OSError, NoRoom), _attachment(receiver, instance) as file:
        if instance.size is not None and file is None:
            faults.append("The file is too large to send; download it, or narrow the query.")
        title, body = _message(receiver, export, instance, faults)
        for url in ledger.waiting():
            causes[url] = ledger.send(url, title, body, file).cause
    waiting, unconfirmed = ledger.waiting(), ledger.unconfirmed()
    for url, name in zip(export.notify, notify.names(export.notify), strict=True):
        if url in waiting or url in unconfirmed:
            faults.append(f"{_NOT_SENT}{name}: {causes[url] if url in waiting else UNCONFIRMED}.")
            log.warning("The export %r: %s", export.name, faults[-1])
    retry = _retry(instance, receiver.clock()) if waiting else {"send_at": None}
    if retry["send_at"]:
        delivery: str | None = "pending"
    else:
        delivery = "failed" if waiting or unconfirmed else "sent" if export.notify else None
    _record(receiver, instance, error=" ".join(faults) or None, delivery=delivery, **retry)


def _retry(instance: AnyRow, now: datetime) -> dict[str, Any]:
    """The columns that say when to try again. A jump of the clock uses up no patience."""
    passed = now - (instance.tried_at or now)
    tried_for = timedelta(seconds=instance.tried_for) + (
        passed if timedelta(0) < passed < JUMP else timedelta(0)
    )
    send_at = now + min(max(tried_for, _SOONEST_RETRY), LATEST_RETRY) if tried_for < _PATIENCE else None
    return {"send_at": send_at, "tried_at": now, "tried_for": round(tried_for.total_seconds())}


def _record(receiver: Receiver, instance: AnyRow, **columns: Any) -> None:
    with receiver.database.write() as connection:
        connection.execute(instances.update().where(instances.c.id == instance.id).values(columns))


def _message(receiver: Receiver, export: AnyRow, instance: AnyRow, faults: list[str]) -> tuple[str, str]:
    why = f"was due at {cell_text(instance.due_at)}" if instance.due_at else "is sent at an admin's request"
    lines = [f"The export {export.name} ({export.query}) {why}.", *faults, *instance.warnings]
    if instance.size is not None:
        link = f"{receiver.url}/exports/{export.id}/{instance.id}"
        lines.append(f"It was made at {cell_text(instance.created_at)}. Sign in to download it: {link}")
    return f"{'Export failed' if faults else 'Export'}: {export.name}", "\n".join(lines)


@contextmanager
def _attachment(receiver: Receiver, instance: AnyRow) -> Iterator[Path | None]:
    if instance.size is None:
        yield None
        return
    with receiver.database.read() as connection:
        output = load_output(connection, instance.export_id, instance.id)
    with output.packed, TemporaryDirectory() as folder:
        file = _write(output, Path(folder))
        yield file if file.stat().st_size <= LARGEST_ATTACHMENT else None


def _write(output: Output, folder: Path) -> Path:
    """A large file goes as a zip archive, which every desktop opens."""
    if output.size <= LARGEST_ATTACHMENT:
        with (folder / output.name).open("wb") as plain:
            plain.writelines(output.pieces(packed=False))
        return folder / output.name
    path = folder / f"{output.name}.zip"
    with (
        ZipFile(path, "w", ZIP_DEFLATED) as archive,
        archive.open(output.name, "w", force_zip64=True) as member,
    ):
        member.writelines(output.pieces(packed=False))
    return path
