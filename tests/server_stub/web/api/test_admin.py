import pytest

from tests.lab.fleet import bearer, checker, report, update


@pytest.fixture
def admin(fleet):
    headers = {**bearer(fleet.token("admin", "admin")), "Content-Type": "application/json"}
    return lambda method, path, **body: fleet.client.request(
        method, f"/api/v1{path}", headers=headers, **body
    )


def test_a_token_from_making_to_revoking(fleet, admin):
    made = admin("POST", "/tokens", json={"name": "web/1", "expires": "2d"})
    assert (made.status_code, made.headers["Cache-Control"]) == (201, "no-store")
    token = made.json()
    assert (token["scope"], token["expires_at"]) == ("report", "2026-03-03T12:00:00Z")
    assert fleet.post(report(), token["secret"]).status_code == 201
    assert admin("POST", "/tokens", json={"name": "web/1"}).status_code == 409

    secret = admin("POST", f"/tokens/{token['id']}/rotate").json()["secret"]
    assert [fleet.post(report(), one).status_code for one in (token["secret"], secret)] == [401, 201]

    assert admin("DELETE", f"/tokens/{token['id']}").status_code == 204
    assert fleet.post(report(), secret).status_code == 401
    listed = admin("GET", "/tokens")
    assert listed.json()["items"][-1]["state"] == "revoked"
    assert "secret" not in listed.text


def test_a_revoked_tokens_id_does_not_reach_the_next_of_its_name(admin):
    old = admin("POST", "/tokens", json={"name": "web"}).json()["id"]
    admin("DELETE", f"/tokens/{old}")
    admin("POST", "/tokens", json={"name": "web"})
    assert admin("DELETE", f"/tokens/{old}").status_code == 404
    assert admin("POST", f"/tokens/{old}/rotate").status_code == 404


def test_bad_bodies_are_explained(admin):
    for body, field in {
        '{"name": "a", "expires": "soon"}': "expires",
        '{"name": "a", "expires": "0s"}': "expires",
        '{"name": "a", "expire": "2d"}': "expire",
        '{"name": "a", "scope": "root"}': "scope",
        r'{"name": "\u001b"}': "name",
        r'{"name": "\ud800"}': "name",
    }.items():
        assert list(admin("POST", "/tokens", content=body).json()["errors"]) == [field], body
    for body in "{", "[" * 50_000, b"\xff":
        assert admin("POST", "/tokens", content=body).status_code == 400


def test_releasing_and_deleting_a_machine(fleet, admin):
    fleet.send(checker(update()))
    assert fleet.get("/api/v1/updates")["items"]
    assert admin("POST", "/machines/1/release").status_code == 204
    assert fleet.post(report(checker(update())), fleet.token("other")).status_code == 201
    assert admin("DELETE", "/machines/1").status_code == 204
    assert fleet.machines() == fleet.get("/api/v1/updates")["items"] == []
    assert (
        admin("DELETE", "/machines/1").status_code == admin("POST", "/machines/1/release").status_code == 404
    )
