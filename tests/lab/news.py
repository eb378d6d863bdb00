"""40 machines with long names on the day of a flaw: 15 have it, 3 are unknown, and 22 do not."""

from contextlib import contextmanager
from datetime import timedelta

from protocol import Report
from server_stub.clock import system_clock
from server_stub.findings.job import catch_up
from server_stub.fleet.tokens import create_token, hash_secret, token_with
from server_stub.ingest.storing import store_batch
from server_stub.ingest.submission import Submission
from tests.lab import feeds
from tests.lab.flaws import DEBIAN, apt, deb
from tests.lab.fleet import checker, report
from tests.lab.showcase import showcase

CVE, LATER, ADVISORY = "CVE-2023-44487", "CVE-2024-28182", "DSA-5523-1"
OLD, FIXED, NEWEST = "1.52.0-1", "1.52.0-1+deb12u1", "1.52.0-1+deb12u3"
SHARED = "sudo apt update; \\\nsudo apt install --only-upgrade --mark-auto libnghttp2-14 --no-remove"
OTHER = "sudo apt update; \\\nsudo apt upgrade"
TITLE = "The HTTP/2 protocol allows a denial of service, because a client can reset many streams quickly."


def name(number):
    return f"ip-10-0-12-{number:02}.eu-central-1.compute.internal"


def _apt(number):
    """0 to 11 wait for the fix, 12 holds it, 13 and 14 are not offered it, and 18 to 20 lack a later one."""
    ssl = "libssl3", f"3.0.{(2, 18, 9)[number % 3]}-1", "openssl"
    fix = {"source_package": "nghttp2", "type": "security", "priority": "high", "source": "bookworm-security"}
    if number in (15, 16):
        return checker()
    if number == 17:
        return checker(error="The mirror does not answer.")
    if number in (13, 14):
        return apt(installed=[ssl, ("libnghttp2-14", OLD, "nghttp2")])
    if number > 20:
        updates = [deb("tzdata", "2025a-0+deb12u1", "2025b-0+deb12u1")] * (number % 2)
        return apt(*updates, installed=[ssl, ("libnghttp2-14", NEWEST, "nghttp2")])
    update = deb("libnghttp2-14", OLD if number < 15 else FIXED, NEWEST, **fix)
    hint = None if number == 12 else SHARED if number < 12 else OTHER
    return apt(update | ({"phasing": "held"} if number == 12 else {}), installed=[ssl], update_hint=hint)


def fill(database, secret, now):
    """The first three have waited for ten days. Even numbers have the tag `web`, and odd ones `db`."""
    with database.write() as connection:
        token = token_with(connection, hash_secret(secret))
        for time, numbers in (now - timedelta(days=10), range(3)), (now, range(40)):
            for number in numbers:
                facts = {"hostname": name(number), "tags": ["db" if number % 2 else "web"], "system": DEBIAN}
                sent = Report.model_validate(report(_apt(number), timestamp=time, **facts))
                store_batch(connection, [Submission(sent, token, time)])
    records = (
        feeds.debian(CVE, "nghttp2", FIXED, severity="high") | {"summary": TITLE},
        feeds.debian(LATER, "nghttp2", NEWEST, severity="medium"),
        feeds.debian(CVE, "nghttp2", FIXED) | {"id": ADVISORY},
    )
    feeds.load(database, "debian", feeds.osv_zip(*records), now)
    feeds.load(database, "epss", feeds.epss({CVE: 0.944, LATER: 0.02}), now)
    feeds.load(database, "kev", feeds.kev(CVE, added="2023-10-10"), now)
    catch_up(database, lambda: now)


@contextmanager
def news_site(folder):
    with showcase(folder, empty=True) as site:
        with site.database.write() as connection:
            secret = create_token(connection, "servers", "report", system_clock() - timedelta(days=11))
        fill(site.database, secret, system_clock())
        yield site
