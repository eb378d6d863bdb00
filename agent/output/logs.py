"""Messages on stderr, for a person or for the journal."""

import logging
import os
import sys

from agent.output.automatic import automatic_remarks
from protocol import Report
from protocol.text import printable_lines, redact

log = logging.getLogger(__name__)

_SYSLOG_LEVELS = {logging.ERROR: 3, logging.WARNING: 4}


class _Formatter(logging.Formatter):
    def format(self, record: logging.LogRecord) -> str:
        if in_journal():
            prefix = f"<{_SYSLOG_LEVELS.get(record.levelno, 6)}>"
        else:
            prefix = f"{record.levelname.capitalize()}: " if record.levelno >= logging.WARNING else ""
        return "\n".join(prefix + line for line in printable_lines(redact(record.getMessage())).split("\n"))


def start_logging() -> None:
    # For a stream that was closed, as by `2>&-`, Python has None, and the next file would take its number.
    for name in ("stdin", "stdout", "stderr"):
        if getattr(sys, name) is None:
            setattr(sys, name, open(os.devnull, "r+"))  # noqa: SIM115 - stays open for good
    handler = logging.StreamHandler()
    handler.setFormatter(_Formatter())
    logging.getLogger("agent").addHandler(handler)
    logging.getLogger("agent").setLevel(logging.INFO)
    # Libraries log whole URLs and headers, and what matters of their failures is in our own messages.
    logging.getLogger().addHandler(logging.NullHandler())


def in_journal() -> bool:
    stream = os.fstat(sys.stderr.fileno())
    return os.environ.get("JOURNAL_STREAM") == f"{stream.st_dev}:{stream.st_ino}"


def log_results(report: Report) -> None:
    """A line for each checker, where nobody reads a table."""
    for entry in report.checkers:
        log.info("%s: %s", entry.name, entry.summary)
        for text, is_warning in automatic_remarks(entry, report.timestamp):
            log.log(logging.WARNING if is_warning else logging.INFO, "%s: %s", entry.name, text)
        for line in (entry.error or "").splitlines():
            log.error("%s: %s", entry.name, line)
