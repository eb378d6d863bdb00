"""The interface that every checker implements, built in or not."""

from checkers.base import Applies, Checker, CheckError, Context, Deadline, Result
from checkers.settings import Duration, Settings
from checkers.toolkit.process import Output, User, run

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
