"""A real receiver with a made-up fleet: a month of history, and machines in every state."""

import random
from contextlib import closing, contextmanager
from datetime import timedelta
from pathlib import Path

from protocol import Report
from server_stub.clock import system_clock
from server_stub.findings.job import catch_up
from server_stub.fleet.sessions import sign_in_link
from server_stub.fleet.tokens import create_token, hash_secret, token_with
from server_stub.ingest.storing import store_batch
from server_stub.ingest.submission import Submission
from server_stub.store.schema import open_database
from tests.lab import feeds
from tests.lab.flaws import DEBIAN, apt, deb
from tests.lab.fleet import checker, report, update
from tests.lab.receiver import ReceiverProcess

SECURITY = {"type": "security", "priority": "high", "source": "bookworm-security"}
# How many days ago each came out.
RELEASES = [
    (33, deb("curl", "7.88.1-10+deb12u7", "7.88.1-10+deb12u8", source="bookworm")),
    (26, deb("sudo", "1.9.13p3-1+deb12u1", "1.9.13p3-1+deb12u2", **{**SECURITY, "priority": "critical"})),
    (19, deb("tzdata", "2025a-0+deb12u1", "2025b-0+deb12u1", source="bookworm-updates")),
    (19, deb("bash", "5.2.15-2+b7", "5.2.15-2+b8", source="bookworm")),
    (13, deb("libxml2", "2.9.14+dfsg-1.3", "2.9.14+dfsg-1.3+deb12u1", **SECURITY)),
    (7, deb("nginx", "1.22.1-9", "1.22.1-9+deb12u1", source="bookworm", phasing="held")),
    (
        4,
        deb(
            "libssl3",
            "3.0.15-1~deb12u1",
            "3.0.16-1~deb12u1",
            "openssl",
            **{**SECURITY, "priority": "critical"},
        ),
    ),
    (4, deb("openssl", "3.0.15-1~deb12u1", "3.0.16-1~deb12u1", **{**SECURITY, "priority": "critical"})),
    (2, deb("base-files", "12.4+deb12u9", "12.4+deb12u10", source="bookworm")),
]
# Made up, like their scores: the id, the package, the severity and the EPSS score.
FLAWS = [
    ("CVE-2026-90101", "libxml2", "high", 0.62),
    ("CVE-2026-90102", "libxml2", "medium", 0.004),
    ("CVE-2026-90201", "openssl", "critical", 0.183),
    ("CVE-2026-90202", "openssl", "medium", 0.002),
    ("CVE-2026-90203", "openssl", "low", None),
    ("CVE-2026-90301", "nginx", "medium", 0.007),
]
IMAGE = update("cache", "7.4.1", "7.4.2", type="image", source="redis:7")
NO_SOCKET = "Cannot open /var/run/docker.sock: permission denied. Run as root, or join the docker group."
ROLES = {"web": 9, "api": 6, "db": 4, "worker": 8, "build": 3, "mail": 2}
SLOW_TO_PATCH = {"web-03": 9, "db-02": 16, "api-05": 6}
SILENT_FOR = {"build-03": 3, "worker-07": 11}
FAILING_FOR = {"worker-02": 5}


def _report(hostname, role, days_ago, time):
    pace = SLOW_TO_PATCH.get(hostname) or random.Random(hostname).choice([1, 1, 2, 2, 3, 4])
    pending = [one for age, one in RELEASES if days_ago <= age < days_ago + pace]
    summary = f"{len(pending)} to install; lists refreshed just now"
    hint = "sudo apt update && sudo apt upgrade" if pending else None
    checkers = [apt(*pending, summary=summary, update_hint=hint)]
    if days_ago < FAILING_FOR.get(hostname, 0):
        checkers.append(checker(name="docker", summary="not checked", error=NO_SOCKET))
    elif role in ("worker", "api"):
        images = [IMAGE] if days_ago < pace - 2 else []
        checkers.append(checker(*images, name="docker", summary="6 containers checked"))
    tags = ["staging" if hostname.endswith(("4", "8")) else "prod", role]
    facts = {"tags": tags, "system": DEBIAN, "os": "Debian GNU/Linux 12 (bookworm)", "agent_version": "1.0.0"}
    return Report.model_validate(
        report(*checkers, hostname=f"{hostname}.example.com", timestamp=time, **facts)
    )


def _fill(connection, now):
    secret = create_token(connection, "servers", "report", now - timedelta(days=40))
    token = token_with(connection, hash_secret(secret))
    fleet = [(f"{role}-{number:02}", role) for role, size in ROLES.items() for number in range(1, size + 1)]
    for days_ago in range(31, -1, -1):
        batch = []
        for place, (hostname, role) in enumerate(fleet):
            time = now - timedelta(days=days_ago, minutes=2 + place * 37 % 55)
            if days_ago >= SILENT_FOR.get(hostname, 0):
                batch.append(Submission(_report(hostname, role, days_ago, time), token, time))
        store_batch(connection, batch)


def _load_feeds(database):
    fixed = {one["name"]: one["new_version"] for _, one in RELEASES}
    records = (feeds.debian(cve, name, fixed[name], severity=severity) for cve, name, severity, _ in FLAWS)
    feeds.load(database, "debian", feeds.osv_zip(*records))
    feeds.load(database, "epss", feeds.epss({cve: score for cve, *_, score in FLAWS if score}))
    feeds.load(database, "kev", feeds.kev(FLAWS[0][0]))
    catch_up(database, system_clock)


class Site:
    def __init__(self, receiver, database):
        self.receiver, self.url, self.database = receiver, receiver.url, database
        self.admin = self.token("ops", "admin")

    def token(self, name, scope):
        with self.database.write() as connection:
            return create_token(connection, name, scope, system_clock())

    def sign_in_link(self):
        with self.database.write() as connection:
            return sign_in_link(connection, self.url, self.admin, system_clock())


@contextmanager
def showcase(folder, db=None, *, empty=False):
    db = db or str(Path(folder) / "receiver.db")
    with closing(open_database(db, create=True)) as database, ReceiverProcess(folder, db=db) as receiver:
        site = Site(receiver, database)
        if not empty:
            with database.write() as connection:
                _fill(connection, system_clock())
            _load_feeds(database)
        yield site
