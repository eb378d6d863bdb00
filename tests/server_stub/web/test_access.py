import asyncio
import re
from datetime import timedelta

import pytest
from fastapi.routing import iter_route_contexts

from server_stub.fleet.machines import release_machine
from server_stub.fleet.tokens import revoke_token, rotate_token
from server_stub.store.tables import reports, tokens
from tests.lab.fleet import bearer, report
from tests.lab.pages import Visitor

# A route that is not named here must turn out to be guarded.
OPEN = {"/healthz", "/openapi.json", "/login", "/static/{name}", "/badge/{secret}.svg"}
ADMINS_TO_READ = {"/admin", "/badges", "/api/v1/tokens", "/api/v1/badges"}
ADMINS_TO_READ |= {"/reports/999/export", "/exports/999/edit"}


def routes(fleet, *, pages):
    """The method, a path and the scope of each guarded page, or of each other guarded route."""
    found = []
    for route in iter_route_contexts(fleet.app.routes):
        if route.path in OPEN or pages == route.path.startswith(("/api/", "/metrics")):
            continue
        path = re.sub("{.*?}", "999", route.path)
        for method in {*route.methods, *["HEAD"] * ("GET" in route.methods and path.startswith("/api/"))}:
            reads = method in ("GET", "HEAD") and path not in ADMINS_TO_READ
            scope = (
                "report" if path == "/api/v1/report" else "read" if reads or path == "/logout" else "admin"
            )
            found.append((method, path, scope))
    assert len(found) > 10
    return found


def test_each_route_needs_a_live_token_of_its_scope(fleet):
    revoked = fleet.token("revoked", "admin")
    fleet.change(revoke_token, "revoked", fleet.now)
    expired = fleet.token("expired", "admin", timedelta(days=1))
    secrets = {"report": fleet.agent, "read": fleet.reader, "admin": fleet.token("admin", "admin")}
    cookie = {"Cookie": "; ".join(map("=".join, Visitor(fleet, secrets["admin"]).client.cookies.items()))}
    fleet.wait(days=1)
    basic = {"Authorization": f"Basic {secrets['admin']}"}
    for method, path, scope in routes(fleet, pages=False):
        for headers in {}, basic, cookie, *map(bearer, ["guess", revoked, expired]):
            answer = fleet.client.request(method, path, headers=headers)
            assert (answer.status_code, answer.headers["WWW-Authenticate"]) == (401, "Bearer"), path
            assert method == "HEAD" or list(answer.json()) == ["message"]
        for held, secret in secrets.items():
            status = fleet.client.request(method, path, headers=bearer(secret)).status_code
            assert status != 401 and (status == 403) == (held not in (scope, "admin")), (method, path, held)


def test_each_page_needs_a_live_session_of_its_scope(fleet):
    admin, reader = Visitor(fleet, fleet.token("admin", "admin")), Visitor(fleet, fleet.reader)
    ended = [
        Visitor(fleet, fleet.token(name, "admin", timedelta(days=days))) for days, name in enumerate("abc", 1)
    ]
    fleet.change(revoke_token, "b", fleet.now)
    fleet.change(rotate_token, "c", fleet.now)
    fleet.wait(days=1)
    stranger, forger = Visitor(fleet), Visitor(fleet)
    forger.client.cookies["update_receiver_session"] = fleet.agent
    stranger.csrf = forger.csrf = admin.csrf

    def ask(visitor, method, path):
        return visitor.client.request(method, path, data={"csrf": visitor.csrf} if method == "POST" else None)

    for method, path, scope in routes(fleet, pages=True):
        for visitor in stranger, forger, *ended:
            answer = ask(visitor, method, path)
            assert (answer.status_code, answer.content) == (303, b""), path
            assert re.match(r"[./]+login", answer.headers["Location"])
        if path != "/logout":
            assert (ask(reader, method, path).status_code == 403) == (scope == "admin"), path
            answer = ask(admin, method, path)
            assert answer.status_code in (200, 303, 404, 422), path
            assert "login" not in answer.headers.get("Location", "")


def test_each_form_needs_its_sessions_csrf_value(fleet):
    secret = fleet.token("admin", "admin")
    admin, other = Visitor(fleet, secret), Visitor(fleet, secret)
    for method, path, _ in routes(fleet, pages=True):
        if method == "POST":
            answers = [admin.post(path, csrf=wrong) for wrong in ("", "é", other.csrf)]
            answers.append(admin.post(path, {"Sec-Fetch-Site": "same-site"}))
            assert [answer.status_code for answer in answers] == [403] * 4, path


def test_no_body_is_read_without_a_token(fleet):
    async def receive():
        sent.append("the body was read")
        return {"type": "http.disconnect"}

    async def send(message):
        sent.append(message.get("status"))

    headers = [(b"authorization", b"Bearer guess"), (b"content-type", b"application/json")]
    for pages, refusal in (False, 401), (True, 303):
        for method, path, _ in routes(fleet, pages=pages):
            sent = []
            request = {
                "type": "http",
                "method": method,
                "path": path,
                "query_string": b"",
                "headers": headers,
            }
            asyncio.run(fleet.app(request, receive, send))
            assert sent == [refusal, None], path


def test_forms_and_json_bodies_are_bounded(fleet):
    secret = fleet.token("admin", "admin")
    admin, long = Visitor(fleet, secret), "x" * 70_000
    chunked = iter([b'{"name": "', long.encode(), b'"}'])
    answers = [
        admin.post("/admin", name=long),
        Visitor(fleet).sign_in(long),
        fleet.client.post("/api/v1/tokens", json={"name": long}, headers=bearer(secret)),
        fleet.client.post("/api/v1/tokens", content=chunked, headers=bearer(secret)),
    ]
    assert [answer.status_code for answer in answers] == [413] * 4


def test_what_is_open_shows_nothing_of_the_fleet(fleet):
    fleet.send()
    assert fleet.client.get("/healthz").json() == {"status": "ok"}
    assert fleet.client.head("/healthz").status_code == 200
    for path in "/docs", "/redoc", "/badge/guess.svg", "/static/site.py", "/static/%2e%2e%2fsite.py":
        answer = fleet.client.get(path)
        assert (answer.status_code, list(answer.json())) == (404, ["message"])
    assert fleet.client.get("/api/v1/machines/x?size=0").status_code == 401


def test_the_api_description_is_whole(fleet):
    answer = fleet.client.get("/openapi.json")
    document = answer.json()
    described = {
        (method.upper(), re.sub("{.*?}", "999", path))
        for path, operations in document["paths"].items()
        for method, operation in operations.items()
        if operation.get("security") == [{"HTTPBearer": []}]
    }
    assert described == {(method, path) for method, path, _ in routes(fleet, pages=False) if method != "HEAD"}
    assert set(re.findall(r'"#/components/schemas/([^"]+)"', answer.text)) <= set(
        document["components"]["schemas"]
    )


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
