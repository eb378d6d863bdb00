"""The ways of parsing that save memory give what the plain ones give."""

import json
import re

from hypothesis import given, settings
from hypothesis import strategies as st

from protocol import Report
from server_stub.ingest.parsing import parse_report
from server_stub.ingest.submission import Submission
from tests.lab.fleet import checker, report

PIECES = [rb"\\", rb"\ud83d", rb"\uDE00", rb"\u00e9", b"ud800", b"\xed\xa0\x80", "한😀".encode()]
INVENTORY = {"ecosystem": "deb", "packages": "curl\t1"}


@settings(derandomize=True, database=None, deadline=None)
@given(st.lists(st.sampled_from(PIECES), max_size=6).map(b"".join))
def test_only_lone_surrogates_are_replaced(text):
    body = json.dumps(report(checker(summary="TEXT"))).encode().replace(b"TEXT", text)
    expected = re.sub("[\ud800-\udfff]", "\ufffd", json.loads(body)["checkers"][0]["summary"])
    assert parse_report(body).checkers[0].summary == expected


@given(st.lists(st.text(), min_size=3, max_size=3))
def test_free_texts_are_stored_as_sent_whatever_their_characters(texts):
    sent = report({"name": "apt", **dict(zip(("summary", "error", "update_hint"), texts, strict=True))})
    submission = Submission(Report.model_validate(sent), None, None)
    [stored] = json.loads(submission.body)["checkers"]
    assert [stored["summary"], stored.get("error", ""), stored["update_hint"]] == texts
