"""Whether the container behind an update faces the network, and on which ports."""

import os
from collections import defaultdict
from collections.abc import Iterable, Iterator
from contextlib import suppress
from typing import Any

from docker.errors import APIError

from checkers import CheckError, Deadline
from checkers.docker.findings import Finding
from checkers.docker.inventory.connection import Connection, explained
from checkers.docker.inventory.process import OutOfReach, pid_of, process_of
from checkers.docker.inventory.sockets import Socket
from checkers.toolkit import procfs
from checkers.toolkit.exposure.ports import Port, is_loopback, label, open_ports
from protocol.report import Update

# These need no published port: the container has the host's addresses, or its own on the host's network.
_DIRECT = {"host", "macvlan", "ipvlan"}


def add_exposure(listed: Iterable[tuple[Update, Finding]], deadline: Deadline) -> None:
    """Sets `exposure` and `used_by`, unless the engine does not say how a container is connected."""
    by_socket: dict[Socket, list[tuple[Update, str]]] = defaultdict(list)
    for update, finding in listed:
        by_socket[finding.engine.socket].append((update, finding.container.id))
    for socket, updates in by_socket.items():
        with suppress(CheckError), explained(socket), Connection(socket, deadline) as api:
            for update, container_id in updates:
                with suppress(CheckError), explained(socket):
                    _add(update, api, container_id, deadline.part(1 / 3))


def _add(update: Update, api: Connection, container_id: str, deadline: Deadline) -> None:
    if not (facts := api.container(container_id, deadline)):
        return
    kind, _, other = facts["HostConfig"]["NetworkMode"].partition(":")
    holder = api.container(other, deadline) if kind == "container" else facts
    networks = list(_networks(api, holder, deadline))
    ports = _published(holder)
    if _DIRECT & {holder["HostConfig"]["NetworkMode"], *(network["Driver"] for network in networks)}:
        ports |= _listening(facts)
    # Swarm publishes a service's ports through this network, and tells a task nothing of them.
    balanced = any(network.get("Ingress") for network in networks)
    update.exposure = "listening" if ports or balanced else "running"
    update.used_by = [label(update.name, ports)]


def _networks(api: Connection, facts: dict[str, Any], deadline: Deadline) -> Iterator[dict[str, Any]]:
    for name in facts["NetworkSettings"].get("Networks") or ():
        with suppress(APIError):  # a socket proxy may allow only containers
            yield api.get(f"/networks/{name}", deadline)


def _published(facts: dict[str, Any]) -> set[Port]:
    return {
        Port(int(binding["HostPort"]), inner.endswith("/udp"))
        for inner, bindings in (facts["NetworkSettings"].get("Ports") or {}).items()
        for binding in bindings or ()
        if not (binding["HostIp"] and is_loopback(binding["HostIp"]))
    }


def _listening(facts: dict[str, Any]) -> set[Port]:
    """The sockets of its processes, or where these cannot be seen, the ports that it declares."""
    try:
        first = process_of(facts["Id"], pid_of(facts)).folder
        ports, mounts = open_ports(first), os.readlink(first / "ns/mnt")
    except (OutOfReach, OSError):
        declared = (port.partition("/") for port in facts["Config"].get("ExposedPorts") or ())
        return {Port(int(number), kind == "udp") for number, _, kind in declared if number.isdecimal()}
    held: set[str] = set()
    for folder in procfs.process_folders(first.parent):
        with suppress(OSError):
            held |= procfs.open_files(folder) if os.readlink(folder / "ns/mnt") == mounts else set()
    return {ports[name] for name in held & ports.keys()}
