"""What a registry says about a repository: a tag's digest, a manifest, the list of tags."""

from typing import NamedTuple
from urllib.parse import urljoin, urlsplit

from requests.utils import parse_header_links

from checkers import CheckError
from checkers.docker.reference import DIGEST, TAG
from checkers.docker.registry.endpoint import Endpoint
from checkers.docker.registry.manifests import Manifest, ManifestCache, digest_of, parse_manifest
from checkers.docker.registry.once import Once
from checkers.toolkit.http import Response

# Registries match these literally. With one left out they answer 404, or with another platform's digest.
_MANIFEST_TYPES = (
    "application/vnd.oci.image.index.v1+json",
    "application/vnd.docker.distribution.manifest.list.v2+json",
    "application/vnd.oci.image.manifest.v1+json",
    "application/vnd.docker.distribution.manifest.v2+json",
)
_ACCEPT = {"Accept": ", ".join(_MANIFEST_TYPES)}
_MAX_PAGES = 200


class QuotaLow(CheckError):
    """A download was left out, to leave the pull quota to real pulls."""


class TagList(NamedTuple):
    tags: list[str]
    failure: str | None
    """Why the list is only a part."""


class Registry:
    """One registry behind its mirrors, which are asked first, as a pull asks them."""

    def __init__(self, endpoints: list[Endpoint], cache: ManifestCache) -> None:
        *self._mirrors, self._origin = endpoints
        self._cache = cache
        self._serving: dict[str, Endpoint] = {}
        self._manifests: Once[Manifest] = Once()
        self._tag_lists: Once[TagList] = Once()

    def digest(self, repository: str, tag: str) -> str:
        for mirror in self._mirrors:
            try:
                return self._digest_at(mirror, repository, tag)
            except CheckError:
                continue
        return self._digest_at(self._origin, repository, tag)

    def manifest(self, repository: str, digest: str) -> Manifest:
        return self._manifests.get((repository, digest), lambda: self._manifest(repository, digest))

    def tags(self, repository: str) -> TagList:
        return self._tag_lists.get(repository, lambda: self._tags(repository))

    def _digest_at(self, endpoint: Endpoint, repository: str, tag: str) -> str:
        headers = endpoint.ask("HEAD", repository, f"manifests/{tag}", _ACCEPT).headers
        digest = headers.get("Docker-Content-Digest", "").strip()
        if not DIGEST.fullmatch(digest):
            body = endpoint.ask("GET", repository, f"manifests/{tag}", _ACCEPT).body
            digest = digest_of(body)
            self._keep(endpoint, digest, body)
        self._serving[repository] = endpoint
        return digest

    def _manifest(self, repository: str, digest: str) -> Manifest:
        if (body := self._cache.get(digest)) and (manifest := parse_manifest(body)):
            return manifest
        endpoint = self._serving[repository]
        if not endpoint.spare_pull():
            raise QuotaLow
        return self._keep(
            endpoint, digest, endpoint.ask("GET", repository, f"manifests/{digest}", _ACCEPT).body
        )

    def _keep(self, endpoint: Endpoint, digest: str, body: bytes) -> Manifest:
        if not (manifest := parse_manifest(body)) or digest_of(body, digest) != digest:
            raise CheckError(
                f"{endpoint.name} sent something other than the manifest that was asked for. "
                "Check that registry, and any proxy on the way."
            )
        self._cache.put(digest, body)
        return manifest

    def _tags(self, repository: str) -> TagList:
        endpoint = self._serving[repository]
        tags: list[str] = []
        path = "tags/list?n=1000"
        try:
            for _ in range(_MAX_PAGES):
                response = endpoint.ask("GET", repository, path, {})
                tags += _page(endpoint, response)
                if not (path := _next_page(endpoint, response)):
                    return TagList(tags, None)
        except CheckError as error:
            return TagList(tags, f"Newer tags may be missing. {error}")
        return TagList(
            tags,
            f"Newer tags may be missing: {endpoint.name} lists over {_MAX_PAGES} pages of them. "
            "Turn [docker] newer_tags off, or add the container to [docker] exclude.",
        )


def _page(endpoint: Endpoint, response: Response) -> list[str]:
    try:
        tags = response.json()["tags"] or []
        if not isinstance(tags, list):
            raise TypeError
        return [tag for tag in tags if TAG.fullmatch(tag)]
    except (LookupError, TypeError):
        raise CheckError(
            f"{endpoint.name} sent something other than a tag list. Check that registry."
        ) from None


def _next_page(endpoint: Endpoint, response: Response) -> str:
    """The path and query alone, so that a link can lead no request, and no token, to another host."""
    for link in parse_header_links(response.headers.get("Link", "")):
        if link.get("rel") == "next":
            try:
                target = urlsplit(urljoin(response.url, link["url"]))
                if target.hostname == urlsplit(response.url).hostname:
                    return f"/{target.path.lstrip('/')}?{target.query}"
            except ValueError:
                pass
            raise CheckError(f"{endpoint.name} continues its tag list on another host. Check that registry.")
    return ""
