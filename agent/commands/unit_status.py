"""The Status line of `systemctl status`, beside which systemd calls exit status 3 NOTIMPLEMENTED."""

import os
from contextlib import suppress
from functools import cache

from agent.job import Exit

_MEANINGS: dict[int, str] = {
    Exit.CHECKED: "Everything was checked.",
    Exit.CHECKER_ERROR: "A checker has an error, so updates may be missing from the report.",
    Exit.BAD_USAGE: "Nothing was checked: the config or the token is unusable.",
    Exit.NOT_DELIVERED: "Not delivered: the receiver did not take a report.",
}


@cache
def take_socket() -> str:
    """Removed from the environment, since systemd logs a warning for each child that writes to it."""
    return os.environ.pop("NOTIFY_SOCKET", "")


def tell_systemd(status: int) -> None:
    if not (address := take_socket()):
        return
    import socket

    with suppress(OSError), socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as line:
        line.sendto(
            f"STATUS={_MEANINGS[status]}".encode(), "\0" + address[1:] if address[0] == "@" else address
        )
