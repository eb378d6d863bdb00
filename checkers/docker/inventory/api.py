"""Asking an engine what it runs."""

import contextlib
import ipaddress
import re
from dataclasses import replace
from typing import Any
from urllib.parse import urlsplit

from docker.errors import NotFound

from checkers import CheckError, Deadline
from checkers.docker.inventory.connection import Connection, explained
from checkers.docker.inventory.engine import SWARM_SERVICE, Container, Engine, Image, Origin, Platform
from checkers.docker.inventory.sockets import Socket
from checkers.docker.reference import Reference, parse, registry_name

# Containers inherit their image's labels, but only an engine's user may steer a hint with these.
_STEERING_LABELS = ("com.docker.swarm.", "com.docker.compose.project.", "PODMAN_SYSTEMD_UNIT")


class Inventory:
    """One engine. Raises CheckError when it cannot list its containers."""

    def __init__(self, socket: Socket, deadline: Deadline) -> None:
        self.containers: list[Container] = []
        self.failures: list[tuple[str, str]] = []
        """The containers that the engine could not describe, each with the reason."""
        with explained(socket), Connection(socket, deadline) as self.api:
            self.engine = _engine(socket, self.api.get("/version"), self.api.get("/info"))
            for listed in self.api.get("/containers/json"):
                name = _name(listed)
                if listed["ImageID"] in ("", "sha256:"):  # a pod's infra container, or one run with --rootfs
                    continue
                try:
                    with explained(socket), contextlib.suppress(NotFound):  # removed since it was listed
                        self.containers.append(self._container(name, listed))
                except CheckError as error:
                    self.failures.append((name, str(error)))

    def _container(self, name: str, listed: dict[str, Any]) -> Container:
        source, image_id = listed["Image"], with_algorithm(listed["ImageID"])
        if _is_id(source, image_id):  # which the list shows once the tag has moved or gone
            source = self.api.get(f"/containers/{listed['Id']}/json")["Config"]["Image"]
        reference = None if _is_id(source, image_id) else parse(source)
        facts = self.api.image(image_id)
        descriptor = listed.get("ImageManifestDescriptor") or {}
        platform = platform_of(descriptor["platform"]) if descriptor.get("platform") else None
        labels = own_labels(listed.get("Labels"), facts)
        image, successor = self._image(image_id, facts, reference, platform), None
        if reference and not reference.digest and reference not in map(parse, facts.get("RepoTags") or []):
            tagged = self.api.image(source)
            if tagged and with_algorithm(tagged["Id"]) != image_id:
                successor = self._image(with_algorithm(tagged["Id"]), tagged, reference, platform)
                if self.engine.store == "containerd" and _is_same(facts, descriptor.get("digest"), tagged):
                    image, successor = successor, None
                elif not facts:  # a pull drops the old index, even if this platform's image is the same
                    image = replace(image, platform=successor.platform)
        name = labels.get(SWARM_SERVICE) or name
        manifest = descriptor.get("digest")
        return Container(name, source, reference, labels, image, manifest, successor, listed["Id"])

    def _image(
        self, image_id: str, facts: dict[str, Any], reference: Reference | None, platform: Platform | None
    ) -> Image:
        platform = platform or platform_of({key.lower(): value for key, value in facts.items()})
        labels = {key: str(value) for key, value in _labels(facts).items()}
        return Image(image_id, *self._provenance(image_id, facts, reference), platform, labels)

    def _provenance(
        self, image_id: str, facts: dict[str, Any], reference: Reference | None
    ) -> tuple[tuple[str, ...], Origin]:
        if not reference:
            return (), "unknown"
        known = [reference, *map(parse, facts.get("RepoDigests") or [])]
        digests = [each.digest for each in known if each and each.digest and each.name == reference.name]
        if self.engine.store == "containerd":
            digests.append(image_id)
        identity = facts.get("Identity") or {}
        pulled_from = [parse(pull.get("Repository", "")) for pull in identity.get("Pull") or []]
        if reference.digest or any(each and each.name == reference.name for each in pulled_from):
            return tuple(digests), "registry"
        if not digests or (identity.get("Build") and not pulled_from):
            return (), "local"
        if self.engine.store == "classic":
            return tuple(digests), "registry"
        # Podman files its builds under this name.
        return tuple(digests), "local" if reference.registry == "localhost" else "unknown"


def _labels(facts: dict[str, Any]) -> dict[str, Any]:
    return (facts.get("Config") or {}).get("Labels") or {}


def own_labels(labels: dict[str, Any] | None, image: dict[str, Any]) -> dict[str, str]:
    inherited = _labels(image)
    return {
        key: str(value)
        for key, value in (labels or {}).items()
        if not (key.startswith(_STEERING_LABELS) and inherited.get(key) == value)
    }


def _is_same(running: dict[str, Any], manifest: str | None, tagged: dict[str, Any]) -> bool:
    """Whether only the index around an image is new, as after a rebuild that changed only its attestation."""
    if manifest and tagged.get("Manifests"):
        return any(each.get("ID") == manifest for each in tagged["Manifests"])
    content = ("RootFS", "Config", "Created", "Architecture")
    return bool(running.get("RootFS")) and all(running.get(key) == tagged.get(key) for key in content)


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
        architecture=str(version.get("Arch") or ""),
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


def with_algorithm(image_id: str) -> str:
    return image_id if ":" in image_id else f"sha256:{image_id}"


def _is_id(source: str, image_id: str) -> bool:
    digits = re.fullmatch(r"(?:sha256:)?([0-9a-f]{4,64})", source)
    return bool(digits and image_id.startswith(f"sha256:{digits[1]}"))
