import json
import secrets
import tempfile
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing

import pytest

from server_stub.exports.history import KEPT
from server_stub.store import tables
from server_stub.store.schema import open_database
from server_stub.upkeep.backup import back_up
from server_stub.upkeep.copy import copy_database
from tests.lab.exports import EXPORTS, Exports, definition
from tests.lab.fleet import START, Fleet, bearer, checker, iso, update

MAIL = "mailto://me:hunter2@127.0.0.1:1?from=a@example.com&to=first@example.com"
HOOK = "json://127.0.0.1:1/hunter2"


@pytest.fixture
def exports(fleet):
    return Exports(fleet)


def test_create_read_list_replace_and_delete(fleet, exports):
    given = definition(
        parameters={"tag": ["a", "b"], "older_than_days": 7}, schedule="0 6 * * MON Europe/Berlin"
    )
    made = exports.call("POST", body=given)
    assert made.json() == {"id": 1, **given, "notify": [], "next_run_at": "2026-03-02T05:00:00Z"}
    assert fleet.get(made.headers["Location"]) == made.json()
    assert fleet.get(EXPORTS)["items"] == [made.json()]
    assert exports.call("POST", body=given).status_code == 409
    assert exports.change(schedule=None, format="html").json()["next_run_at"] is None
    exports.generate()
    assert exports.call("DELETE", "/1").status_code == 204
    for method, path in ("GET", "/1"), ("DELETE", "/1"), ("POST", "/1/generate"), ("GET", "/1/history"):
        assert exports.call(method, path).status_code == 404
    assert fleet.rows(tables.instances) == fleet.rows(tables.pieces) == []


def test_changing_needs_admin_and_fetching_needs_read(fleet, exports):
    exports.create()
    exports.generate()
    for method, path in ("POST", ""), ("PUT", "/1"), ("DELETE", "/1"), ("POST", "/1/generate"):
        assert fleet.client.request(method, EXPORTS + path, headers=bearer(fleet.reader)).status_code == 403
    for path in "", "/1", "/1/history", "/1/history/latest/output":
        callers = {}, bearer(fleet.agent), bearer(fleet.reader)
        assert [fleet.client.get(EXPORTS + path, headers=one).status_code for one in callers] == [
            401,
            403,
            200,
        ]


def test_replacing_needs_the_current_etag_and_one_of_a_race_wins(exports):
    exports.create()
    etag = exports.call("GET", "/1").headers["ETag"]
    assert exports.call("PUT", "/1", definition()).status_code == 428
    with ThreadPoolExecutor(4) as pool:
        answers = list(
            pool.map(lambda name: exports.call("PUT", "/1", definition(name=name), if_match=etag), "abcd")
        )
    assert sorted(answer.status_code for answer in answers) == [200, 412, 412, 412]
    assert exports.call("GET", "/1").json() in [answer.json() for answer in answers]


def test_a_definition_is_checked_on_saving(fleet, exports):
    for fields, place in [
        ({"query": "nothing"}, "query"),
        ({"name": "two\nlines"}, "name"),
        ({"format": "pdf"}, "format"),
        ({"shedule": "0 6 * * *"}, "shedule"),
        ({"parameters": {"colour": []}}, "parameters.colour"),
        ({"parameters": {"older_than_days": [1, 2]}}, "parameters.older_than_days"),
        ({"parameters": {"tag": {"a": 1}}}, "parameters.tag"),
        ({"parameters": {"tag": "a\x00"}}, "parameters.tag"),
        ({"parameters": {"sort": "colour"}}, "parameters.sort"),
        ({"query": "machine_status", "parameters": {"start_date": "2026-01-01"}}, "parameters.start_date"),
        *(
            ({"schedule": bad}, "schedule")
            for bad in ("", "daily", "61 6 * * *", "0 0 31 2 *", "* * * * * *")
        ),
        *(
            ({"schedule": f"0 6 * * * {zone}"}, "schedule")
            for zone in ("Mars/Base", "Europe", "../x", "\x00")
        ),
        ({"notify": [MAIL, "hunter2@example.com"]}, "notify.1"),
        ({"notify": ["mailto://… (1)"]}, "notify.0"),
        ({"notify": ["gotify://127.0.0.1:1/hunter2"]}, "notify.0"),  # takes no files
    ]:
        answer = exports.call("POST", body=definition(**fields))
        assert answer.status_code == 422 and place in answer.json()["errors"], fields
        assert "hunter2" not in answer.text
    assert fleet.rows(tables.exports) == []


def test_no_read_shows_a_url_and_a_replacement_keeps_those_sent_back(fleet, exports):
    other = MAIL.replace("first", "second")
    shown = exports.create(notify=[MAIL, other, HOOK])["notify"]
    assert shown == ["mailto://… (1)", "mailto://… (2)", "json://… (3)"]
    replaced = exports.change(notify=shown[1:])
    assert fleet.rows(tables.exports)[0].notify == [other, HOOK]
    for answer in (
        replaced,
        fleet.ask(EXPORTS),
        fleet.ask(f"{EXPORTS}?fields=notify"),
        fleet.ask(f"{EXPORTS}/1"),
    ):
        assert answer.status_code == 200 and "hunter2" not in answer.text and "127.0" not in answer.text


def test_an_instance_keeps_the_file_of_its_moment(fleet, exports):
    exports.create(name='Prüfung "Q1"/..', parameters={"fields": "name"})
    assert exports.output().status_code == 404
    fleet.send(checker(update("curl")))
    first = exports.generate()
    fleet.send(checker(update("vim")))
    exports.change(format="json")
    second = exports.generate()
    assert exports.history() == [second, first]
    old = exports.output(first["id"])
    assert old.text == '\ufeffname\r\n"curl"\r\n'
    assert old.headers["Content-Disposition"] == (
        'attachment; filename="Prufung-Q1-20260301T1200Z.csv"; '
        "filename*=UTF-8''Pr%C3%BCfung-Q1-20260301T1200Z.csv"
    )
    assert (first["status"], first["size"], first["created_at"]) == ("done", len(old.content), iso(START))
    assert exports.output().json() == {
        "items": [{"name": "vim"}],
        "page": {"number": 0, "size": 1, "total": 1},
    }
    exports.create(name="Another")
    assert [exports.output(*place).status_code for place in [(1, 2), (9, 1), ("x", 1)]] == [404, 404, 422]


def test_output_is_gzipped_only_where_that_is_accepted(exports):
    exports.create(format="html")
    size = exports.generate()["size"]
    for accepted, encoding in {
        "br, GZIP;q=0.5": "gzip",
        "*": "gzip",
        "identity": None,
        "gzip;q=0, *": None,
    }.items():
        answer = exports.call("GET", "/1/history/latest/output", accept_encoding=accepted)
        assert answer.headers.get("Content-Encoding") == encoding
        assert (len(answer.content), answer.num_bytes_downloaded) == (
            size,
            int(answer.headers["Content-Length"]),
        )
        assert (answer.num_bytes_downloaded < size) == bool(encoding)


def test_old_instances_are_pruned_but_failures_never_push_out_the_last_file(
    fleet, exports, monkeypatch, tmp_path
):
    exports.create()
    made = [exports.generate()["id"] for _ in range(KEPT + 2)]
    assert [one["id"] for one in exports.history()] == made[:1:-1]
    with monkeypatch.context() as broken:
        broken.setattr(tempfile, "tempdir", str(tmp_path / "gone"))
        failed = [exports.generate() for _ in range(KEPT + 1)]
    assert failed[-1]["status"] == "failed" and "temporary file" in failed[-1]["error"]
    assert [one["status"] for one in exports.history()] == ["failed"] * KEPT + ["done"]
    assert [exports.output(which).status_code for which in (failed[-1]["id"], "latest")] == [404, 200]
    assert len(fleet.rows(tables.pieces)) == 1


def test_a_file_of_many_pieces_survives_backup_and_copy(fleet, exports, postgres, tmp_path):
    fleet.send(checker(*(update(secrets.token_hex(100)) for _ in range(1500))))
    exports.create(format="json", notify=[MAIL], schedule="0 0 1 1 *")
    exports.generate()
    original = exports.output().content
    assert len(fleet.rows(tables.pieces)) > 2 and len(json.loads(original)["items"]) == 1500
    back_up(fleet.database, tmp_path / "backup.db")
    with (
        closing(open_database(str(tmp_path / "backup.db"))) as restored,
        closing(open_database(postgres.new_database())) as copied,
    ):
        copy_database(restored, copied)
        for database in restored, copied:
            other = Fleet(database)
            other.reader = fleet.reader
            assert other.ask(f"{EXPORTS}/1/history/latest/output").content == original
            assert other.rows(tables.exports) == fleet.rows(tables.exports)


def test_odd_text_anywhere_in_a_definition_is_refused_or_kept(fleet, exports):
    headers = {**bearer(exports.admin), "Content-Type": "application/json"}
    for odd in "\x00", "\ud800", "0 6 * * *\x1f":
        for fields in (
            *({name: odd} for name in ("name", "query", "schedule", odd)),
            *({"parameters": parameters} for parameters in ({odd: "a"}, {"tag": [odd]}, {"tag": [[odd]]})),
            {"notify": [HOOK + odd]},
        ):
            answer = fleet.client.post(EXPORTS, content=json.dumps(definition(**fields)), headers=headers)
            assert answer.status_code in (201, 422), fields
    assert fleet.ask(EXPORTS).status_code == 200
    plain = fleet.client.post(
        EXPORTS,
        content=json.dumps(definition()),
        headers=bearer(exports.admin) | {"Content-Type": "text/plain"},
    )
    assert "Content-Type" in plain.json()["message"]
