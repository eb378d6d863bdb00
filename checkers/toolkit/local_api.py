"""Asking a daemon of this host for JSON over its Unix socket, without the cost of importing requests."""

import http.client
import json
import socket
import threading
from contextlib import suppress
from pathlib import Path
from typing import Any

from checkers.base import Deadline

_MAX_BYTES = 32 * 1024 * 1024


def get_json(path: Path, target: str, deadline: Deadline) -> tuple[int, Any]:
    """The status and the body. Raises OSError, whose text can be shown, whatever goes wrong."""
    connection = http.client.HTTPConnection("localhost")
    with socket.socket(socket.AF_UNIX) as line:
        connection.sock = line.dup()
        # A socket's own timeout does not bound an answer that trickles in.
        alarm = threading.Timer(deadline.remaining, _hang_up, [line])
        alarm.start()
        try:
            connection.sock.settimeout(deadline.remaining or 0.001)
            connection.sock.connect(str(path))
            connection.request("GET", target)
            with connection.getresponse() as answer:
                return answer.status, json.loads(answer.read(_MAX_BYTES))
        except (OSError, http.client.HTTPException, ValueError, RecursionError) as error:
            cause = getattr(error, "strerror", None) or "its answer makes no sense"
            raise OSError(cause if deadline.remaining else "no answer in time") from None
        finally:
            alarm.cancel()
            connection.close()


def _hang_up(line: socket.socket) -> None:
    with suppress(OSError):
        line.shutdown(socket.SHUT_RDWR)
