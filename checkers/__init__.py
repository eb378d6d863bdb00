"""The interface that every checker implements, built in or not."""

from checkers.base import Applies, Checker, CheckError, Context, Deadline, Result
from checkers.settings import Duration, Settings
from checkers.toolkit.hints import Checked, HintFromCheck, unasked
from checkers.toolkit.process import Output, User, run
from checkers.toolkit.projects.checker import ProjectChecker
from protocol.inventory import FOREIGN, KERNEL, RUNNING, Package
from protocol.report import AutomaticUpdates, System

__all__ = [
    "FOREIGN",
    "KERNEL",
    "RUNNING",
    "Applies",
    "AutomaticUpdates",
    "CheckError",
    "Checked",
    "Checker",
    "Context",
    "Deadline",
    "Duration",
    "HintFromCheck",
    "Output",
    "Package",
    "ProjectChecker",
    "Result",
    "Settings",
    "System",
    "User",
    "run",
    "unasked",
]
