"""How each container of an engine was set up, and which others it holds up. Read only for a hint."""

import contextlib
import os
import re
from dataclasses import dataclass
from typing import Any

from docker.errors import APIError

from checkers import Deadline
from checkers.docker.inventory.api import own_labels, with_algorithm
from checkers.docker.inventory.connection import Connection, explained
from checkers.docker.inventory.sockets import Socket


@dataclass(frozen=True, eq=False)
class Setup:
    facts: dict[str, Any]
    """The engine's description of the container. Its environment holds secrets."""
    image: dict[str, Any]
    """That of its image; empty if the engine has lost it."""
    tag_has_moved: bool
    """On this host, so that the container would come back on another image."""

    @property
    def name(self) -> str:
        return str(self.facts["Name"]).lstrip("/")

    @property
    def source(self) -> str:
        return str(self.facts["Config"]["Image"])

    @property
    def labels(self) -> dict[str, str]:
        return own_labels(self.facts["Config"].get("Labels"), self.image)

    @property
    def host_config(self) -> dict[str, Any]:
        return self.facts.get("HostConfig") or {}

    @property
    def state(self) -> str:
        return str(self.facts["State"]["Status"])

    @property
    def mounts(self) -> dict[str, tuple[str, bool]]:
        """By their place inside: a volume's name or a path of the host, and whether it is writable."""
        return {
            mount["Destination"]: (mount.get("Name") or mount["Source"], mount["RW"])
            for mount in self.facts.get("Mounts") or []
            if mount["Type"] in ("bind", "volume")
        }

    @property
    def missing_binds(self) -> list[str]:
        """The paths of the host that it has mounted, and that are not there now."""
        mounts = self.facts.get("Mounts") or []
        return [mount["Source"] for mount in mounts if mount["Type"] == "bind" and _is_gone(mount["Source"])]

    @property
    def has_anonymous_volume(self) -> bool:
        return any(re.fullmatch("[0-9a-f]{64}", source) for source, _ in self.mounts.values())

    @property
    def runs_the_hosts_network(self) -> bool:
        """As a VPN does, through which the admin may be logged in."""
        added = {name.upper().removeprefix("CAP_") for name in self.host_config.get("CapAdd") or []}
        return self.host_config.get("NetworkMode") == "host" and "NET_ADMIN" in added

    def is_called(self, name: str) -> bool:
        return name == self.name or (len(name) >= 12 and self.facts["Id"].startswith(name))

    def needs(self, other: "Setup") -> bool:
        """Whether it has a namespace of the other's, or a link to it, which end with that container."""
        modes = (self.host_config.get(key) or "" for key in ("NetworkMode", "IpcMode", "PidMode"))
        names = [mode.removeprefix("container:") for mode in modes if mode.startswith("container:")]
        names += [link.partition(":")[0].lstrip("/") for link in self.host_config.get("Links") or []]
        return other is not self and any(map(other.is_called, names))


def _is_gone(path: str) -> bool:
    try:
        os.lstat(path)
    except FileNotFoundError:
        return not os.path.lexists(f"/proc/1/root{path}")  # the unit's sandbox has its own /tmp and /dev
    except OSError:
        pass
    return False


def read_setups(socket: Socket, deadline: Deadline) -> dict[str, Setup]:
    """By id, also of stopped containers. Raises CheckError."""
    setups = {}
    with explained(socket), Connection(socket, deadline) as api:
        for listed in api.get("/containers/json", all="1"):
            with contextlib.suppress(APIError):
                facts = api.get(f"/containers/{listed['Id']}/json")
                image_id = with_algorithm(facts["Image"])
                tagged = api.image(facts["Config"]["Image"])
                moved = not tagged or with_algorithm(tagged["Id"]) != image_id
                setups[listed["Id"]] = Setup(facts, api.image(image_id), moved)
    return setups


def dependents(holders: list[Setup], everything: list[Setup]) -> list[Setup]:
    """All that need the holders, however indirectly, each after those that it needs."""
    found: list[Setup] = []
    wave = holders
    for _ in everything:
        wave = [each for each in everything if each not in holders and any(map(each.needs, wave))]
        found = [each for each in found if each not in wave] + wave
    return found
