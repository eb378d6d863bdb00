"""Running the application: its socket, its log and its end."""

import gc
import logging
import socket

import uvicorn
from fastapi import FastAPI

from server_stub.problems import Problem
from server_stub.web import memory
from server_stub.web.background import every
from server_stub.web.connection import Connection


def listen(host: str, port: int) -> socket.socket:
    try:
        family, _, _, _, address = socket.getaddrinfo(host, port, type=socket.SOCK_STREAM)[0]
        listener = socket.create_server(address, family=family, backlog=2048, dualstack_ipv6=host == "::")
    except (OSError, ValueError) as error:
        cause = getattr(error, "strerror", None) or error
        raise Problem(f"cannot listen on {host} port {port}: {cause}; change --host or --port") from None
    # Inherited by each connection. Without it, an answer's body can wait 40 ms behind its headers.
    listener.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
    return listener


def url_of(listener: socket.socket) -> str:
    host, port = listener.getsockname()[:2]
    return f"http://[{host}]:{port}" if ":" in host else f"http://{host}:{port}"


def start_log() -> None:
    logging.basicConfig(format="%(asctime)s %(levelname)s %(message)s", level=logging.WARNING)
    logging.getLogger("server_stub").setLevel(logging.INFO)


def serve_until_stopped(app: FastAPI, listener: socket.socket) -> None:
    """On SIGINT or SIGTERM, answers the requests in hand and then lets the signal take its course."""
    config = uvicorn.Config(
        app,
        http=Connection,
        log_config=None,
        access_log=False,
        server_header=False,
        lifespan="on",
        ws="none",
        timeout_graceful_shutdown=10,
    )
    gc.freeze()  # or each full collection walks all that was imported, and holds a page up for 0.1 s
    memory.fix_thresholds()
    app.include_router(every(1, memory.trim_heap))
    uvicorn.Server(config).run([listener])
