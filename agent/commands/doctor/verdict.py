"""What the doctor says of one thing."""

from enum import Enum
from typing import NamedTuple


class Grade(str, Enum):
    OK = "ok"
    SKIP = "skip"
    WARN = "warn"
    FAIL = "FAIL"


class Verdict(NamedTuple):
    grade: Grade
    subject: str
    text: str
    """For a warning or a failure, the cause and the remedy."""
