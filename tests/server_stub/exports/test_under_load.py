"""Reports must get in while files are written and read. The memory that takes is in benchmarks/export.py."""

import json
import socket
import threading
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack
from http.client import HTTPResponse

import pytest
import requests

from server_stub.queries import formats
from server_stub.web.api import queries as routes
from tests.lab.exports import EXPORTS, definition
from tests.lab.fleet import bearer, checker, report, update
from tests.lab.receiver import ReceiverProcess
from tests.lab.tools import wait_for

CROWD = 45  # more than there are connections to the database, and threads for requests


def test_reports_arrive_while_a_crowd_waits_for_files_that_are_half_written(fleet, monkeypatch):
    def pausing(result):
        for number, piece in enumerate(csv.write(result)):
            if number == 2:
                halfway.append(result)
                assert resume.wait(120)
            yield piece

    def counted(work):
        asking.append(work)
        return in_turn(work)

    csv, in_turn, asking, halfway, resume = formats.FORMATS["csv"], routes.in_turn, [], [], threading.Event()
    monkeypatch.setitem(formats.FORMATS, "csv", csv._replace(write=pausing))
    monkeypatch.setattr(routes, "in_turn", counted)
    fleet.send(checker(*(update(f"lib{number}") for number in range(2500))))
    with ThreadPoolExecutor(CROWD) as pool:
        answers = pool.map(fleet.ask, ["/api/v1/queries/pending_updates/run?format=csv"] * CROWD)
        try:
            wait_for(lambda: len(asking) == CROWD and len(halfway) >= 2, "every download to be under way")
            fleet.send(checker(update()))
            assert fleet.machines()[0]["total_updates"] == 1
        finally:
            resume.set()
        rows = sorted(answer.text.count("\n") - 1 for answer in answers)
    assert rows == [1] * (CROWD - 2) + [2500] * 2  # each is of one moment


@pytest.mark.system
def test_stalled_downloads_hold_up_nothing_and_outlive_their_export(tmp_path, db):
    def stalled():
        reader = stack.enter_context(socket.socket())
        reader.settimeout(120)
        reader.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, 4096)
        reader.connect(("127.0.0.1", receiver.port))
        request = (
            f"GET {EXPORTS}/1/history/latest/output HTTP/1.1\r\nHost: lab\r\nAuthorization: Bearer {admin}"
        )
        reader.sendall(f"{request}\r\n\r\n".encode())
        answer = stack.enter_context(HTTPResponse(reader))
        answer.begin()
        return answer

    def call(method, path, body=None):
        return session.request(method, receiver.url + path, json=body, headers=bearer(admin)).status_code

    with ReceiverProcess(tmp_path, db=db) as receiver, requests.Session() as session, ExitStack() as stack:
        session.trust_env = False
        admin = receiver.token("admin", "admin")
        # Four bytes a letter make a file that no socket's buffer can hold out of few rows.
        wide = {"source": "\N{PACKAGE}" * 255, "phasing": "\N{PACKAGE}" * 100}
        updates = [update(f"lib{number}", **wide) for number in range(1500)]
        for number in range(2):
            for_host = report(checker(*updates), hostname="\N{PACKAGE}" * 254 + str(number))
            assert call("POST", "/api/v1/report", for_host) == 201
        assert (
            call("POST", EXPORTS, definition(format="json")) == call("POST", f"{EXPORTS}/1/generate") == 201
        )
        downloads = [stalled() for _ in range(20)]  # more than there are connections to the database
        assert {(one.status, one.length > 7e6) for one in downloads} == {(200, True)}
        assert call("POST", "/api/v1/report", report()) == 201
        assert call("DELETE", f"{EXPORTS}/1") == 204
        assert len(json.loads(downloads[0].read())["items"]) == 3000
