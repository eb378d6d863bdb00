"""The table of dates, and the script that renews it from a stand-in for endoflife.date."""

import json
import runpy
from datetime import date
from pathlib import Path

import pytest

from checkers import CheckError
from checkers.runtimes import dates
from checkers.runtimes.products import PRODUCTS
from tests.lab.web import Reply, WebServer

renew = runpy.run_path(str(Path(__file__).parents[3] / "scripts/renew_runtime_dates.py"))["renew"]
RELEASES = [{"name": "2.1", "eolFrom": None}, {"name": "2.0", "eolFrom": "2030-01-02", "isEol": True}]
ANSWER = {"generated_at": "2026-05-06T07:08:09+00:00", "result": {"releases": RELEASES}}


@pytest.fixture(autouse=True)
def no_proxy(monkeypatch):
    monkeypatch.setenv("no_proxy", "127.0.0.1")


def test_every_product_has_dates_and_they_come_with_their_licence():
    table = dates.load()
    assert table.keys() == {product.id for product in PRODUCTS}
    assert all(max(known.ends.values()) > known.as_of for known in table.values())
    assert "dates.LICENSE" in json.loads(dates.TABLE.read_text())["notice"]
    assert "endoflife.date contributors" in dates.TABLE.with_suffix(".LICENSE").read_text()


def test_a_version_finds_its_own_release_only():
    table = dates.load()
    assert table["postgresql"].end_of("9.6.24") == date(2021, 11, 11)
    assert table["postgresql"].end_of("10.1") == date(2022, 11, 10)
    assert table["python"].end_of("3.10.1") != table["python"].end_of("3.1.1")
    assert table["php"].end_of("7") is table["mysql"].end_of("8.99.0") is None


def test_the_script_follows_a_renamed_product_and_writes_what_the_checker_reads(tmp_path, monkeypatch):
    moved = Reply(301, headers={"Location": "/products/new"})
    monkeypatch.setattr(dates, "TABLE", tmp_path / "dates.json")
    with WebServer(lambda asked: moved if asked.path == "/products/php" else Reply(200, ANSWER)) as api:
        renew(api.url, dates.TABLE)
    assert dates.load() == {each.id: (date(2026, 5, 6), {"2.0": date(2030, 1, 2)}) for each in PRODUCTS}


@pytest.mark.parametrize(
    "reply", [Reply(404, "<html>"), Reply(200, "<html>"), Reply(200, ANSWER | {"result": {"releases": []}})]
)
def test_one_bad_answer_leaves_the_table_alone(tmp_path, reply):
    with (
        WebServer(lambda asked: reply if asked.path == "/products/mysql" else Reply(200, ANSWER)) as api,
        pytest.raises(CheckError, match=r"127\.0\.0\.1"),
    ):
        renew(api.url, tmp_path / "dates.json")
    assert not (tmp_path / "dates.json").exists()
