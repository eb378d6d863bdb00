import pytest

from agent.commands import settle, systemd

pytestmark = pytest.mark.system


def test_a_lock_that_never_goes_does_not_stop_the_reports(tmp_path, monkeypatch, caplog):
    (tmp_path / "db.lck").touch()
    monkeypatch.setattr(settle, "_PACMAN_AT_WORK", tmp_path / "db.lck")
    monkeypatch.setattr(settle, "_QUIET_SECONDS", 1.5)
    monkeypatch.setattr(settle, "_LONGEST_SECONDS", 2.5)
    monkeypatch.setattr(systemd, "show", lambda *_: "inactive")
    settle.wait_until_settled()
    assert "Reporting all the same" in caplog.text
