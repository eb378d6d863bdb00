"""Where an engine's pull looks for an image: its mirrors in their order, and then its registry."""

from typing import NamedTuple

from checkers import CheckError
from checkers.docker.inventory.engine import Engine
from checkers.docker.reference import HUB, Reference, parse, registry_name
from checkers.docker.registry.podman_config import PodmanConfig
from checkers.toolkit.http import host_of


class Server(NamedTuple):
    name: str
    url: str | None = None
    """Of one of Docker's mirrors, or of a redirect's target. It has a scheme, and may have a path."""
    insecure: bool = False
    """By a rule of Podman's for this image. The engine may hold the whole host insecure too."""
    takes_hubs_login: bool = False


class Route(NamedTuple):
    server: Server
    repository: str
    tag: str
    mirror: bool


def docker_routes(engine: Engine, reference: Reference) -> list[Route]:
    assert reference.tag
    mirrors = [
        # With the containerd store, Docker keeps Hub's login from its mirrors.
        Server(registry_name(host_of(url)), url, takes_hubs_login=engine.store == "classic")
        for url in (engine.hub_mirrors if reference.registry == HUB else ())
    ]
    return [
        Route(server, reference.repository, reference.tag, mirror=bool(server.url))
        for server in (*mirrors, Server(reference.registry))
    ]


def podman_routes(config: PodmanConfig, reference: Reference) -> list[Route]:
    """Empty for an image that is blocked everywhere."""
    rule, start, rest = config.rule_for(reference.name)
    routes = []
    for number, (location, insecure) in enumerate(rule.locations, 1):
        place = parse(text := f"{location or start}{rest}:{reference.tag}")
        if not (place and place.tag):
            raise CheckError(f"Podman's registries.conf leads to {text}, which is no image. Correct it.")
        if not config.rule_for(place.name)[0].blocked:
            server = Server(place.registry, insecure=insecure)
            routes.append(Route(server, place.repository, place.tag, mirror=number < len(rule.locations)))
    return routes
