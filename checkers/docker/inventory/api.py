"""Asking an engine, through the docker SDK, what it runs. Only GET requests are sent."""

import contextlib
import ipaddress
import os
import re
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any
from urllib.parse import urlsplit

import docker
import urllib3
from docker.errors import APIError, DockerException, NotFound
from docker.utils import kwargs_from_env

from checkers import CheckError, Deadline
from checkers.docker.inventory.engine import SWARM_SERVICE, Container, Engine, Image, Platform
from checkers.docker.inventory.sockets import Socket
from checkers.docker.reference import Reference, parse, registry_name
from protocol.text import redact, shorten

# Containers inherit their image's labels, but only an engine's user may steer a hint with these.
_STEERING_LABELS = ("com.docker.swarm.", "com.docker.compose.project.", "PODMAN_SYSTEMD_UNIT")
_FAILURES = (DockerException, OSError, urllib3.exceptions.HTTPError)
_ODD_ANSWERS = (ValueError, LookupError, TypeError, AttributeError, RecursionError)


class Inventory:
    """One engine. Raises CheckError when it cannot list its containers."""

    def __init__(self, socket: Socket, deadline: Deadline) -> None:
        self._socket = socket
        self._deadline = deadline
        self._images: dict[str, dict[str, Any]] = {}
        self.containers: list[Container] = []
        self.failures: list[tuple[str, str]] = []
        """The containers that the engine could not describe, each with the reason."""
        with self._explained(), self._connect() as self._api:
            self.engine = _engine(socket, self._ask(self._api.version), self._ask(self._api.info))
            for listed in self._ask(self._api.containers):
                name = _name(listed)
                try:
                    with self._explained(), contextlib.suppress(NotFound):  # removed since it was listed
                        self.containers.append(self._container(name, listed))
                except CheckError as error:
                    self.failures.append((name, str(error)))

    def _connect(self) -> docker.APIClient:
        tls = (
            kwargs_from_env().get("tls", False) if self._socket.url.startswith(("tcp:", "https:")) else False
        )
        with _without_logins():
            api = docker.APIClient(self._socket.url, timeout=self._seconds(), tls=tls)
        # Else every request searches the environment for a proxy, which a local socket never uses.
        api.trust_env = not self._socket.url.startswith("unix:")
        return api

    def _seconds(self) -> Any:
        if not (left := self._deadline.remaining):
            raise TimeoutError
        return left

    def _ask(self, call: Callable[..., Any], *arguments: str) -> Any:
        self._api.timeout = self._seconds()
        return call(*arguments)

    def _container(self, name: str, listed: dict[str, Any]) -> Container:
        source, image_id = listed["Image"], _with_algorithm(listed["ImageID"])
        if _is_id(source, image_id):  # which the list shows once the tag has moved or gone
            source = self._ask(self._api.inspect_container, listed["Id"])["Config"]["Image"]
        reference = None if _is_id(source, image_id) else parse(source)
        facts = self._inspect(image_id)
        descriptor = listed.get("ImageManifestDescriptor") or {}
        platform = platform_of(descriptor["platform"]) if descriptor.get("platform") else None
        inherited = (facts.get("Config") or {}).get("Labels") or {}
        labels = {
            key: str(value)
            for key, value in (listed.get("Labels") or {}).items()
            if not (key.startswith(_STEERING_LABELS) and inherited.get(key) == value)
        }
        successor = None
        if reference and not reference.digest and reference not in map(parse, facts.get("RepoTags") or []):
            tagged = self._inspect(source)
            if tagged and _with_algorithm(tagged["Id"]) != image_id:
                successor = self._image(_with_algorithm(tagged["Id"]), tagged, reference, platform)
        image = self._image(image_id, facts, reference, platform)
        name = labels.get(SWARM_SERVICE) or name
        return Container(name, source, reference, labels, image, descriptor.get("digest"), successor)

    def _inspect(self, image: str) -> dict[str, Any]:
        """Empty for an image that is gone, as the containerd store allows even while it runs."""
        if image not in self._images:
            try:
                self._images[image] = self._ask(self._api.inspect_image, image)
            except NotFound:
                self._images[image] = {}
        return self._images[image]

    def _image(
        self, image_id: str, facts: dict[str, Any], reference: Reference | None, platform: Platform | None
    ) -> Image:
        platform = platform or platform_of({key.lower(): value for key, value in facts.items()})
        if not reference:
            return Image(image_id, (), platform, "unknown")
        known = [reference, *map(parse, facts.get("RepoDigests") or [])]
        digests = [each.digest for each in known if each and each.digest and each.name == reference.name]
        if self.engine.store == "containerd":
            digests.append(image_id)
        identity = facts.get("Identity") or {}
        pulled_from = [parse(pull.get("Repository", "")) for pull in identity.get("Pull") or []]
        if reference.digest or any(each and each.name == reference.name for each in pulled_from):
            return Image(image_id, tuple(digests), platform, "registry")
        if not digests or (identity.get("Build") and not pulled_from):
            return Image(image_id, (), platform, "local")
        if self.engine.store == "classic":
            return Image(image_id, tuple(digests), platform, "registry")
        # Podman files its builds under this name.
        return Image(
            image_id, tuple(digests), platform, "local" if reference.registry == "localhost" else "unknown"
        )

    @contextlib.contextmanager
    def _explained(self) -> Iterator[None]:
        try:
            yield
        except (*_FAILURES, *_ODD_ANSWERS) as error:
            raise CheckError(_explain(self._socket, error)) from None


def platform_of(fields: dict[str, Any]) -> Platform:
    system, architecture, variant = (str(fields.get(key) or "") for key in Platform._fields)
    implied = (architecture, variant) in (("arm64", "v8"), ("amd64", "v1"))
    return Platform(system, architecture, "" if implied else variant)


def _engine(socket: Socket, version: dict[str, Any], info: dict[str, Any]) -> Engine:
    registries = info.get("RegistryConfig") or {}
    podman = any("Podman" in part["Name"] for part in version.get("Components") or [])
    containerd = "io.containerd.snapshotter" in str(info.get("DriverStatus"))
    return Engine(
        socket,
        store="podman" if podman else "containerd" if containerd else "classic",
        manages_swarm=bool((info.get("Swarm") or {}).get("ControlAvailable")),
        hub_mirrors=tuple(
            urlsplit(mirror).geturl().rstrip("/") for mirror in registries.get("Mirrors") or []
        ),
        secure={
            registry_name(host): bool(entry["Secure"])
            for host, entry in (registries.get("IndexConfigs") or {}).items()
        },
        insecure_networks=tuple(
            ipaddress.ip_network(network, strict=False)
            for network in registries.get("InsecureRegistryCIDRs") or []
        ),
    )


def _name(listed: dict[str, Any]) -> str:
    """A linked container is also listed as `/other/alias`."""
    names: list[str] = [name.lstrip("/") for name in listed.get("Names") or []]
    return min(names, key=lambda name: name.count("/"), default="") or str(listed["Id"])[:12]


def _with_algorithm(image_id: str) -> str:
    return image_id if ":" in image_id else f"sha256:{image_id}"


def _is_id(source: str, image_id: str) -> bool:
    digits = re.fullmatch(r"(?:sha256:)?([0-9a-f]{4,64})", source)
    return bool(digits and image_id.startswith(f"sha256:{digits[1]}"))


@contextlib.contextmanager
def _without_logins() -> Iterator[None]:
    """The SDK reads config.json as it starts, and one odd entry there would keep it from the engine."""
    before = os.environ.get("DOCKER_CONFIG")
    os.environ["DOCKER_CONFIG"] = str(Path(__file__).with_name("no_logins"))
    try:
        yield
    finally:
        if before is None:
            del os.environ["DOCKER_CONFIG"]
        else:
            os.environ["DOCKER_CONFIG"] = before


def _explain(socket: Socket, error: BaseException) -> str:
    chain = [error]
    while deeper := chain[-1].__cause__ or chain[-1].__context__:
        chain.append(deeper)
    root = chain[-1]
    if refusal := next((link for link in chain if isinstance(link, APIError)), None):
        said = shorten(str(refusal.explanation or "no reason given"), 200)
        return f"The engine at {socket} answered {refusal.status_code}: {said}. See its log."
    if isinstance(root, PermissionError):
        return (
            f"Cannot open {socket}: permission denied. "
            "Run the agent as root, or add its user to the socket's group (usually docker)."
        )
    if isinstance(root, TimeoutError):
        return f"The engine at {socket} did not answer in time. Restart it, or raise [docker] timeout."
    if isinstance(root, FileNotFoundError | ConnectionRefusedError):
        remedy = "correct DOCKER_HOST" if os.environ.get("DOCKER_HOST") else "remove the socket that it left"
        return f"No engine listens at {socket}. Start it, or {remedy}."
    if socket.url.startswith("ssh:"):
        return f"Cannot use {socket}. Unset DOCKER_HOST, and run the agent on that host instead."
    cause = shorten(redact(str(root)), 200) if isinstance(root, _FAILURES) else "its answer makes no sense"
    return f"Cannot read the engine at {socket}: {cause}. Check that Docker or Podman listens there."
