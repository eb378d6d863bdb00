"""The ways of parsing that save memory give what the plain ones give."""

import json
import re

import pytest
from fastapi import HTTPException
from hypothesis import given, settings
from hypothesis import strategies as st

from protocol import Report
from server_stub.fleet.reports import body_of
from server_stub.ingest.body import LARGE
from server_stub.ingest.parsing import parse_report
from server_stub.ingest.submission import Submission
from server_stub.problems import Invalid
from tests.lab.fleet import checker, report, update

PIECES = [rb"\\", rb"\ud83d", rb"\uDE00", rb"\u00e9", b"ud800", b"\xed\xa0\x80", "한😀".encode()]
INVENTORY = {"ecosystem": "deb", "packages": "curl\t1"}


@settings(derandomize=True, database=None, deadline=None)
@given(st.lists(st.sampled_from(PIECES), max_size=6).map(b"".join))
def test_only_lone_surrogates_are_replaced(text):
    body = json.dumps(report(checker(summary="TEXT"))).encode().replace(b"TEXT", text)
    expected = re.sub("[\ud800-\udfff]", "\ufffd", json.loads(body)["checkers"][0]["summary"])
    assert parse_report(body).checkers[0].summary == expected


def outcome(body):
    try:
        return body_of(parse_report(body))
    except (Invalid, HTTPException) as refusal:
        return repr(refusal), vars(refusal)


@pytest.mark.parametrize(
    "checkers",
    [
        [checker(update(new=""), update(url=5), ignored=[update(until="2030-01-01")], inventory=[INVENTORY])],
        [checker(ignored=[update(), {}], inventory=[INVENTORY, 7], update_command="x"), checker(error="")],
        [checker(), {**checker(), "updates": [update(), {"name": "a"}, update()]}, "text"],
        [{"name": "apt", "summary": "", "updates": None, "ignored": {}}],
        [],
    ],
)
def test_a_long_body_is_judged_as_a_short_one(checkers):
    body = json.dumps({**report(), "checkers": checkers}).encode()
    assert outcome(body + b" " * LARGE) == outcome(body)


def test_a_long_bodys_models_equal_plain_ones():
    sent = report(checker(*(update(f"lib{number}") for number in range(1000))))
    assert parse_report(json.dumps(sent).encode()).model_dump() == Report(**sent).model_dump()


@given(st.lists(st.text(), min_size=3, max_size=3))
def test_free_texts_are_stored_as_sent_whatever_their_characters(texts):
    sent = report({"name": "apt", **dict(zip(("summary", "error", "update_hint"), texts, strict=True))})
    submission = Submission(Report.model_validate(sent), None, None)
    assert submission.body == body_of(Report.model_validate(sent))
