"""Manifests, and the cache that keeps a pending update from costing a pull on every run."""

import contextlib
import hashlib
import json
import time
from typing import Any, NamedTuple

from checkers import CheckError, Context
from checkers.docker.inventory.api import platform_of
from checkers.docker.inventory.engine import Platform
from checkers.docker.reference import DIGEST

MAX_NESTING = 3
_KEEP_SECONDS = 30 * 24 * 3600
_ODD = (ValueError, LookupError, TypeError, AttributeError, RecursionError)


class Manifest(NamedTuple):
    """An image's, with `config`, or an index of images, with `entries`."""

    config: str | None
    entries: list[tuple[str, Platform]]
    annotations: dict[str, str]
    entry_annotations: dict[str, dict[str, str]]

    def digests_for(self, platform: Platform) -> list[str]:
        """Several where the variant is not known, as in many images for 32-bit ARM."""
        exact = [digest for digest, its in self.entries if its == platform]
        near = [digest for digest, its in self.entries if its[:2] == platform[:2]]
        return exact or near or [digest for digest, its in self.entries if not its.architecture]


def parse_manifest(body: bytes) -> Manifest | None:
    try:
        fields = json.loads(body)
        annotations = _texts(fields.get("annotations"))
        if "manifests" not in fields:
            config = fields["config"]["digest"]
            return Manifest(config, [], annotations, {}) if DIGEST.fullmatch(config) else None
        listed = fields["manifests"]
        entries = [(entry["digest"], platform_of(entry.get("platform") or {})) for entry in listed]
        if not all(DIGEST.fullmatch(digest) for digest, _ in entries):
            return None
        of_entries = {entry["digest"]: _texts(entry.get("annotations")) for entry in listed}
        return Manifest(None, entries, annotations, of_entries)
    except _ODD:
        return None


def parse_config(body: bytes) -> tuple[dict[str, str], str]:
    """An image's labels, and when it was created."""
    try:
        fields = json.loads(body)
        return _texts((fields.get("config") or {}).get("Labels")), str(fields.get("created"))
    except _ODD:
        return {}, ""


def _texts(table: Any) -> dict[str, str]:
    pairs = table.items() if isinstance(table, dict) else ()
    return {key: value for key, value in pairs if isinstance(value, str)}


def digest_of(body: bytes, like: str = "sha256:") -> str:
    algorithm = like.partition(":")[0]
    return f"{algorithm}:{hashlib.new(algorithm, body).hexdigest()}"


class ManifestCache:
    """Files named by their digest, so a damaged one is told by its content."""

    def __init__(self, context: Context) -> None:
        self._context = context
        self.failure: str | None = None

    def get(self, digest: str) -> bytes | None:
        file = self._context.cache_root / digest
        with contextlib.suppress(OSError):
            if digest_of(body := file.read_bytes(), digest) == digest:
                with contextlib.suppress(OSError):
                    file.touch()
                return body
        return None

    def is_gone(self, digest: str) -> bool:
        """Whether a registry lately had no such manifest, for which an empty file stands."""
        with contextlib.suppress(OSError):
            info = (self._context.cache_root / digest).stat()
            return not info.st_size and 0 <= time.time() - info.st_mtime < _KEEP_SECONDS
        return False

    def put(self, digest: str, body: bytes) -> None:
        try:
            (self._context.cache_dir() / digest).write_bytes(body)
        except CheckError as error:
            self.failure = str(error)
        except OSError as error:
            self.failure = (
                f"Cannot write to {self._context.cache_root}: {error.strerror}, so every run spends pulls. "
                "Make room there, or set UPDATE_AGENT_CACHE_DIR."
            )

    def prune(self) -> None:
        with contextlib.suppress(OSError):
            for file in self._context.cache_root.glob("sha*:*"):
                if time.time() - file.stat().st_mtime > _KEEP_SECONDS:
                    file.unlink()
