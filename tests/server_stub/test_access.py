import asyncio
import re
from datetime import timedelta

import pytest

from server_stub.fleet.machines import release_machine
from server_stub.fleet.tokens import revoke_token, rotate_token
from server_stub.store.tables import reports, tokens
from tests.lab.fleet import bearer, report

CORE_ROUTES = {
    "post /api/v1/report",
    "get /api/v1/machines",
    "get /api/v1/machines/{id}",
    "get /api/v1/machines/{id}/reports",
    "get /api/v1/reports/{id}",
}


def test_each_route_needs_a_live_token_of_its_scope(fleet):
    fleet.send()
    revoked = fleet.token("revoked", "admin")
    fleet.change(revoke_token, "revoked", fleet.now)
    expired = fleet.token("expired", "admin", timedelta(days=1))
    admin = fleet.token("admin", "admin")
    fleet.wait(days=1)
    for route in CORE_ROUTES:
        method, path = route.replace("{id}", "1").split()
        body = report(hostname="new") if method == "post" else None
        wrong = fleet.reader if method == "post" else fleet.agent
        refused = [{}, {"Authorization": f"Basic {admin}"}, *map(bearer, ["guess", revoked, expired, wrong])]
        answers = [fleet.client.request(method, path, headers=headers, json=body) for headers in refused]
        assert [answer.status_code for answer in answers] == [401] * 5 + [403], route
        assert all(list(answer.json()) == ["message"] for answer in answers)
        assert answers[0].headers["WWW-Authenticate"] == "Bearer"
        assert fleet.client.request(method, path, headers=bearer(admin), json=body).is_success


def test_only_health_and_the_api_description_are_open(fleet):
    assert fleet.client.get("/healthz").json() == {"status": "ok"}
    assert fleet.client.head("/healthz").status_code == 200
    for path in "/docs", "/redoc", "/docs/oauth2-redirect":
        answer = fleet.client.get(path)
        assert (answer.status_code, list(answer.json())) == (404, ["message"])
    assert fleet.client.get("/api/v1/machines/x?size=0").status_code == 401


def test_the_api_description_is_whole(fleet):
    answer = fleet.client.get("/openapi.json")
    document = answer.json()
    for route in CORE_ROUTES:
        method, path = route.split()
        assert document["paths"][path][method]["security"] == [{"HTTPBearer": []}]
    assert set(re.findall(r'"#/components/schemas/([^"]+)"', answer.text)) <= set(
        document["components"]["schemas"]
    )


def test_the_body_is_not_read_without_a_token(fleet):
    async def receive():
        pytest.fail("the body was read")

    async def send(message):
        sent.append(message)

    sent = []
    request = {"type": "http", "method": "POST", "path": "/api/v1/report", "query_string": b""}
    asyncio.run(fleet.app({**request, "headers": [(b"authorization", b"Bearer guess")]}, receive, send))
    assert sent[0]["status"] == 401


@pytest.mark.parametrize("body", [report(), {}], ids=["valid", "invalid"])
def test_a_token_in_use_ends_at_once(fleet, body):
    fleet.send()
    fleet.change(revoke_token, "agent", fleet.now)
    assert fleet.post(body).status_code == 401
    assert len(fleet.rows(reports)) == 1


def test_secrets_are_not_stored(fleet):
    assert fleet.agent[3:] not in repr(fleet.rows(tokens))


def test_hostnames_match_without_regard_to_case(fleet):
    ids = [fleet.send(hostname=name)["machine_id"] for name in ("büro", "BÜRO", "buro")]
    assert ids[0] == ids[1] != ids[2]


def test_another_token_is_refused_with_the_remedy(fleet):
    fleet.post(report(hostname="it's"), key="one")
    for other in fleet.token("other"), fleet.token("admin", "admin"):
        answer = fleet.post(report(hostname="it's"), other, key="one")
        assert answer.status_code == 403
        assert "update-receiver machine release 'it'\"'\"'s'" in answer.json()["message"]
    assert len(fleet.rows(reports)) == 1


@pytest.mark.parametrize("ending", ["revoked", "expired", "released"])
def test_a_machine_passes_to_the_next_token(fleet, ending):
    first, second = fleet.token("first", lifetime=timedelta(days=1)), fleet.token("second")
    fleet.post(report(), first)
    assert fleet.post(report(), second).status_code == 403
    if ending == "revoked":
        fleet.change(revoke_token, "first", fleet.now)
    elif ending == "released":
        fleet.change(release_machine, 1)
    else:
        fleet.wait(days=1)
    assert fleet.post(report(), second).json() == {"status": "ok", "report_id": 2, "machine_id": 1}
    assert fleet.post(report()).status_code == 403


def test_a_rotated_token_keeps_its_machines_and_its_lifetime(fleet):
    old = fleet.token("web", lifetime=timedelta(days=10))
    fleet.post(report(), old)
    new = fleet.change(rotate_token, "web", fleet.wait(days=9))
    assert fleet.post(report(), old).status_code == 401
    fleet.wait(days=9)
    assert [fleet.post(report(), secret).status_code for secret in (fleet.agent, new)] == [403, 201]
    fleet.wait(days=1)
    assert "expired" in fleet.post(report(), new).json()["message"]
