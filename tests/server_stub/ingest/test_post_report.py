import gzip
import json
from functools import reduce
from operator import getitem

from protocol import MAX_BODY_BYTES
from server_stub.store.tables import bodies, findings, machines, reports
from tests.lab.fleet import START, Fleet, checker, iso, report, update

UPDATE = "checkers.0.updates.0"
LENGTHS = {
    "hostname": 255,
    "checkers.0.name": 100,
    f"{UPDATE}.name": 255,
    f"{UPDATE}.current_version": 100,
    f"{UPDATE}.new_version": 100,
    f"{UPDATE}.source": 255,
    f"{UPDATE}.phasing": 100,
}
TEXTS = [*LENGTHS, "checkers.0.summary", "checkers.0.error", "checkers.0.update_hint", f"{UPDATE}.url", "os"]
REQUIRED = [
    *("hostname", "timestamp", "total_updates", "has_security", "checkers"),
    *("checkers.0.name", "checkers.0.summary"),
    *(f"{UPDATE}.{name}" for name in ("name", "current_version", "new_version", "type", "priority")),
]


def having(field, value):
    """A valid report, but for one field. `...` leaves it out."""
    body = report(checker(update()))
    *parents, last = (int(part) if part.isdigit() else part for part in field.split("."))
    holder = reduce(getitem, parents, body)
    holder[last] = value
    if value is ...:
        del holder[last]
    return json.dumps(body).encode()


def stored(fleet):
    return [row for table in (machines, reports, bodies, findings) for row in fleet.rows(table)]


def test_a_report_gets_the_contracts_answer_and_reads_back_as_sent(fleet):
    body = report(
        checker(update(source="Debian", phasing="held", url="https://example.com/1"), update_hint="apt up"),
        checker(name="npm", error="no registry", duration_ms=0),
        checker(name="docker"),
        tags=["prod"],
        os="Debian 12",
        agent_version="0.1.0",
    )
    answer = fleet.post(body)
    assert (answer.status_code, answer.json()) == (201, {"status": "ok", "report_id": 1, "machine_id": 1})
    assert fleet.get("/api/v1/reports/1") == {**body, "id": 1, "machine_id": 1, "received_at": iso(START)}


def test_values_at_each_limit_are_taken(fleet):
    for field, length in LENGTHS.items():
        assert fleet.post(having(field, "\N{PACKAGE}" * length)).status_code == 201, field
    assert fleet.post(having("total_updates", 2**31 - 1)).status_code == 201


def test_one_step_past_each_limit_names_the_field_and_stores_nothing(fleet):
    faults = [
        *((field, "x" * (length + 1)) for field, length in LENGTHS.items()),
        *((field, absent) for field in REQUIRED for absent in (..., None)),
        *(("total_updates", count) for count in (-1, 2**31, 10**40, 1.5, "3", True)),
        *(("timestamp", time) for time in ("soon", 1772000000, "0001-01-01T00:00:00+14:00")),
        ("hostname", ""),
        ("has_security", "yes"),
        ("checkers", []),
        (f"{UPDATE}.type", "bugfix"),
        (f"{UPDATE}.priority", "urgent"),
    ]
    for field, value in faults:
        answer = fleet.post(having(field, value))
        assert (answer.status_code, list(answer.json()["errors"])) == (422, [field]), (field, value)
        assert answer.json()["message"].startswith(field)
    assert stored(fleet) == []


def test_another_agents_report_is_taken(fleet):
    entry = checker(update(current="", source=None, colour="red"), error=None, update_command="apt upgrade")
    bare = {"name": "npm", "summary": "", "updates": None}
    fleet.send(entry, bare, timestamp="2026-02-25T10:15:00", os={"id": "debian"}, uptime=5)
    kept = fleet.get("/api/v1/reports/1")
    assert kept["timestamp"] == "2026-02-25T10:15:00Z"
    assert kept["checkers"][0]["update_hint"] == "apt upgrade"
    assert not {"os", "uptime"} & set(kept)


def test_text_that_a_database_cannot_hold_is_taken_and_read_again(fleet):
    for text, kept in ("a\x00b", "a\x00b"), ("a\ud800b", "a\ufffdb"):
        for field in TEXTS:
            receipt = fleet.post(having(field, text)).json()
            machine = fleet.get(f"/api/v1/machines/{receipt['machine_id']}")
            assert json.dumps(kept) in json.dumps(machine["report"]), field
    assert fleet.post(having("tags", ["a\x00", "a\x00"])).status_code == 201
    assert [machine["tags"] for machine in fleet.machines("tag=a%00")] == [["a␀"]]
    assert [machine["hostname"] for machine in fleet.machines("q=%00")] == ["a␀b"]


def test_extreme_dates_are_kept(fleet):
    for time in "0001-01-01T00:00:00Z", "9999-12-31T23:59:59.999999Z":
        fleet.send(checker(update()), timestamp=time)
        assert fleet.get("/api/v1/machines/1/reports")["items"][0]["timestamp"] == time


def test_an_integer_of_endless_digits_names_its_field(fleet):
    answer = fleet.post(having("total_updates", 777).replace(b"777", b"7" * 10_000))
    assert (answer.status_code, list(answer.json()["errors"])) == (422, ["total_updates"])


def test_what_is_not_a_json_object_is_refused(fleet):
    for body in b"", b"{", b"hostname=web", b'{"a": NaN}', b'{"a": "\xff"}':
        answer = fleet.post(body)
        assert (answer.status_code, list(answer.json())) == (400, ["message"]), body
    for body in b"[]", b"null", b"[" * 100_000:
        answer = fleet.post(body)
        assert (answer.status_code, list(answer.json())) == (422, ["message"]), body[:9]


def test_a_file_saved_on_windows_is_the_same_report(fleet):
    text = json.dumps(report(hostname="büro"), indent=2, ensure_ascii=False).replace("\n", "\r\n")
    for encoding in "utf-8", "utf-8-sig", "utf-16":
        assert fleet.post(text.encode(encoding)).status_code == 201
    assert len(fleet.rows(bodies)) == 1


def test_a_body_may_be_8_mib_however_it_is_sent(fleet):
    largest = json.dumps(report()).encode().ljust(MAX_BODY_BYTES)
    for body, status in (largest + b" ", 413), (largest, 201):
        assert stored(fleet) == []
        assert fleet.post(body).status_code == status
        assert fleet.post(iter([body])).status_code == status
        assert fleet.post(gzip.compress(body), headers={"Content-Encoding": "gzip"}).status_code == status


def test_a_broken_or_unknown_encoding_is_refused(fleet):
    packed = gzip.compress(json.dumps(report()).encode())
    for body, encoding, status in (packed[:-4], "gzip", 400), (b"{}", "gzip", 400), (packed, "br", 415):
        assert fleet.post(body, headers={"Content-Encoding": encoding}).status_code == status


def test_a_repeated_key_gets_the_same_answer_and_stores_nothing(fleet):
    first = fleet.post(report(checker(update())), key="one")
    fleet.post(report(), key="two")
    before = stored(fleet)
    fleet.wait(hours=1)
    again = fleet.post(report(checker(update()), hostname="WEB-01"), key="one")
    assert (again.status_code, again.json()) == (201, first.json())
    assert stored(fleet) == before


def test_a_key_counts_only_for_its_machine_and_only_once_stored(fleet):
    assert fleet.post(report(total_updates=-1), key="one").status_code == 422
    for number, hostname in enumerate("ab", 1):
        assert fleet.post(report(hostname=hostname), key="one").json()["report_id"] == number


def test_a_machine_is_slowed_after_its_burst_while_others_report(database, monkeypatch):
    monkeypatch.setattr("server_stub.ingest.ratelimit.BURST", 3)
    with Fleet(database, rate_limit=6) as fleet:
        answers = [fleet.post(report()) for _ in range(4)]
        assert [answer.status_code for answer in answers] == [201, 201, 201, 429]
        assert answers[-1].headers["Retry-After"] == "10"
        assert len(fleet.rows(reports)) == 3
        fleet.send(hostname="other")
        fleet.wait(seconds=10)
        fleet.send()


def test_faults_in_a_long_list_keep_their_places(fleet):
    updates = [update(f"package-{number}") for number in range(500)]
    fleet.send(*[checker(name=f"c{number}") for number in range(120)], checker(*updates))
    assert [row.name for row in fleet.rows(findings)] == [each["name"] for each in updates]
    updates[321]["type"] = updates[322]["name"] = None
    errors = fleet.post(report(*[checker()] * 120, checker(*updates))).json()["errors"]
    assert list(errors) == ["checkers.120.updates.321.type", "checkers.120.updates.322.name"]


def test_brackets_count_against_the_limit_only_outside_text(fleet):
    assert fleet.post(having("checkers.0.summary", '\\"[{,' * 200_000 + "\\")).status_code == 201
    for encoding in "utf-8", "utf-16":
        answer = fleet.post(json.dumps(report(summary='"\\', junk=[[]] * 110_000)).encode(encoding))
        assert answer.status_code == 422 and "at most 110,000 objects" in answer.text


def test_large_bodies_wait_for_room_in_flight(fleet, monkeypatch):
    monkeypatch.setattr("server_stub.ingest.body._MOST_IN_FLIGHT", 200_000)
    usual = json.dumps(report()).encode()
    answers = [fleet.post(usual.ljust(size)) for size in (300_000, 150_000, 150_000)]
    assert [answer.status_code for answer in answers] == [503, 201, 201]
    assert answers[0].headers["Retry-After"] == "5"


def test_without_a_temporary_folder_only_large_reports_are_put_off(fleet, monkeypatch, tmp_path, caplog):
    monkeypatch.setattr("tempfile.tempdir", str(tmp_path / "gone"))
    assert fleet.post(json.dumps(report()).encode().ljust(100_000)).status_code == 503
    assert "set TMPDIR" in caplog.text
    fleet.send()
