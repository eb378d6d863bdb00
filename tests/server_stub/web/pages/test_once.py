"""A form that a double click or a reload sends twice."""

import re
from concurrent.futures import ThreadPoolExecutor

import pytest
from fastapi.routing import iter_route_contexts

from server_stub.cli.token import rotate
from server_stub.store.tables import exports, metadata, sent_forms
from tests.lab.fleet import Fleet, bearer, report
from tests.lab.pages import Visitor, csrf_in, text_of

EXPORT = {"query": "machine_status", "name": "Audit", "format": "csv"}
# In an order in which each has something to change.
FORMS = {
    "/admin": {"name": "web"},
    "/tokens/4/rotate": {},
    "/tokens/4/revoke": {},
    "/badges": {},
    "/badges/1/delete": {},
    "/exceptions": {"reason": "Moving racks", "until": "2026-04-01"},
    "/exceptions/1/end": {},
    "/exports": EXPORT,
    "/exports/1/edit": EXPORT | {"version": "1", "schedule": "0 6 * * *"},
    "/exports/1/generate": {},
    "/exports/1/send": {},
    "/exports/1/delete": {},
    "/machines/1/release": {},
    "/machines/1/delete": {},
}


@pytest.fixture
def fleet(database):
    """Not started, so that no job changes the database."""
    idle = Fleet(database)
    idle.agent, idle.reader = idle.token("agent"), idle.token("reader", "read")
    return idle


def secret_in(answer):
    found = re.search(r'<pre tabindex="0">(?:.*/badge/)?([\w-]+)', answer.text)
    return found and found[1]


def stored(fleet):
    with fleet.database.read() as connection:
        return repr([connection.execute(table.select()).all() for table in metadata.sorted_tables])


def test_every_form_changes_things_once_and_answers_alike(fleet, admin):
    routes = iter_route_contexts(fleet.app.routes)
    posted = {one.path for one in routes if "POST" in one.methods and not one.path.startswith("/api/")}
    assert posted - {"/login", "/logout"} == {re.sub(r"\d", "{id}", path) for path in FORMS}
    fleet.send()
    for path, fields in FORMS.items():
        if path.endswith("/send"):
            fleet.change(lambda connection: connection.execute(exports.update().values(notify=["json://"])))
        before, first = stored(fleet), admin.post(path, **fields)
        after = stored(fleet)
        fleet.wait(seconds=1)
        second = admin.post(path, **fields)
        assert first.status_code in (200, 303) and before != after == stored(fleet), path
        answers = [(one.status_code, one.headers.get("Location"), secret_in(one)) for one in (first, second)]
        assert answers[0] == answers[1], path
        assert first.status_code == 303 or secret_in(first)[3:] not in after


def test_clicks_at_the_same_moment_on_two_receivers_give_one_secret(fleet, admin):
    other = Visitor(Fleet(fleet.database))
    other.client.cookies.update(admin.client.cookies)
    other.csrf = admin.csrf
    with ThreadPoolExecutor(4) as pool:
        [secret] = {*pool.map(lambda one: secret_in(one.post("/tokens/1/rotate")), [admin, other] * 2)}
    assert fleet.post(report(), secret).status_code == 201


def test_a_form_on_a_new_page_acts_again_and_the_old_one_shows_no_dead_secret(fleet, admin):
    first = secret_in(admin.post("/tokens/1/rotate"))
    second = secret_in(admin.post("/tokens/1/rotate", csrf=csrf_in(admin.html("/admin"))))
    again = admin.post("/tokens/1/rotate")
    assert again.status_code == 409 and "since been rotated" in again.text and first not in again.text
    assert [fleet.post(report(), secret).status_code for secret in (first, second)] == [401, 201]
    admin.post("/badges")
    admin.post("/badges/1/delete")
    assert "since been deleted" in admin.post("/badges").text


def test_a_reload_weeks_later_neither_rotates_nor_shows_the_secret(fleet, admin):
    secret = secret_in(admin.post("/tokens/1/rotate"))
    for wait in {"minutes": 11}, {"days": 28}:
        fleet.wait(**wait)
        again = admin.post("/tokens/1/rotate")
        assert again.status_code == 409 and "nothing was done again" in again.text
        assert secret not in again.text and fleet.post(report(), secret).status_code == 201
    admin.post("/admin", name="web")
    fleet.wait(minutes=11)
    assert "No token was made" not in admin.post("/admin", name="web").text
    admin.post("/logout")
    assert fleet.rows(sent_forms) == []


def test_a_session_that_rotated_its_own_token_gets_that_secret_and_nothing_else(fleet, admin):
    secret = secret_in(admin.post("/tokens/3/rotate"))
    assert secret_in(admin.post("/tokens/3/rotate")) == secret
    assert fleet.client.get("/api/v1/tokens", headers=bearer(secret)).status_code == 200
    for path, fields in ("/tokens/3/rotate", {"more": "1"}), ("/tokens/1/rotate", {}), ("/badges", {}):
        assert "login" in admin.post(path, **fields).headers["Location"]


def test_a_refused_form_may_be_sent_again(admin):
    assert admin.post("/admin", name="agent").status_code == 409
    admin.post("/tokens/1/revoke")
    assert secret_in(admin.post("/admin", name="agent")).startswith("ua_")


def test_a_rotation_says_how_many_machines_it_cuts_off(fleet, admin, db, capsys):
    for hostname in "a", "b":
        fleet.send(hostname=hostname)
    assert "the old one ends at once. That cuts off 2 machines" in admin.rows("/admin")[0]
    assert "2 machines cannot report until" in text_of(admin.post("/tokens/1/rotate").text)
    rotate("agent", db)
    assert capsys.readouterr().err.startswith("2 machines cannot report until")
