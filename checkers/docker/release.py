"""What an image says of itself in OCI labels and annotations: its version, its date and its page."""

import contextlib
import re
from collections.abc import Callable, Mapping
from datetime import date
from functools import partial
from typing import NamedTuple

from checkers import CheckError
from checkers.docker.inventory.engine import Image, Platform
from checkers.docker.registry.client import Registry, Tag
from checkers.docker.registry.manifests import MAX_NESTING, Manifest
from protocol.report import MAX_URL

_OCI = "org.opencontainers.image."
_VERSION, _CREATED = f"{_OCI}version", f"{_OCI}created"
_LINK = re.compile(r"https?://[\w.-]+(:[0-9]+)?([/?#][!-~]*)?", re.ASCII | re.IGNORECASE)
_FIRST_IMAGES = date(2013, 1, 1)  # reproducible builds claim 1970 or 1980


class Release(NamedTuple):
    version: str | None = None
    built: date | None = None
    url: str | None = None
    labelled: bool = False
    """Whether its publisher describes it at all. Every image has some date."""
    annotated: bool = False
    """Whether the version is from an annotation, which no engine tells."""


class NoSuchPlatform(Exception):
    pass


def from_labels(
    labels: Mapping[str, str], annotations: Mapping[str, str] | None = None, created: str = ""
) -> Release:
    """Annotations come first, since labels may be a base image's."""
    annotations = annotations or {}
    # Ubuntu labels its image with its own release, which every image built on it inherits.
    if labels.get(f"{_OCI}ref.name") == "ubuntu" and re.fullmatch(r"\d\d\.(04|10)", labels.get(_VERSION, "")):
        labels = {key: value for key, value in labels.items() if key != _VERSION}
    fields = {**labels, **annotations}
    stated = fields.get(_VERSION, "").strip()
    version = stated if re.search(r"[0-9]", stated) else None  # not "latest" or "main"
    links = (fields.get(f"{_OCI}{key}", "").strip() for key in ("source", "url"))
    url = next((link for link in links if len(link) <= MAX_URL and _LINK.fullmatch(link)), None)
    dates = map(_date, (annotations.get(_CREATED, ""), created, labels.get(_CREATED, "")))
    labelled = bool(version or url or _CREATED in fields)
    return Release(version, next(filter(None, dates), None), url, labelled, _VERSION in annotations)


def published(registry: Registry, tag: Tag, platform: Platform) -> Release:
    """Of the tag's image, with as few downloads as tell it. Raises CheckError and NoSuchPlatform."""
    annotations, config = _annotations(
        partial(registry.manifest, tag), tag.digest, platform, {_VERSION, _CREATED}
    )
    if config:
        with contextlib.suppress(CheckError):  # blobs often lie on another host, which a firewall may hide
            labels, created = registry.config(tag, config)
            return from_labels(labels, annotations, created)
    return from_labels({}, annotations)


def running(registry: Registry, tag: Tag, image: Image) -> Release:
    """Of an image on this host, with the annotations that its registry still has."""
    if image.digests:
        with contextlib.suppress(CheckError, NoSuchPlatform):
            fetch = partial(registry.old_manifest, tag)
            annotations, _ = _annotations(fetch, image.digests[0], image.platform, {_VERSION})
            return from_labels(image.labels, annotations)
    return from_labels(image.labels)


def _annotations(
    fetch: Callable[[str], Manifest], digest: str, platform: Platform, enough: set[str]
) -> tuple[dict[str, str], str | None]:
    """From the index down to the platform's manifest. Also its config's digest, unless they are `enough`."""
    found: dict[str, str] = {}
    for _ in range(MAX_NESTING):
        manifest = fetch(digest)
        found |= manifest.annotations
        if not manifest.config:
            if not (digests := manifest.digests_for(platform)):
                raise NoSuchPlatform
            digest = digests[0]
            found |= manifest.entry_annotations[digest]
        if enough <= found.keys():
            break
        if manifest.config:
            return found, manifest.config
    return found, None


def _date(text: str) -> date | None:
    try:
        day = date.fromisoformat(text[:10])
    except ValueError:
        return None
    return day if day >= _FIRST_IMAGES else None
