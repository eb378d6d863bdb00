"""A backup: one moment of either database, as a SQLite file that a receiver can run on."""

import os
import sqlite3
from contextlib import closing
from pathlib import Path
from tempfile import TemporaryDirectory

from server_stub.problems import Conflict, DatabaseAway, Problem
from server_stub.store.database import Database
from server_stub.store.location import create_private
from server_stub.store.schema import open_database
from server_stub.upkeep.copy import copy_database

_MARK = b"upbk"  # SQLite's application id, at byte 68 of the file


def back_up(database: Database, file: Path) -> None:
    """`file` appears only once it is whole and on disk."""
    try:
        file = Path(os.path.realpath(file))
        _check_replaceable(database, file)
        with TemporaryDirectory(prefix=".backup-", dir=file.parent) as folder:
            draft = Path(folder) / "draft.db"
            create_private(draft, owner=file.parent)
            _write(database, draft)
            _flush(draft)
            draft.replace(file)
        _flush(file.parent)
    except (OSError, sqlite3.Error, DatabaseAway) as error:
        cause = getattr(error, "strerror", None) or error
        raise Problem(f"cannot back up to {file}: {cause}; check its folder and the free space") from None


def _check_replaceable(database: Database, file: Path) -> None:
    if database.path and str(file).removeprefix(str(database.path.resolve())) in ("", "-wal", "-shm"):
        raise Conflict(f"{file} is part of the database itself; choose another file")
    if file.is_dir():
        raise Conflict(f"{file} is a folder; name a file in it, such as {file / 'backup.db'}")
    if file.exists() and not (file.is_file() and _is_unused_backup(file)):
        raise Conflict(f"{file} exists, and is no backup or has been used as a database; choose another file")


def _is_unused_backup(file: Path) -> bool:
    """Or an empty file. A receiver turns on the write-ahead log, which sets byte 18 to 2."""
    with file.open("rb") as opened:
        header = opened.read(72)
    return not header or (header[68:] == _MARK and header[18] == 1)


def _write(database: Database, draft: Path) -> None:
    if database.path:
        with database.connect() as connection:
            connection.exec_driver_sql("VACUUM INTO ?", (str(draft),))
    else:
        with closing(open_database(str(draft))) as target:
            copy_database(database, target)
    with closing(sqlite3.connect(draft)) as finished:
        finished.execute(f"PRAGMA application_id = {int.from_bytes(_MARK, 'big')}")


def _flush(path: Path) -> None:
    descriptor = os.open(path, os.O_RDONLY)
    try:
        os.fsync(descriptor)
    finally:
        os.close(descriptor)
