"""Against recorded answers of dnf 5.4.6. Where `dnf` is dnf5, the other dnf tests run the real one."""

import pytest

from checkers import CheckError, Output
from checkers.dnf import Dnf
from tests.lab import dnf5
from tests.lab.checking import make_checker
from tests.lab.systems import rows


@pytest.fixture(scope="module")
def root(system_test, tmp_path_factory):
    return dnf5.recorded_root(tmp_path_factory.mktemp("rpms"))


@pytest.mark.parametrize("json_listings", [True, False], ids=["json", "tables"])
def test_recorded_answers(json_listings, root, monkeypatch, tmp_path):
    dnf5.replay(monkeypatch, tmp_path, json_listings=json_listings)
    result = make_checker(Dnf, tmp_path / "cache", root=root.path).check()
    assert rows(result) == {
        "epoch": ("2.0-1", "1:1.0-1", "regular", "normal", None),
        "fixed-before": ("2-1", "3-1", "regular", "normal", None),
        "glibc": ("2.34-1", "2.34-2", "security", "critical", None),
        "glibc.i686": ("2.34-1", "2.34-2", "security", "critical", None),
        "hidden-fix": ("7-1", "7.2-1", "security", "high", "held"),
        "python3.11": ("3.11.2-1.el9", "3.11.10-1.el9", "regular", "normal", None),
        "successor": ("1-1", "2-1", "regular", "normal", "replaces retired"),
        "vendor-tool": ("1-1", "2-1", "regular", "normal", None),
        "webserver": ("1.9-1", "1.10-1", "security", "critical", "held"),
    }
    advisories = {update.name: update.advisories for update in result.updates}
    assert (advisories["glibc"], advisories["webserver"]) == (["CVE-2026-0001", "RLSA-2026:1"], ["LAB-4"])
    assert result.notes == ["security unknown for 1 update from vendor"]
    assert [error.partition(":")[0] for error in result.errors] == ["Repository dead was skipped"]


@pytest.mark.parametrize("answer", [Output(1, "", "boom"), Output(0, "A banner", ""), Output(0, "", "")])
def test_an_answer_of_another_shape_is_an_error(answer, root, monkeypatch, tmp_path):
    dnf5.replay(monkeypatch, tmp_path)
    monkeypatch.setattr("checkers.dnf.dnf5.run", lambda *_, **__: answer)
    with pytest.raises(CheckError):
        make_checker(Dnf, tmp_path / "cache", root=root.path).check()


@pytest.mark.parametrize("offered", ["", "glibc\n"])
def test_fixes_that_no_listing_shows_count_and_the_base_must_be_offered(offered, root, monkeypatch, tmp_path):
    instead = {
        "repo list": '[{"id": "updates"}, {"id": "vendor"}]',
        "check-upgrade": "",
        "--available": offered,
    }
    dnf5.replay(monkeypatch, tmp_path, instead=instead)
    result = make_checker(Dnf, tmp_path / "cache", root=root.path).check()
    assert rows(result)["webserver"] == ("1.9-1", "1.10-1", "security", "critical", "held")
    assert [error[:20] for error in result.errors] == ([] if offered else ["No repository offers"])
