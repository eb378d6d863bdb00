"""Values that databases and formatters choke on get one answer on both databases, and break no later page."""

import json
import re

from server_stub.clock import system_clock
from tests.lab.fleet import bearer, checker, report, update

TEXTS = ["\x00", "a\x00b", "\ud800", "\udfff\ud800", "\U0010ffff\uffff", "İ" * 100, "%_\\'\"{{", "\r\n\x1b"]
TIMES = {
    "0001-01-01T00:00:00Z": 201,
    "1969-12-31T23:59:59.999999Z": 201,
    "9999-12-31T23:59:59.999999Z": 201,
    "0000-01-01T00:00:00Z": 422,
    "0001-01-01T00:00:00+00:01": 422,
    "9999-12-31T23:59:59-00:01": 422,
    "10000-01-01T00:00:00Z": 422,
    "2026-03-01T12:00:00+99:00": 422,
}
NUMBERS = {2**31 - 1: 201, 2**31: 422, 2**63: 422, 10**400: 422, -(2**63): 422, 1e308: 422}


def odd_reports():
    for text in TEXTS:
        listed = update(text, text, text, source=text, phasing=text, url=text, type="security")
        found = checker(listed, name=text, summary=text, error=text, update_hint=text)
        yield report(found, hostname=f"h{text}", tags=[text], os=text, agent_version=text), 201
    for number, (time, status) in enumerate(TIMES.items()):
        for found in checker(update(type="security")), checker(update("vim")):
            yield report(found, hostname=f"time-{number}", timestamp=time), status
    for number, (count, status) in enumerate(NUMBERS.items()):
        for twin in "ab":  # so that sums pass 32 bits
            yield report(hostname=f"count-{number}{twin}", total_updates=count), status
        yield report(checker(duration_ms=count), hostname=f"duration-{number}", unknown=count), 201


def sign_in(fleet, secret):
    csrf = re.search(r'name="csrf" value="(\w+)"', fleet.client.get("/login").text)[1]
    assert fleet.client.post("/login", data={"csrf": csrf, "token": secret}).status_code == 200


def later_pages(fleet, receipts):
    yield from ("/", "/updates", "/admin", "/reports", "/metrics", "/api/v1/machines", "/api/v1/updates")
    for machine in {receipt["machine_id"] for receipt in receipts}:
        yield from (
            f"/machines/{machine}",
            f"/api/v1/machines/{machine}",
            f"/api/v1/machines/{machine}/reports",
        )
    yield from (f"/api/v1/reports/{receipt['report_id']}" for receipt in receipts)
    for query in fleet.get("/api/v1/queries")["items"]:
        if not any(parameter["mandatory"] for parameter in query["parameters"]):
            yield from (
                f"/api/v1/queries/{query['key']}/run?format={form}" for form in ("json", "csv", "html")
            )


def test_odd_values_are_taken_or_refused_and_every_later_page_opens(fleet, command, tmp_path):
    fleet.now = system_clock()
    receipts = []
    for body, status in odd_reports():
        answer = fleet.post(json.dumps(body).encode(), headers={"Idempotency-Key": b"\xff%d" % len(receipts)})
        assert answer.status_code == status, body
        receipts += [answer.json()] * (status == 201)
    admin = fleet.token("admin", "admin")
    sign_in(fleet, admin)
    for path in later_pages(fleet, receipts):
        page = fleet.client.get(path, headers=bearer(admin))
        assert page.status_code == 200 and page.url.path != "/login", path
    for line in "status", "status --json", "machine list", f"backup {tmp_path}/backup.db", "prune":
        command(line)
