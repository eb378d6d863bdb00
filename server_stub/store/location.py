"""Which database `--db` means, and making its file so that the service can use it too."""

import os
import re
from contextlib import suppress
from pathlib import Path

from platformdirs import user_data_path
from sqlalchemy import URL, make_url
from sqlalchemy.exc import ArgumentError

from server_stub.problems import Problem

SERVICE_FOLDER = Path("/var/lib/update-receiver")
FILE_NAME = "receiver.db"
_WHAT_DB_TAKES = "--db and UPDATE_RECEIVER_DB take the path of a SQLite file or postgresql://USER@HOST/NAME"


def locate(db: str | None) -> Path | URL:
    if not (db := (db or "").strip()):  # a file of variables that Windows saved leaves a CR
        return _default_folder() / FILE_NAME
    scheme = re.match(r"([\w+]+)://", db)
    if not scheme:
        return Path(os.path.expanduser(db)).absolute()
    if scheme[1].lower() not in ("postgresql", "postgres", "postgresql+psycopg"):
        raise Problem(f"{scheme[0]} is not supported; {_WHAT_DB_TAKES}")
    try:
        return make_url(db).set(drivername="postgresql")
    except (ArgumentError, ValueError):
        # The URL may hold a password, so it is not repeated.
        raise Problem(f"the PostgreSQL URL is malformed; {_WHAT_DB_TAKES}") from None


def describe(location: Path | URL) -> str:
    """For messages: without any password."""
    return str(location) if isinstance(location, Path) else location.set(query={}).render_as_string()


def _default_folder() -> Path:
    user = os.geteuid()
    if user == 0 or (os.path.isdir(SERVICE_FOLDER) and SERVICE_FOLDER.stat().st_uid == user):
        return SERVICE_FOLDER
    return user_data_path("update-receiver")


def prepare_file(path: Path, *, create: bool) -> None:
    """Makes sure that this user can use the file, with a better message than SQLite's."""
    try:
        if create and not path.exists():
            path.parent.mkdir(mode=0o700, parents=True, exist_ok=True)
            create_private(path, owner=path.parent)
        if path.is_dir():
            raise Problem(f"{path} is a folder; name a file in it, such as {path / FILE_NAME}")
        if not path.exists():
            raise Problem(
                f"there is no database at {path}; name yours with --db or UPDATE_RECEIVER_DB (the "
                "service's needs sudo), or start one with `update-receiver serve`"
            )
    except OSError as error:
        raise Problem(
            f"cannot use {path}: {error.strerror}; run as its owner or root, or choose another with --db"
        ) from None
    for needed in (path, path.resolve().parent):
        if not os.access(needed, os.R_OK | os.W_OK):
            raise Problem(f"cannot write to {needed}; run as its owner or root, or choose another with --db")


def create_private(path: Path, *, owner: Path) -> None:
    """Makes an empty file, unless there is one. Root hands it to the owner of `owner`."""
    try:
        descriptor = os.open(path, os.O_CREAT | os.O_EXCL | os.O_WRONLY, 0o600)
    except FileExistsError:
        return
    try:
        # A file that root makes in the service's folder must not lock the service out.
        # SQLite then gives its -wal and -shm files the same owner.
        if os.geteuid() == 0:
            model = owner.stat()
            with suppress(PermissionError):  # a share or a stick may have no owners
                os.fchown(descriptor, model.st_uid, model.st_gid)
    finally:
        os.close(descriptor)
