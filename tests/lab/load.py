"""Posting to a receiver over bare sockets: cheap enough to load it, and free to misbehave."""

import json
import re
import selectors
import socket
from contextlib import ExitStack
from pathlib import Path

_LENGTH = re.compile(rb"content-length: (\d+)")


def head(secret, length=None, *headers):
    """The start of a POST. Without a length, the body is chunked."""
    framing = "Transfer-Encoding: chunked" if length is None else f"Content-Length: {length}"
    lines = ["POST /api/v1/report HTTP/1.1", "Host: lab", f"Authorization: Bearer {secret}", framing]
    return "\r\n".join([*lines, "Content-Type: application/json", *headers, "", ""]).encode()


def request(secret, body, key=None, *headers):
    """A whole POST. `body` is bytes, or data for JSON."""
    body = body if isinstance(body, bytes) else json.dumps(body).encode()
    return head(secret, len(body), *([f"Idempotency-Key: {key}"] if key else []), *headers) + body


def connect(port):
    connection = socket.create_connection(("127.0.0.1", port), timeout=60)
    connection.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
    return connection


def answer(connection):
    """The status and the body. Raises ConnectionError if the receiver hangs up first."""
    data = b""
    while True:
        if not (more := connection.recv(65536)):
            raise ConnectionResetError
        data += more
        headers, ended, body = data.partition(b"\r\n\r\n")
        if ended and len(body) >= int(_LENGTH.search(headers)[1]):
            return int(headers[9:12]), body


def exchange(port, data):
    with connect(port) as connection:
        connection.sendall(data)
        return answer(connection)


def drive(ports, work):
    """Keeps one connection to each of `ports` busy with `work`, pairs of a label and a request.
    Yields (label, status, body) for each answer. A connection that is cut drops out."""
    work = iter(work)
    with ExitStack() as stack:
        busy = stack.enter_context(selectors.DefaultSelector())

        def send(connection):
            if job := next(work, None):
                busy.modify(connection, selectors.EVENT_READ, job[0])
                connection.sendall(job[1])
            else:
                busy.unregister(connection)

        for connection in [stack.enter_context(connect(port)) for port in ports]:
            busy.register(connection, selectors.EVENT_READ)
            send(connection)
        while busy.get_map():
            ready = busy.select(120)
            assert ready, "the receiver does not answer"
            for waiting, _ in ready:
                try:
                    yield waiting.data, *answer(waiting.fileobj)
                    send(waiting.fileobj)
                except ConnectionError:
                    busy.unregister(waiting.fileobj)


def megabytes(pid, field="VmRSS"):
    return int(re.search(rf"{field}:\s+(\d+)", Path(f"/proc/{pid}/status").read_text())[1]) * 1024 / 1e6


def peak_megabytes(pid):
    return megabytes(pid, "VmHWM")
