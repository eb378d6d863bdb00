"""What one token may make the receiver keep."""

from datetime import timedelta

from protocol import Report
from server_stub.fleet.machines import delete_machine, release_machine
from server_stub.fleet.tokens import hash_secret, token_with
from server_stub.ingest.limits import OverLimit, TokenLimits
from server_stub.ingest.storing import store_batch
from server_stub.ingest.submission import Submission
from server_stub.store.tables import bodies, findings, machines, reports
from server_stub.upkeep.prune import prune
from tests.lab.fleet import Fleet, checker, report, update
from tests.lab.pages import Visitor
from tests.lab.runs import Host


def refusal(answer):
    assert (answer.status_code, answer.headers["Retry-After"]) == (429, "3600")
    return answer.json()["message"]


def test_a_token_has_only_so_many_machines(database):
    with Fleet(database, limits=TokenLimits(machines=2)) as fleet:
        first = fleet.send(hostname="a")["machine_id"]
        fleet.send(hostname="b")
        message = refusal(fleet.post(report(hostname="c")))
        assert "2 machines" in message and "--token-machines" in message
        assert [one["hostname"] for one in fleet.machines()] == ["a", "b"]
        fleet.send(hostname="A")
        others = fleet.post(report(hostname="c"), fleet.token("other")).json()["machine_id"]
        fleet.change(release_machine, others)
        refusal(fleet.post(report(hostname="c")))
        fleet.change(delete_machine, first)
        fleet.send(hostname="c")


def test_new_machines_that_share_a_commit_count_once_each(fleet):
    def store(connection, *hostnames):
        token = token_with(connection, hash_secret(fleet.agent))
        batch = [Submission(Report(**report(hostname=name)), token, fleet.now) for name in hostnames]
        return [isinstance(one, OverLimit) for one in store_batch(connection, batch, 0, TokenLimits(3))]

    assert fleet.change(store, "a") == [False]
    assert fleet.change(store, "a", "b", "c", "d", "e") == [False, False, False, True, True]
    assert [one["hostname"] for one in fleet.machines()] == ["a", "b", "c"]


def test_a_token_stores_only_so_much(database):
    def long(number):
        return report(checker(*(update(f"{number}-{n}", url="x" * 2000) for n in range(300))))

    with Fleet(database, limits=TokenLimits(megabytes=1)) as fleet:
        assert [fleet.post(long(number)).status_code for number in range(3)] == [201, 201, 429]
        message = refusal(fleet.post(b"not read"))
        assert "1 MB" in message and "--token-megabytes" in message
        assert fleet.post(report(hostname="other"), fleet.token("other")).status_code == 201
        prune(database, fleet.wait(days=100))
        fleet.send()


def test_the_stored_bytes_equal_a_recount(fleet):
    def check():
        recount = sum(row.size for row in fleet.rows(reports))
        assert recount > sum(len(row.compressed) for row in fleet.rows(bodies))
        assert fleet.rows(machines)[0].stored_bytes == recount

    fleet.send(checker(update("größe"), update("a"), duration_ms=5))
    fleet.send(
        checker(update("größe", new="2", url="https://example.org"), ignored=[update("a", reason="no")])
    )
    hosts = [Host(fleet, update("b")), Host(fleet), Host(fleet, update("b"), update("c"))]
    for host in hosts * 2 + hosts[:1] * 8:
        host.run()
        check()
    assert prune(fleet.database, fleet.now + timedelta(days=100))
    check()


def test_failed_checks_cannot_pile_up_open_rows(fleet, monkeypatch):
    monkeypatch.setattr("server_stub.ingest.comparison.MOST_OPEN", 3)
    for name in "abcde":
        fleet.send(checker(update(name), error="partial"))
    assert [row.name for row in fleet.rows(findings)] == ["c", "d", "e"]


def test_tags_that_come_and_go_filter(fleet):
    visitor = Visitor(fleet, fleet.reader)
    for hostname, tags in ("a", "xy"), ("b", "yz"), ("a", ""), ("c", "z"), ("d", "x"):
        fleet.send(hostname=hostname, tags=list(tags))
        visitor.html("/")
    found = [visitor.names(f"/?{query}") for query in ("tag=z", "tag=x", "tag=x&tag=z", "tag=none")]
    assert found == [["b", "c"], ["d"], ["b", "c", "d"], []]


def test_however_many_versions_change_none_counts_as_a_patch(fleet):
    for names, new in ("abcdef", "1"), ("gfedba", "2"):
        fleet.send(checker(*(update(name, new=new) for name in names)))
    rows = [row.name + row.new_version + "x" * bool(row.resolved_at) for row in fleet.rows(findings)]
    assert rows == ["a2", "b2", "c1x", "d2", "e2", "f2", "g2"]
