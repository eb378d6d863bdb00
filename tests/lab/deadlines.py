"""Machines with a few security fixes, and the exceptions that set those aside."""

from datetime import datetime, timedelta

from tests.lab.flaws import DEBIAN, apt, deb, inventory, rows
from tests.lab.fleet import START, bearer, checker, iso, update

EXPLOITED, LESSER, SSL = "CVE-2023-44487", "CVE-2024-28182", "CVE-2026-1000"
PACKAGES = "nghttp2", "openssl", "tzdata"


def fix(package, current="1-1", new="2-1", **fields):
    return deb(f"lib{package}", current, new, package, **{"type": "security", "priority": "high", **fields})


def send(fleet, *updates, hostname="web-01", tags=(), also=(), installed=(), **fields):
    """Each of `PACKAGES` that has no update is patched. `also` are further checkers."""
    named = {one["name"] for one in (*updates, *fields.get("ignored", ()))} | {one[0] for one in installed}
    patched = [(f"lib{name}", "2-1", name) for name in PACKAGES if f"lib{name}" not in named]
    found = apt(*updates, installed=[*patched, *installed], **fields)
    fleet.send(found, *also, hostname=hostname, system=DEBIAN, tags=list(tags))


def restart(*, known):
    """With `known`, the agent could tell which version the service still runs."""
    due = update("nginx.service", "old libssl.so", "libopenssl 2-1", type="security", phasing="needs restart")
    running = inventory("deb", ("libopenssl", "1-1", "openssl", "", "running"), sources=["nginx.service"])
    return checker(due, name="restart", inventory=[running] * known)


def day(time):
    """Of the fleet's clock."""
    return time and (datetime.fromisoformat(time.replace("Z", "+00:00")) - START) / timedelta(days=1)


def deadlines(fleet, **filters):
    """By package, the days on which its clock started and on which it is due."""
    found = rows(fleet, "overdue", "package urgent_since due_at", within_days=100, **filters)
    return {package: (day(since), day(due)) for package, since, due in found}


def as_admin(fleet):
    if not hasattr(fleet, "admin"):
        fleet.admin = fleet.token("ops", "admin")
    return bearer(fleet.admin)


def set_aside(fleet, days=10, **fields):
    body = {"reason": "The shop needs it.", "until": iso(fleet.now + timedelta(days=days)), **fields}
    answer = fleet.client.post("/api/v1/exceptions", json=body, headers=as_admin(fleet))
    assert answer.status_code == 201, answer.text
    return answer.json()
