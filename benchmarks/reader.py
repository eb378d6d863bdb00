"""Reading a real receiver's pages and API, with a stopwatch."""

import time
from contextlib import closing
from http.client import HTTPConnection
from typing import Any

from server_stub.clock import system_clock
from server_stub.fleet.sessions import sign_in_link
from server_stub.store.schema import open_database


class Reader:
    def __init__(self, receiver: Any) -> None:
        self._port, self._headers = receiver.port, {"Authorization": f"Bearer {receiver.read_token}"}
        with closing(open_database(receiver.db)) as database, database.write() as connection:
            link = sign_in_link(connection, "", receiver.read_token, system_clock())
        with closing(HTTPConnection("127.0.0.1", self._port)) as http:
            http.request("GET", link)
            self._headers["Cookie"] = http.getresponse().headers["Set-Cookie"].partition(";")[0]

    def get(self, path: str) -> bytes:
        with closing(HTTPConnection("127.0.0.1", self._port)) as http:
            http.request("GET", path, headers=self._headers)
            answer = http.getresponse()
            body = answer.read()
        assert answer.status in (200, 303), body
        return body

    def milliseconds(self, path: str) -> float:
        start = time.perf_counter()
        self.get(path)
        return (time.perf_counter() - start) * 1000
