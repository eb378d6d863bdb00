from datetime import timedelta

import pytest
from hypothesis import given
from hypothesis import strategies as st

from protocol.duration import format_duration, parse_duration
from protocol.text import printable, redact


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("get https://me:p@ss@host/a@b failed", "get https://***@host/a@b failed"),
        ("https://host/x?page=2&access_token=abc def", "https://host/x?page=2&access_token=*** def"),
        ("https://token@host ssh://me:secret@host", "https://***@host ssh://***@host"),
        ("git pull ssh://git@host:22/app.git", "git pull ssh://git@host:22/app.git"),
        ("https://host/@scope/name, me@host", "https://host/@scope/name, me@host"),
    ],
)
def test_redact(text, expected):
    assert redact(text) == expected


@given(st.text(st.characters(categories=["Cc", "Cs", "Zl", "Zp", "Ll"])))
def test_printable_leaves_nothing_for_a_terminal_to_act_on(text):
    assert printable(text).isprintable()
    assert printable(printable(text)) == printable(text)


@pytest.mark.parametrize(
    ("text", "seconds"), [("0s", 0), ("1h30m", 5400), (" 2 D ", 172800), ("250ms", 0.25)]
)
def test_durations(text, seconds):
    assert parse_duration(text) == timedelta(seconds=seconds)


@pytest.mark.parametrize("text", ["", "30", "-1s", "1y", "s", "999999999w"])
def test_bad_durations(text):
    with pytest.raises(ValueError, match=r"length of time|too long"):
        parse_duration(text)


@given(st.integers(0, 10**11))
def test_a_formatted_duration_reads_back(milliseconds):
    duration = timedelta(milliseconds=milliseconds)
    assert parse_duration(format_duration(duration)) == duration


@pytest.mark.parametrize("mark", "\u061c\u200e\u200f\u202a\u202e\u2066\u2069")
def test_printable_spells_out_what_reorders_a_line(mark):
    assert printable(f"a{mark}b") == f"a\\u{ord(mark):04x}b"
