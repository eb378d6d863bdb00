from datetime import timedelta

import pytest

from protocol import status_of


@pytest.mark.parametrize(
    ("has_security", "total", "status"),
    [(True, 3, "security"), (True, 0, "security"), (False, 1, "updates"), (False, 0, "ok")],
)
def test_a_status_holds_for_25_hours(has_security, total, status):
    facts = {"has_security": has_security, "total_updates": total}
    assert status_of(**facts, age=timedelta(hours=25, seconds=-1)) == status
    assert status_of(**facts, age=timedelta(hours=25)) == "stale"
    assert status_of(**facts, age=timedelta(hours=25), stale_after=timedelta(days=2)) == status
