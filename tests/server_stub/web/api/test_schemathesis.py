"""Requests generated from /openapi.json, valid and invalid, must not make the receiver fail."""

import socket

import pytest
import schemathesis
from hypothesis import HealthCheck, Phase, given, settings
from schemathesis import GenerationMode

from server_stub.fleet.tokens import create_token
from tests.lab.fleet import bearer, checker, update


@pytest.fixture(autouse=True)
def no_network(monkeypatch):
    """A generated export may name any address to notify."""

    def refuse(*_, **__):
        raise OSError("this test has no network")

    monkeypatch.setattr("apprise.Apprise.notify", lambda *_, **__: False)
    monkeypatch.setattr(socket, "getaddrinfo", refuse)
    monkeypatch.setattr(socket.socket, "connect", refuse)


@pytest.mark.system
def test_no_request_is_a_server_error(fleet):
    fleet.send(checker(update()))
    for number in range(20):  # so that the admin's token has an id that is seldom generated
        fleet.change(create_token, f"spare-{number}", "read", fleet.now)
    schema = schemathesis.openapi.from_dict(fleet.get("/openapi.json"))
    operations = [result.ok() for result in schema.get_all_operations()]
    assert len(operations) > 20
    for number, operation in enumerate(sorted(operations, key=lambda one: one.method.upper() == "DELETE")):
        admin = bearer(fleet.token(f"admin-{number}", "admin"))
        statuses = try_out(fleet, operation, admin)
        assert statuses - {401, 403}, operation.label


def try_out(fleet, operation, headers):
    statuses = set()
    cases = operation.as_strategy() | operation.as_strategy(generation_mode=GenerationMode.NEGATIVE)

    @given(cases)
    @settings(max_examples=12, suppress_health_check=list(HealthCheck), phases=[Phase.generate])
    def send(case):
        request = case.as_transport_kwargs(base_url="http://testserver")
        body = request.get("data")
        answer = fleet.client.request(
            request["method"],
            request["url"],
            params=request["params"],
            headers={"Content-Type": "application/json", **headers},
            json=request.get("json"),
            content=body if isinstance(body, str | bytes) else None,
        )
        assert answer.status_code < 500, answer.text
        statuses.add(answer.status_code)

    send()
    return statuses
