from datetime import datetime, timezone

import pytest
from pydantic import ValidationError

from protocol import CheckerResult, Receipt, Report, Update

CHECKER = {"name": "apt", "summary": "up to date"}


def report(**fields):
    required = {"hostname": "web-01", "timestamp": "2026-02-25T10:15:00Z", "checkers": [CHECKER]}
    return Report.model_validate({**required, "total_updates": 0, "has_security": False, **fields})


@pytest.mark.parametrize(
    "spelled",
    [
        "2026-02-25T10:15:00Z",
        "2026-02-25T10:15:00",
        "2026-02-25 10:15",
        "2026-02-25T11:15:00+01:00",
        "2026-02-25T05:15:00-0500",
        "2026-02-25T10:15:00.000000001Z",
        "20260225T101500Z",
    ],
)
def test_timestamps_come_out_in_utc(spelled):
    time = report(timestamp=spelled).timestamp
    assert (time, time.tzinfo) == (datetime(2026, 2, 25, 10, 15, tzinfo=timezone.utc), timezone.utc)


@pytest.mark.parametrize("spelled", [1772014500, "1772014500", "2026-02-30T00:00Z", "9999-12-31T23:00-05:00"])
def test_what_is_no_iso_time_is_refused(spelled):
    with pytest.raises(ValidationError, match="timestamp"):
        report(timestamp=spelled)


def test_a_blank_hostname_is_refused():
    with pytest.raises(ValidationError, match="blank"):
        report(hostname=" ")


def test_an_extension_of_another_shape_is_dropped():
    assert report(tags="prod", os={"id": "debian"}, agent_version=2) == report()


def test_update_command_stands_in_for_the_hint():
    assert CheckerResult(**CHECKER, update_command="a").update_hint == "a"
    assert CheckerResult(**CHECKER, update_command="a", update_hint="b").update_hint == "b"


@pytest.mark.parametrize(("error", "failed"), [(None, False), ("", False), ("no lists", True)])
def test_check_failed(error, failed):
    assert report(checkers=[CHECKER, {**CHECKER, "error": error}]).check_failed is failed


def test_security_and_critical_updates_sort_first():
    kinds = [("core", "critical"), ("security", "low"), ("regular", "high"), ("regular", "low")]
    updates = [Update(name="a", current_version="", new_version="1", type=t, priority=p) for t, p in kinds]
    assert sorted(updates[1::2] + updates[::2], key=lambda update: update.urgency) == updates
    assert [update.is_security for update in updates] == [True, True, False, False]


def test_only_the_contracts_answer_is_a_receipt():
    with pytest.raises(ValidationError):
        Receipt.model_validate({"status": "ok"})


def test_a_long_list_keeps_which_fields_each_update_was_given():
    plain = {"name": "a", "current_version": "1", "new_version": "2", "type": "regular", "priority": "low"}
    listed = [plain, plain, {**plain, "source": "stable"}] * 40
    [result] = report(checkers=[{**CHECKER, "updates": listed}]).checkers
    assert [update.model_dump(exclude_unset=True) for update in result.updates] == listed
