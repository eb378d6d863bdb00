"""Limits on one HTTP connection. uvicorn alone waits for ever, and keeps headers of any size."""

import asyncio
import json
from collections import deque
from http import HTTPStatus

from uvicorn.protocols.http.httptools_impl import HttpToolsProtocol, RequestResponseCycle

PATIENCE_SECONDS = 10  # for the headers, and for a body that has stopped coming
SLOWEST_BODY = 4096  # bytes a second
_LARGEST_HEAD = 64 * 1024
_MOST_HEADERS = 100
_MOST_PIPELINED = 16
_CROWD = 500  # connections, beyond which patience runs out five times as fast


class Connection(HttpToolsProtocol):
    """Patience runs down while the sender is the one who is waited for. Only a wanted body restores it,
    so the rest of a refused one is thrown away for long enough that its sender can read the refusal."""

    _patience: float = PATIENCE_SECONDS
    _head_size = 0  # bytes since the last that were body

    def connection_made(self, transport: asyncio.Transport) -> None:  # type: ignore[override]
        super().connection_made(transport)
        self._timer = self.loop.call_later(1, self._tick)
        self._unanswered: deque[RequestResponseCycle] = deque()

    def connection_lost(self, exc: Exception | None) -> None:
        self._timer.cancel()
        for cycle in self._unanswered:  # uvicorn tells only the last, and the others would fail as they write
            cycle.disconnected = True
        super().connection_lost(exc)

    def data_received(self, data: bytes) -> None:
        self._head_size += len(data)
        super().data_received(data)
        if self._head_size > _LARGEST_HEAD:
            self._refuse(HTTPStatus.REQUEST_HEADER_FIELDS_TOO_LARGE, "The headers are too large.")

    def on_header(self, name: bytes, value: bytes) -> None:
        if len(self.headers) >= _MOST_HEADERS:
            raise ValueError("too many headers")  # stops the parser; uvicorn says 400
        super().on_header(name, value)

    def on_headers_complete(self) -> None:
        if len(self._unanswered) >= _MOST_PIPELINED:
            raise ValueError("too many waiting requests")
        self._head_size, self._patience = 0, PATIENCE_SECONDS
        super().on_headers_complete()
        self._unanswered.append(self.cycle)

    def on_body(self, body: bytes) -> None:
        self._head_size = 0
        if not self.cycle.response_complete:
            self._patience = min(self._patience + len(body) / SLOWEST_BODY, PATIENCE_SECONDS)
        super().on_body(body)

    def on_response_complete(self) -> None:
        self._patience = PATIENCE_SECONDS
        self._unanswered.popleft()
        super().on_response_complete()

    def _tick(self) -> None:
        if self._waits_for_sender():
            self._patience -= 5 if len(self.connections) > _CROWD else 1
        if self._patience > 0:
            self._timer = self.loop.call_later(1, self._tick)
        else:
            self._refuse(HTTPStatus.REQUEST_TIMEOUT, "The request came too slowly.")

    def _waits_for_sender(self) -> bool:
        if not self._unanswered:
            return True
        return self.cycle.more_body and not (self.flow.read_paused or self.cycle.waiting_for_100_continue)

    def _refuse(self, status: HTTPStatus, message: str) -> None:
        if self.transport.is_closing():
            return
        if self._head_size or (self.cycle and not self.cycle.response_started):
            body = json.dumps({"message": message})
            head = f"content-type: application/json\r\ncontent-length: {len(body)}\r\nconnection: close"
            self.transport.write(f"HTTP/1.1 {status.value} {status.phrase}\r\n{head}\r\n\r\n{body}".encode())
        self.transport.close()
