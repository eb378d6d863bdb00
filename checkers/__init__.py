"""The interface that every checker implements, built in or not."""

from checkers.base import Applies, Checker, CheckError, Context, Result
from checkers.deadline import Deadline
from checkers.process import Output, User, run
from checkers.settings import Duration, Settings

__all__ = [
    "Applies",
    "CheckError",
    "Checker",
    "Context",
    "Deadline",
    "Duration",
    "Output",
    "Result",
    "Settings",
    "User",
    "run",
]
