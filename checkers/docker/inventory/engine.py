"""What an engine runs and how it reaches registries, in the same terms for each kind of image store."""

import ipaddress
import os
import pwd
import socket
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Literal, NamedTuple
from urllib.parse import urlsplit

from checkers.docker.inventory.sockets import Socket
from checkers.docker.reference import Reference
from checkers.toolkit.hints import command

SWARM_SERVICE = "com.docker.swarm.service.name"
_CLIENT_VARIABLES = ("DOCKER_CONFIG", "DOCKER_CERT_PATH", "DOCKER_TLS_VERIFY", "REGISTRY_AUTH_FILE")

Origin = Literal["registry", "local", "unknown"]


class Platform(NamedTuple):
    os: str
    architecture: str
    variant: str

    def __str__(self) -> str:
        return "/".join(filter(None, self))


@dataclass(frozen=True)
class Image:
    """An image as seen from one repository."""

    id: str
    digests: tuple[str, ...]
    """What that repository calls it."""
    origin: Origin
    """Unknown where the store makes up digests for local builds too."""
    platform: Platform
    labels: dict[str, str]


@dataclass(frozen=True)
class Container:
    name: str
    source: str
    reference: Reference | None
    labels: dict[str, str]
    image: Image
    manifest: str | None
    """The digest of the running platform's manifest, where the engine tells it."""
    successor: Image | None
    """The image that now has the container's tag on this host, if that is another one."""
    id: str

    @property
    def pinned(self) -> bool:
        """Swarm adds a digest by itself, which is nobody's choice."""
        return bool(self.reference and self.reference.digest) and SWARM_SERVICE not in self.labels


@dataclass(frozen=True)
class Engine:
    socket: Socket
    store: Literal["classic", "containerd", "podman"]
    architecture: str
    manages_swarm: bool
    hub_mirrors: tuple[str, ...]
    secure: dict[str, bool]
    """The registries that the engine's configuration names."""
    insecure_networks: tuple[ipaddress.IPv4Network | ipaddress.IPv6Network, ...]

    @property
    def program(self) -> str:
        return "podman" if self.store == "podman" else "docker"

    @property
    def home(self) -> Path:
        """Of the user whose logins go with this engine."""
        if self.socket.stranger is None:
            return Path(os.path.expanduser("~"))
        return Path(account.pw_dir if (account := account_of(self.socket.stranger)) else "/nonexistent")

    @property
    def owner(self) -> int:
        """The uid whose engine and logins these are."""
        return os.geteuid() if self.socket.stranger is None else self.socket.stranger

    @property
    def inherited(self) -> dict[str, str]:
        """What the agent's environment says of this engine's client."""
        names = _CLIENT_VARIABLES if self.socket.stranger is None else ()
        return {name: os.environ[name] for name in names if os.environ.get(name)}

    def command(self, *words: str, cwd: Path | None = None, env: Mapping[str, str] | None = None) -> str:
        """A shell command, run as the owner."""
        if self.socket.stranger is not None and self.store == "podman":
            # Podman and systemctl find a user's own by this, and Podman fails in a folder closed to them.
            cwd, env = cwd or Path("/"), {**(env or {}), "XDG_RUNTIME_DIR": f"/run/user/{self.owner}"}
        return command(*words, user=self.owner, cwd=cwd, env=env)

    def client(self, *words: str, cwd: Path | None = None, env: Mapping[str, str] | None = None) -> str:
        """A command of docker's or podman's, led to this engine and its logins as the agent was."""
        env = {**self.inherited, **(env or {})}
        if words[0].startswith("docker") and not (self.socket.default and self.store != "podman"):
            env["DOCKER_HOST"] = self.socket.url
        elif words[0].startswith("podman") and not (self.socket.default and self.owner == 0):
            env["CONTAINER_HOST"] = self.socket.url
        return self.command(*words, cwd=cwd, env=env)

    def is_insecure(self, host: str) -> bool:
        """Whether the engine would use plain HTTP, or an unverified certificate, for this `host[:port]`."""
        if host in self.secure:
            return not self.secure[host]
        if not self.insecure_networks:
            return False
        try:
            found = socket.getaddrinfo(urlsplit(f"//{host}").hostname, None, type=socket.SOCK_STREAM)
            addresses = [ipaddress.ip_address(entry[4][0]) for entry in found]
        except (OSError, ValueError):
            return False
        # Older engines list only IPv4's loopback range, while `localhost` has an IPv6 address too.
        addresses = [ip for ip in addresses if str(ip) != "::1"] or addresses
        return all(any(ip in network for network in self.insecure_networks) for ip in addresses)


def account_of(uid: int) -> pwd.struct_passwd | None:
    try:
        return pwd.getpwuid(uid)
    except KeyError:
        return None
