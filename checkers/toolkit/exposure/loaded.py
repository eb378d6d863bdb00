"""What runs on a system: each process with the files that it has loaded and the ports that it listens on."""

import os
import re
from collections.abc import Iterator
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import NamedTuple

from checkers.base import CheckError, Deadline
from checkers.toolkit import procfs
from checkers.toolkit.exposure import socket_units
from checkers.toolkit.exposure.ports import Port, has_only_loopback, open_ports
from checkers.toolkit.files import names_in
from checkers.toolkit.kernel import flavour, in_container
from checkers.toolkit.sysroot import HOST, inside

_PROC = Path("/proc")
_MAPPED = re.compile(rb" (\w+:\w+) (\d+) +(/.*)")  # the device, inode and path of a line in a memory map
_DELETED = b" (deleted)"


class Program(NamedTuple):
    name: str
    files: set[str]
    ports: set[Port]
    unit: str = ""


class Programs:
    """The system under `root`, without the agent itself. Raises OSError when /proc cannot be read."""

    def __init__(self, root: Path, deadline: Deadline) -> None:
        self._root = Path(os.path.realpath(root))
        self._networks = {os.readlink(_PROC / "self/ns/net")}
        self._ports = open_ports(_PROC / "self")
        self.blind = procfs.hides_processes(_PROC)
        """Some processes could not be read."""
        self.socket_units_failure: str | None = None
        self.found: list[Program] = []
        held: list[set[str]] = []
        for folder in _other_than_the_agent(procfs.process_folders(_PROC)):
            try:
                if files := self._mapped_files(folder):
                    program, sockets = self._read(folder, files)
                    self.found.append(program)
                    held.append(sockets)
            except PermissionError:
                self.blind = True
            except (FileNotFoundError, ProcessLookupError):  # it has ended
                continue
        # Only now, since a socket can have been handed over from another network namespace.
        for program, sockets in zip(self.found, held, strict=True):
            program.ports.update(self._ports[name] for name in sockets & self._ports.keys())
        # Asking systemd takes longer than all the rest, and it is needless if each port has its process.
        if root == HOST and self._ports.keys() - set().union(*held) and os.path.isdir("/run/systemd/system"):
            try:
                self._add_socket_units(deadline)
            except CheckError as error:
                self.socket_units_failure = str(error)

    def _mapped_files(self, folder: Path) -> set[str]:
        """By the names that the system's packages know; none for a process of another system."""
        maps = procfs.read(folder, "maps")
        if not (paths := set(map(_name, {*re.findall(rb"/.*", maps)}))):  # a thread of the kernel
            return paths
        if procfs.in_another_system(folder):
            return paths if self._runs_our_files(maps) else set()
        if self._root == HOST:
            return paths
        return {path.removeprefix(str(self._root)) for path in paths if path.startswith(f"{self._root}/")}

    def _runs_our_files(self, maps: bytes) -> bool:
        """As does a service with both a sandbox and a chroot, or a container whose root is ours."""
        mapped = {*_MAPPED.findall(maps)}
        libraries = [one for one in mapped if b".so" in one[2] and not one[2].endswith(_DELETED)]
        return bool(libraries) and all(_is_same(self._root, *one) for one in libraries)

    def _read(self, folder: Path, files: set[str]) -> tuple[Program, set[str]]:
        command, unit = procfs.command_of(folder), procfs.unit_of(folder)
        # PID 1 only holds the sockets of its socket units, for the services behind them.
        opened = set() if (folder.name, command) == ("1", "systemd") else procfs.open_files(folder)
        if self._root == HOST:
            files.update(_code_that_is_not_mapped(folder, command, opened))
        if (network := os.readlink(f"{folder}/ns/net")) not in self._networks:
            self._networks.add(network)
            if not has_only_loopback(folder):
                self._ports |= open_ports(folder)
        return Program(_known_as(command, unit), files, set(), unit), opened

    def _add_socket_units(self, deadline: Deadline) -> None:
        services = socket_units.services_behind_sockets(deadline)
        for program in self.found:
            template = re.sub(r"@.*\.", "@.", program.unit)
            program.ports.update(services.get(program.unit, ()), services.get(template, ()))
        idle = sorted(services.keys() - {program.unit for program in self.found})
        for service, path in socket_units.programs_of(idle, deadline).items():
            name = _known_as(os.path.basename(path), service)
            self.found.append(Program(name, socket_units.files_to_load(path, deadline), services[service]))


def _other_than_the_agent(folders: list[Path]) -> list[Path]:
    """The agent is this process, those that it was forked from, and all that any of them has started."""
    parents = {}
    for folder in folders:
        with suppress(OSError, IndexError):
            parents[folder.name] = procfs.stat_fields(folder)[1].decode()
    top = os.readlink(_PROC / "self")
    with suppress(OSError, KeyError):
        while (_PROC / parents[top] / "cmdline").read_bytes() == (_PROC / "self/cmdline").read_bytes():
            top = parents[top]
    agent = {top}
    while more := {pid for pid, parent in parents.items() if parent in agent} - agent:
        agent |= more
    return [folder for folder in folders if folder.name not in agent]


@cache
def _name(mapped: bytes) -> str:
    return procfs.installed_name(mapped.removesuffix(_DELETED))


def _is_same(root: Path, device: bytes, inode: bytes, path: bytes) -> bool:
    try:
        info = inside(root, os.fsdecode(path)).stat()
    except OSError:
        return False
    # For btrfs and overlays, a memory map names another device than stat does.
    devices = {b"%02x:%02x" % (os.major(info.st_dev), os.minor(info.st_dev)), *_our_devices()}
    return info.st_ino == int(inode) and device in devices


@cache
def _our_devices() -> set[bytes]:
    return {device for device, _, _ in _MAPPED.findall((_PROC / "self/maps").read_bytes())}


def _code_that_is_not_mapped(folder: Path, command: str, opened: set[str]) -> Iterator[str]:
    """Java's archives, and the script that the kernel named the process after."""
    yield from (path for name in opened if (path := name.removesuffix(" (deleted)")).endswith(".jar"))
    for word in map(os.fsdecode, procfs.read(folder, "cmdline").split(b"\0")[1:3]):
        if word.startswith("/") and os.path.basename(word)[:15] == command:
            yield word


def _known_as(command: str, unit: str) -> str:
    """`sshd` for that of ssh.service, but `postfix` for its `master`, and an application for its `node`."""
    service = re.sub(r"(@.*)?\.service$", "", procfs.service_in(unit) or "")
    return command if command.startswith(service) else service


def kernel_files(root: Path) -> set[str]:
    """The paths that tell the packages of the running kernel. None where that is another system's."""
    if root != HOST or in_container(root):
        return set()
    running = os.uname().release
    releases = {*names_in(Path("/lib/modules"))}
    # pacman replaces a kernel in place, so after an upgrade only its successor has a package.
    ours = {running} if running in releases else {one for one in releases if flavour(one) == flavour(running)}
    places = "/boot/vmlinuz-{}", "/usr/lib/modules/{}/vmlinuz", "/usr/lib/modules/{}/kernel"
    paths = (place.format(release) for release in {running, *ours} for place in places)
    return {name for path in paths for name in procfs.spellings(path)}
