"""A container's files, through the engine's archive route. Nothing runs in it, and nothing is unpacked."""

import base64
import io
import json
import posixpath
import tarfile
from typing import NamedTuple

from docker.errors import NotFound

from checkers import Deadline
from checkers.docker.inventory.connection import Connection

# Of Go's file modes.
_FOLDER, _LINK, _SPECIAL = 1 << 31, 1 << 27, 0b111 << 24 | 1 << 21 | 1 << 19


class Unreadable(Exception):
    """The container's own doing, which its admin cannot mend. The message follows a file's name."""


class Stat(NamedTuple):
    path: str
    size: int
    modified: str
    mode: int
    link: str | None

    @property
    def is_folder(self) -> bool:
        return bool(self.mode & _FOLDER)

    @property
    def is_empty_file(self) -> bool:
        return not (self.size or self.link or self.mode & (_FOLDER | _SPECIAL))


class Archive:
    def __init__(self, api: Connection, container_id: str, deadline: Deadline) -> None:
        self._api, self._route, self._deadline = api, f"/containers/{container_id}/archive", deadline

    def stat(self, path: str) -> Stat | None:
        try:
            answer = self._api.send("HEAD", self._route, {"path": path}, self._deadline)
        except NotFound:
            return None
        said = json.loads(base64.b64decode(answer.headers["X-Docker-Container-Path-Stat"], b"-_"))
        # Podman describes what a link leads to, and gives every file a `linkTarget`.
        target = posixpath.join(posixpath.dirname(path), said.get("linkTarget") or path)
        is_link = said["mode"] & _LINK or target != path
        return Stat(path, int(said["size"]), str(said["mtime"]), said["mode"], target if is_link else None)

    def read(self, stat: Stat, limit: int) -> dict[str, bytes]:
        """A file, or the files of a folder, by name."""
        if stat.link:
            raise Unreadable("is a link")
        if stat.mode & _SPECIAL:
            raise Unreadable("is no regular file")
        too_large = Unreadable(f"is larger than {limit >> 10:,} KiB")
        if stat.size > limit:
            raise too_large
        packed = io.BytesIO()
        with self._api.send("GET", self._route, {"path": stat.path}, self._deadline, stream=True) as answer:
            while chunk := answer.raw.read1(65536):
                if not self._deadline.remaining:
                    raise TimeoutError
                if packed.tell() > limit + tarfile.RECORDSIZE:
                    raise too_large
                packed.write(chunk)
        packed.seek(0)
        try:
            with tarfile.open(fileobj=packed, mode="r:") as tar:
                members = [member for member in tar if not member.isdir()]
                if not all(member.isreg() and not member.issparse() for member in members):
                    raise Unreadable("is no regular file")
                return {each.name: file.read() for each in members if (file := tar.extractfile(each))}
        except tarfile.TarError:
            raise Unreadable("came in a damaged archive") from None
