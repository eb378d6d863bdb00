"""The sockets that listen on an address other than loopback."""

import sys
from collections.abc import Iterator
from contextlib import suppress
from ipaddress import IPv6Address, ip_address
from pathlib import Path
from typing import NamedTuple

from checkers.base import fitted_text
from protocol.report import MAX_NAME

_LISTENING, _UNCONNECTED = "0A", "07"
_FEW_PORTS = 4


class Port(NamedTuple):
    number: int
    udp: bool


def label(name: str, ports: set[Port]) -> str:
    """`nginx (:80, :443)`, with `/udp` where no TCP port has the same number."""
    tcp = {port.number for port in ports if not port.udp}
    shown = [f":{n}" if n in tcp else f":{n}/udp" for n in sorted({port.number for port in ports})]
    if len(shown) > _FEW_PORTS:
        shown[_FEW_PORTS - 1 :] = ["…"]
    return fitted_text(f"{name} ({', '.join(shown)})" if shown else name, MAX_NAME)


def is_loopback(address: str | bytes) -> bool:
    """Raises ValueError."""
    parsed = ip_address(address)
    return ((isinstance(parsed, IPv6Address) and parsed.ipv4_mapped) or parsed).is_loopback


def open_ports(folder: Path) -> dict[str, Port]:
    """Those of this process's network namespace, by the name that a socket has among open files."""
    return {
        f"socket:[{inode}]": Port(number, table.startswith("udp"))
        for table in ("tcp", "tcp6", "udp", "udp6")
        for address, number, inode in _waiting(folder / "net" / table)
        if not is_loopback(address)
    }


def has_only_loopback(folder: Path) -> bool:
    """As under PrivateNetwork=, where 0.0.0.0 means no more than 127.0.0.1."""
    devices = {
        line.split()[0] for line in (folder / "net/route").read_text(errors="replace").splitlines()[1:]
    }
    with suppress(FileNotFoundError):  # IPv6 is off
        devices.update((folder / "net/if_inet6").read_text(errors="replace").split()[5::6])
    return devices <= {"lo"}


def _waiting(table: Path) -> Iterator[tuple[bytes, int, str]]:
    is_tcp = table.name.startswith("tcp")
    with suppress(FileNotFoundError), table.open() as rows:
        next(rows, None)
        for fields in map(str.split, rows):
            if fields[3] == (_LISTENING if is_tcp else _UNCONNECTED):
                address, _, port = fields[1].partition(":")
                # Words of 32 bits, each in this processor's byte order.
                words = (int(address[at : at + 8], 16) for at in range(0, len(address), 8))
                yield b"".join(word.to_bytes(4, sys.byteorder) for word in words), int(port, 16), fields[9]
            elif is_tcp:  # the listeners come first, and a busy server has a million lines after them
                return
