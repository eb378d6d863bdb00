"""Sending a scheduled instance to the URLs in `notify`, and trying again where that fails."""

import hashlib
import logging
from collections.abc import Iterator
from contextlib import contextmanager
from datetime import datetime, timedelta
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any
from zipfile import ZIP_DEFLATED, ZipFile

from fastapi import HTTPException

from server_stub import notify
from server_stub.exports.history import load_output
from server_stub.exports.saved import find_export
from server_stub.exports.tables import instances
from server_stub.queries.cells import cell_text
from server_stub.queries.output import Output
from server_stub.store.columns import AnyRow
from server_stub.web.receiver import Receiver

log = logging.getLogger(__name__)

# A mail is built in memory, at many times the size of its file, and servers commonly refuse 10 MB.
LARGEST_ATTACHMENT = 4 * 2**20

_SOONEST_RETRY, _LATEST_RETRY = timedelta(minutes=1), timedelta(hours=1)
_PATIENCE = timedelta(days=1)
_NOT_SENT = "Not sent to "


def deliver(receiver: Receiver, instance: AnyRow) -> None:
    """To the export's URLs of today, so that correcting one lets a waiting file through."""
    with receiver.database.read() as connection:
        export = find_export(connection, instance.export_id)
    sent_to = list(instance.sent_to)
    waiting = {
        url: mask
        for url, mask in zip(export.notify, notify.names(export.notify), strict=True)
        if _fingerprint(url) not in sent_to
    }
    # What was wrong before any sending: why there is no file.
    faults = [] if instance.size is not None else [instance.error.partition(_NOT_SENT)[0].strip()]
    cause = "the service could not be reached or refused it"
    try:
        with _attachment(receiver, instance) as file:
            if instance.size is not None and file is None:
                faults.append("The file is too large to send; download it, or narrow the query.")
            title, body = _message(export, instance, faults)
            for url in list(waiting):
                if notify.send(url, title, body, file):
                    del waiting[url]
                    sent_to.append(_fingerprint(url))
                    _record(receiver, instance, sent_to=sent_to)  # at once, as the next may hang
    except (OSError, HTTPException):
        cause = "the receiver cannot write a temporary file"
    if waiting:
        faults.append(f"{_NOT_SENT}{', '.join(waiting.values())}: {cause}.")
        log.warning("The export %r: %s", export.name, faults[-1])
        send_at = _next_try(instance.created_at, receiver.clock())
        delivery: str | None = "pending" if send_at else "failed"
    else:
        send_at, delivery = None, "sent" if sent_to else None
    _record(receiver, instance, error=" ".join(faults) or None, delivery=delivery, send_at=send_at)


def _next_try(created_at: datetime, now: datetime) -> datetime | None:
    age = now - created_at
    return now + min(max(age, _SOONEST_RETRY), _LATEST_RETRY) if age < _PATIENCE else None


def _fingerprint(url: str) -> str:
    return hashlib.sha256(url.encode()).hexdigest()


def _record(receiver: Receiver, instance: AnyRow, **columns: Any) -> None:
    with receiver.database.write() as connection:
        connection.execute(instances.update().where(instances.c.id == instance.id).values(columns))


def _message(export: AnyRow, instance: AnyRow, faults: list[str]) -> tuple[str, str]:
    lines = [f"The export {export.name} ({export.query}) was due at {cell_text(instance.due_at)}.", *faults]
    lines += instance.warnings
    if instance.size is not None:
        path = f"/api/v1/exports/{export.id}/history/{instance.id}/output"
        lines.append(f"It was made at {cell_text(instance.created_at)}, and the receiver has it at {path}")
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
