"""A loopback web server that answers as a test says and remembers what it was asked."""

import json
import select
import socket
import sys
import threading
from dataclasses import dataclass, field
from email.message import Message
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer


@dataclass
class Request:
    method: str
    path: str
    headers: Message
    body: bytes


@dataclass
class Reply:
    """`body` is bytes, text, an iterator of bytes (sent as it comes), or anything else as JSON."""

    status: int = 200
    body: object = b""
    headers: dict = field(default_factory=dict)


class _Handler(BaseHTTPRequestHandler):
    protocol_version = "HTTP/1.1"
    disable_nagle_algorithm = True

    def answer(self):
        body = self.rfile.read(int(self.headers.get("Content-Length", 0)))
        request = Request(self.command, self.path, self.headers, body)
        self.server.requests.append(request)
        reply = self.server.respond(request)
        if reply is None:
            self.close_connection = True
            return
        headers, chunks = dict(reply.headers), reply.body
        if hasattr(chunks, "__next__"):
            headers["Connection"] = "close"
        else:
            if not isinstance(chunks, bytes | str):
                headers.setdefault("Content-Type", "application/json")
                chunks = json.dumps(chunks)
            chunks = [chunks.encode() if isinstance(chunks, str) else chunks]
            headers.setdefault("Content-Length", len(chunks[0]))
        self.send_response(reply.status)
        for name, value in headers.items():
            self.send_header(name, str(value))
        self.end_headers()
        if self.command != "HEAD":
            for chunk in chunks:
                self.wfile.write(chunk)

    do_GET = do_HEAD = do_POST = do_PUT = do_CONNECT = answer

    def log_message(self, *_):
        pass


class WebServer(ThreadingHTTPServer):
    """Use in a `with`. `respond(request)` gives a Reply, or None to drop the connection."""

    request_queue_size = 128

    def __init__(self, respond, *, tls=None, port=0):
        super().__init__(("127.0.0.1", port), _Handler)
        if tls:
            self.socket = tls.wrap_socket(self.socket, server_side=True)
        self.respond = respond
        self.requests = []
        self.url = f"{'https' if tls else 'http'}://127.0.0.1:{self.server_port}"

    def __enter__(self):
        threading.Thread(target=self.serve_forever, args=(0.02,), daemon=True).start()
        return self

    def __exit__(self, *_):
        self.shutdown()
        self.server_close()

    def handle_error(self, request, client_address):
        if not isinstance(sys.exc_info()[1], OSError):  # a client that hangs up is no news
            super().handle_error(request, client_address)


class _Tunnel(_Handler):
    def do_CONNECT(self):
        self.server.requests.append(Request(self.command, self.path, self.headers, b""))
        self.close_connection = True
        with socket.create_connection(("127.0.0.1", int(self.path.rpartition(":")[2]))) as far:
            self.send_response(200)
            self.end_headers()
            other = {self.connection: far, far: self.connection}
            while data := (ready := select.select(list(other), [], [])[0][0]).recv(65536):
                other[ready].sendall(data)


class Proxy(WebServer):
    """Tunnels a CONNECT to the same port on loopback, whatever host it names. `respond` gets the rest."""

    def __init__(self, respond=lambda _: Reply(405), *, tls=None):
        super().__init__(respond, tls=tls)
        self.RequestHandlerClass = _Tunnel
