import json

import pytest

from tests.lab.fleet import checker, report, update
from tests.lab.load import exchange, head, peak_megabytes
from tests.lab.receiver import ReceiverProcess


@pytest.mark.system
def test_changing_reports_of_20000_updates_add_under_75_megabytes(tmp_path):
    with ReceiverProcess(tmp_path) as receiver:
        secret, idle = receiver.token(), peak_megabytes(receiver.process.pid)
        for first in range(3):
            listed = (update(f"lib{number}", source="stable") for number in range(first, first + 20_000))
            body = json.dumps(report(checker(*listed))).encode()
            assert exchange(receiver.port, head(secret, len(body)) + body)[0] == 201
            assert receiver.get("/api/v1/updates")["page"]["total"] == 20_000
        assert peak_megabytes(receiver.process.pid) - idle < 75
