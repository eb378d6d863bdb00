import re
from urllib.parse import urljoin

from sqlalchemy import literal, null, select

from server_stub.store.rows import any_of
from tests.lab.exports import Exports
from tests.lab.fleet import bearer, checker, update


def hostnames(fleet, query):
    return [machine["hostname"] for machine in fleet.machines(query)]


def test_fields_choose_and_order_the_columns(fleet):
    fleet.send()
    assert [list(one.items()) for one in fleet.machines("fields=status, Hostname")] == [
        [("status", "ok"), ("hostname", "web-01")]
    ]
    assert set(fleet.machines()[0]) - set(fleet.machines("fields=-tags,-id")[0]) == {"tags", "id"}
    every = ",".join(f"-{name}" for name in fleet.machines()[0])
    for fields in "colour", "-colour", "id,-tags", every:
        answer = fleet.ask(f"/api/v1/machines?tag=none&fields={fields}")
        assert (answer.status_code, list(answer.json()["errors"])) == (422, ["fields"])


def test_a_leading_minus_excludes(fleet):
    fleet.send(checker(update()), hostname="web-db", tags=["prod", "eu"])
    fleet.send(hostname="web", tags=["prod"])
    fleet.send(hostname="db")
    for query, expected in {
        "tag=-eu": ["db", "web"],
        "tag=prod&tag=-eu": ["web"],
        "tag=-eu&tag=-prod": ["db"],
        "status=-ok": ["web-db"],
        "q=-db": ["web"],
        "q=%5C-db": ["web-db"],
        "q=-": ["web-db"],
    }.items():
        assert hostnames(fleet, query) == expected, query
    assert fleet.ask("/api/v1/machines?status=-red").status_code == 422


def test_excluding_a_value_keeps_rows_that_have_none(database):
    kept = select(literal(1)).where(any_of("source", ["-x"], lambda value: null() == literal(value)))
    with database.read() as connection:
        assert connection.scalar(kept) == 1


def test_links_walk_the_whole_list_and_keep_its_filters(fleet):
    for name in "abcdef":
        fleet.send(hostname=name, tags=["a&b>" if name != "c" else "other"])
    url, seen, relations = "/api/v1/machines?tag=a%26b%3E&size=2&sort=hostname,desc", "", []
    while url:
        answer = fleet.ask(url)
        links = answer.json()["links"]
        assert links == {relation: link["url"] for relation, link in answer.links.items()}
        seen += "".join(machine["hostname"] for machine in answer.json()["items"])
        relations.append(" ".join(links))
        url = "next" in links and urljoin(url, links["next"])
    assert seen == "fedba"
    assert relations == ["first next last", "first prev next last", "first prev last"]
    assert fleet.get("/api/v1/machines?page=7")["links"]["prev"] == "?page=0"


def test_the_etag_changes_when_a_machine_turns_stale(fleet):
    fleet.send()
    etag = fleet.ask("/api/v1/machines").headers["ETag"]
    headers = {**bearer(fleet.reader), "If-None-Match": f'"other", W/{etag}'}
    assert fleet.client.get("/api/v1/machines", headers=headers).status_code == 304
    fleet.wait(hours=25)
    assert fleet.client.get("/api/v1/machines", headers=headers).status_code == 200


def test_head_is_guarded_and_hides_no_404(fleet):
    assert fleet.client.head("/api/v1/machines").status_code == 401
    assert fleet.client.head("/api/v1/machines", headers=bearer(fleet.reader)).status_code == 200
    for method in "GET", "HEAD", "POST":
        assert fleet.client.request(method, "/api/v1/nothing").status_code == 404


def test_every_list_route_has_it_all(fleet):
    exports = Exports(fleet)
    admin = bearer(exports.admin)
    for name in "ab":
        fleet.send(checker(update(name)), hostname=name)
        fleet.send(checker(update(name)), hostname=name)
        exports.create(name=name)
        exports.generate()
        fleet.client.post("/api/v1/badges", headers=admin)
        fleet.client.post("/api/v1/exceptions", json={"reason": name, "until": "2026-04-01"}, headers=admin)
    document = fleet.get("/openapi.json")
    lists = [
        path.format(id=1, key="machine_status")
        for path, methods in document["paths"].items()
        if re.search("Envelope|QueryResult", str(methods.get("get", {}).get("responses")))
    ]
    assert len(lists) >= 9
    for path in lists:
        field = next(iter(fleet.client.get(path, headers=admin).json()["items"][0]))
        url = f"{path}?size=1&fields={field}&sort={field},desc"
        first, head = fleet.client.get(url, headers=admin), fleet.client.head(url, headers=admin)
        second = fleet.client.get(urljoin(url, first.links["next"]["url"]), headers=admin)
        assert list(first.json()["items"][0]) == [field], path
        assert first.json()["items"][0][field] > second.json()["items"][0][field], path
        assert (head.status_code, head.content, head.headers) == (200, b"", first.headers), path
        again = fleet.client.get(url, headers={**admin, "If-None-Match": first.headers["ETag"]})
        assert (again.status_code, again.content) == (304, b""), path
