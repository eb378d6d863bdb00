import subprocess

from prometheus_client.parser import text_string_to_metric_families

from tests.lab.fleet import checker, update
from tests.lab.hostile import ACTED_ON, hostile_report
from tests.lab.tools import need


def metrics(fleet):
    families = text_string_to_metric_families(fleet.ask("/metrics").text)
    return {
        family.name.removeprefix("update_receiver_"): {
            next(iter(sample.labels.values())): sample.value for sample in family.samples
        }
        for family in families
    }


def test_machines_by_status_and_each_machines_counts(fleet):
    assert set(metrics(fleet)["machines"].values()) == {0}
    fleet.send(hostname="old")
    then, now = fleet.now.timestamp(), fleet.wait(hours=25).timestamp()
    fleet.send(checker(update(type="security"), update("vim")), hostname="web")
    fleet.send(checker(error="no mirror"), hostname="blind")
    assert metrics(fleet) == {
        "machines": {
            "security": 1,
            "stale": 1,
            "updates": 0,
            "check_failed": 1,
            "cloned": 0,
            "exploited": 0,
            "ok": 0,
        },
        "machine_pending_updates": {"web": 2, "old": 0, "blind": 0},
        "machine_security_updates": {"web": 1, "old": 0, "blind": 0},
        "machine_check_failed": {"web": 0, "old": 0, "blind": 1},
        "machine_cloned": {"web": 0, "old": 0, "blind": 0},
        "machine_exploited": {"web": 0, "old": 0, "blind": 0},
        "machine_overdue": {"web": 0, "old": 0, "blind": 0},
        "machine_updater_broken": {"web": 0, "old": 0, "blind": 0},
        "machine_last_report_timestamp_seconds": {"web": now, "old": then, "blind": now},
    }


def test_hostile_hostnames_stay_one_label_each(fleet):
    fleet.post(hostile_report())
    for hostname in "a\nb", "a\\nb", 'a"} 1\nforged{x="':
        fleet.send(hostname=hostname)
    assert len(metrics(fleet)) == 9
    assert len(metrics(fleet)["machine_pending_updates"]) == 4
    text = fleet.ask("/metrics").text
    assert not set(ACTED_ON) & set(text)
    checked = subprocess.run(
        [need("promtool"), "check", "metrics"], input=text, capture_output=True, text=True
    )
    assert checked.returncode == 0, checked.stderr
