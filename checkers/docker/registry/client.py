"""What a registry says about a repository: a tag's digest, a manifest, the list of tags."""

from collections.abc import Mapping
from functools import partial
from typing import NamedTuple

from checkers import CheckError, Context
from checkers.docker.inventory.engine import Engine
from checkers.docker.reference import DIGEST, HUB, Reference
from checkers.docker.registry.endpoint import Absent, Endpoint, Moved, Refused
from checkers.docker.registry.logins import Logins
from checkers.docker.registry.manifests import (
    Manifest,
    ManifestCache,
    digest_of,
    parse_config,
    parse_manifest,
)
from checkers.docker.registry.once import Once
from checkers.docker.registry.pages import tag_pages
from checkers.docker.registry.podman_config import PodmanConfig, podman_config
from checkers.docker.registry.routes import Route, Server, docker_routes, podman_routes
from checkers.toolkit.http import Http, Response

# Registries match these literally. With one left out they answer 404, or with another platform's digest.
_MANIFEST_TYPES = (
    "application/vnd.oci.image.index.v1+json",
    "application/vnd.docker.distribution.manifest.list.v2+json",
    "application/vnd.oci.image.manifest.v1+json",
    "application/vnd.docker.distribution.manifest.v2+json",
)
_ACCEPT = {"Accept": ", ".join(_MANIFEST_TYPES)}
_MOST_MOVES = 4
# What some proxies answer to HEAD alone. A pull then asks with GET.
_HEAD_REFUSALS = (400, 403, 404, 405, 501)


class QuotaLow(CheckError):
    """A download was left out, to leave the pull quota to real pulls."""


class Blocked(CheckError):
    """The engine is told never to pull this image."""


class TagList(NamedTuple):
    tags: set[str]
    failure: str | None
    """Why the list is only a part."""
    route: Route


class Tag(NamedTuple):
    """A tag as a pull would find it now."""

    route: Route
    digest: str


class Registry:
    """One registry behind its mirrors, as one engine's pull reaches it."""

    def __init__(self, engine: Engine, http: Http, context: Context, cache: ManifestCache) -> None:
        self._engine, self._http, self._context, self._cache = engine, http, context, cache
        self._logins = Logins(engine, context.deadline)
        self._podman: Once[PodmanConfig] = Once()
        self._endpoints: Once[Endpoint] = Once()
        self._found: Once[Tag] = Once()
        self._manifests: Once[Manifest] = Once()
        self._configs: Once[bytes] = Once()
        self._tag_lists: Once[TagList] = Once()

    def find(self, reference: Reference) -> Tag:
        return self._found.get(reference, lambda: self._find(reference))

    def manifest(self, tag: Tag, digest: str) -> Manifest:
        """One of the tag's repository, from the server that had the tag."""
        key = tag.route.server, tag.route.repository, digest
        return self._manifests.get(key, lambda: self._manifest(tag.route, digest))

    def has_cached(self, tag: Tag) -> bool:
        return bool(self._cache.get(tag.digest))

    def old_manifest(self, tag: Tag, digest: str) -> Manifest:
        """As `manifest`, for one that the registry may have dropped. That is not asked again on every run."""
        if self._cache.is_gone(digest):
            raise Absent(f"{digest} is gone.", 404)
        try:
            return self.manifest(tag, digest)
        except Absent as error:
            if error.status == 404:
                self._cache.put(digest, b"")
            raise

    def config(self, tag: Tag, digest: str) -> tuple[dict[str, str], str]:
        """An image's labels and date. They are in a blob, which no registry counts as a pull."""
        return parse_config(self._configs.get(digest, lambda: self._blob(tag.route, digest)))

    def tags(self, reference: Reference) -> TagList:
        """From the registry itself. Only if that fails, from the mirror that has the reference."""
        serving = self.find(reference).route
        for route in (self._routes(reference)[-1], serving):
            listed = self._tag_lists.get(route[:2], partial(self._tags, route))
            if not listed.failure:
                break
        return listed

    def lists_only_a_cache(self, reference: Reference) -> bool:
        """Whether the tags came from a mirror, or from a registry that shows the signs of one."""
        listed = self.tags(reference)
        route, name = listed.route, listed.route.server.name
        hubs_image = "/library/" in route.repository and name != "public.ecr.aws"  # which has every tag
        if route.mirror or hubs_image or reference.tag not in listed.tags:
            return True
        if name == HUB or "latest" in listed.tags:
            return False
        try:
            self._ask(route, "HEAD", "manifests/latest", _ACCEPT)
        except CheckError:
            return False
        return True

    def _routes(self, reference: Reference) -> list[Route]:
        if self._engine.store != "podman":
            return docker_routes(self._engine, reference)
        return podman_routes(self._podman.get(None, lambda: podman_config(self._engine)), reference)

    def _endpoint(self, server: Server) -> Endpoint:
        return self._endpoints.get(
            server, lambda: Endpoint(server, self._engine, self._logins, self._http, self._context)
        )

    def _ask(
        self, route: Route, method: str, path: str, headers: Mapping[str, str], *, is_pull: bool = False
    ) -> Response:
        """Each registry on the way is signed in to with its own login, and sees no other's."""
        server, repository = route.server, route.repository
        for _ in range(_MOST_MOVES):
            endpoint = self._endpoint(server)
            if is_pull and not endpoint.spare_pull():
                raise QuotaLow
            try:
                return endpoint.ask(method, repository, path, headers)
            except Moved as moved:
                server, repository, path = moved.server, moved.repository, moved.path
        raise CheckError(f"{route.server.name} redirects without end. Check that registry.")

    def _find(self, reference: Reference) -> Tag:
        failures: list[CheckError] = []
        for route in self._routes(reference):
            try:
                return Tag(route, self._digest(route))
            except CheckError as error:
                failures.append(error)
        if not failures:
            raise Blocked("blocked in registries.conf")
        said = " ; its mirror failed too: ".join(map(str, reversed(failures)))  # each may end in a command
        absences = [error for error in failures if isinstance(error, Absent)]
        if failures[-1] not in absences:
            raise CheckError(said)
        raise Absent(said, absences[-1].status, login_failed=any(each.login_failed for each in absences))

    def _digest(self, route: Route) -> str:
        path = f"manifests/{route.tag}"
        try:
            headers = self._ask(route, "HEAD", path, _ACCEPT).headers
            if DIGEST.fullmatch(digest := headers.get("Docker-Content-Digest", "").strip()):
                return digest
        except Refused as error:
            if error.status not in _HEAD_REFUSALS or route.server.name == HUB:
                raise
        body = self._ask(route, "GET", path, _ACCEPT).body
        self._keep(route, digest := digest_of(body), body)
        return digest

    def _manifest(self, route: Route, digest: str) -> Manifest:
        if (body := self._cache.get(digest)) and (manifest := parse_manifest(body)):
            return manifest
        body = self._ask(route, "GET", f"manifests/{digest}", _ACCEPT, is_pull=True).body
        return self._keep(route, digest, body)

    def _blob(self, route: Route, digest: str) -> bytes:
        if not (body := self._cache.get(digest)):
            body = self._ask(route, "GET", f"blobs/{digest}", {}).body
            if digest_of(body, digest) != digest:
                return b""
            self._cache.put(digest, body)
        return body

    def _keep(self, route: Route, digest: str, body: bytes) -> Manifest:
        if not (manifest := parse_manifest(body)) or digest_of(body, digest) != digest:
            raise CheckError(
                f"{route.server.name} sent something other than the manifest that was asked for. "
                "Check that registry, and any proxy on the way."
            )
        self._cache.put(digest, body)
        return manifest

    def _tags(self, route: Route) -> TagList:
        tags: set[str] = set()
        try:
            for page in tag_pages(route.server.name, lambda path: self._ask(route, "GET", path, {})):
                tags.update(page)
        except CheckError as error:
            return TagList(tags, f"Newer tags may be missing. {error}", route)
        return TagList(tags, None, route)
