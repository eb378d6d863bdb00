"""What an engine runs and how it reaches registries, in the same terms for each kind of image store."""

import ipaddress
import os
import pwd
import shlex
import shutil
import socket
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Literal, NamedTuple
from urllib.parse import urlsplit

from checkers.docker.inventory.sockets import Socket
from checkers.docker.reference import Reference
from checkers.toolkit.files import user_name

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

    def command(self, *words: str, env: Mapping[str, str] | None = None) -> str:
        """A shell command, run as the user whose engine and logins these are."""
        variables = [f"{name}={value}" for name, value in (env or {}).items()]
        return shlex.join([*self._as_owner(), *(["env", *variables] if variables else []), *words])

    def client(self, program: str, *words: str) -> str:
        """A command of docker's or podman's, led to this engine and its logins as the agent was."""
        inherited = _CLIENT_VARIABLES if self.socket.stranger is None else ()
        env = {name: os.environ[name] for name in inherited if os.environ.get(name)}
        if program.startswith("docker") and not (self.socket.default and self.store != "podman"):
            env["DOCKER_HOST"] = self.socket.url
        elif program.startswith("podman") and not self.socket.default:
            env["CONTAINER_HOST"] = self.socket.url
        return self.command(program, *words, env=env)

    def _as_owner(self) -> list[str]:
        if self.socket.stranger is None:
            return ["sudo"] if os.geteuid() == 0 and shutil.which("sudo") else []
        user = user_name(self.socket.stranger)
        return ["sudo", "-H", "-u", user] if shutil.which("sudo") else ["runuser", "-u", user, "--"]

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
