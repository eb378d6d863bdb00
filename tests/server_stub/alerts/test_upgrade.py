"""What the released receiver has told is not told again, and its end still is."""

import json
from contextlib import closing
from datetime import datetime

from server_stub.store.schema import open_database
from tests.lab.alerts import Inbox
from tests.lab.fleet import Fleet, checker, update
from tests.server_stub.store.test_released_database import FORMATS, restore


def test_the_upgrade_sends_no_alert_again(db, monkeypatch):
    def both_report(*checkers):
        fleet.send(*checkers)
        fleet.send(hostname="db-01")

    expected = json.loads((FORMATS[0] / "expected.json").read_text())
    restore(FORMATS[0], db)
    fix = checker(update("libssl3", "3.0.2-1", "3.0.2-2", type="security", source_package="openssl"))
    with closing(open_database(db, create=True)) as database:
        fleet = Fleet(database)
        fleet.now, fleet.agent = datetime.fromisoformat(expected["now"]), expected["secrets"]["agent"]
        with fleet.client:
            inbox = Inbox(fleet, monkeypatch)
            assert inbox.titles() == ["New security updates on web-01; A check fails on web-01"]  # was unsent
            inbox.listen(48, lambda: both_report(fix, checker(name="npm", error="No registry.")))
            assert inbox.read() == []
            inbox.listen(36, both_report)
            assert inbox.titles() == ["Resolved: openssl 3.0.2-2", "A check works again on web-01"]
