"""The output and exit status of a monitoring plugin."""

from enum import IntEnum

from protocol import Report
from protocol.text import plural, printable, shorten, some_of

_MAX_DETAIL = 3000  # Nagios reads 4 kB


class State(IntEnum):
    OK = 0
    WARNING = 1
    CRITICAL = 2
    UNKNOWN = 3


def state_of(report: Report, delivered: bool) -> State:
    if report.has_security:
        return State.CRITICAL
    if report.total_updates:
        return State.WARNING
    return State.UNKNOWN if report.check_failed or not delivered else State.OK


def render(report: Report, delivered: bool) -> str:
    security = [update.name for entry in report.checkers for update in entry.updates if update.is_security]
    failed = [entry.name for entry in report.checkers if entry.error]
    facts = []
    if report.total_updates or not failed:
        facts.append(plural(report.total_updates, "update"))
    if security:
        facts.append(f"{len(security)} security ({shorten(some_of(security, 3), 100)})")
    if failed:
        facts.append(f"check failed: {shorten(some_of(failed, 5), 100)}")
    if not delivered:
        facts.append("report not delivered")
    data = (
        f"updates={report.total_updates};0;;0 security={len(security)};;0;0 failed_checks={len(failed)};;;0"
    )
    lines = [f"{entry.name}: {entry.error}" for entry in report.checkers if entry.error]
    lines += [f"{entry.name}: {entry.summary}" for entry in report.checkers]
    detail = "\n".join(shorten(_plain(line), 400) for line in lines).encode()[:_MAX_DETAIL]
    first = _status_line(state_of(report, delivered), ", ".join(facts))
    return f"{first} | {data}\n{detail.decode(errors='ignore')}\n"


def render_failure(message: str) -> str:
    """For a run that never got to check."""
    return _status_line(State.UNKNOWN, message) + "\n"


def _status_line(state: State, text: str) -> str:
    return f"UPDATES {state.name} - {_plain(text)}"


def _plain(text: str) -> str:
    """A bar would start performance data."""
    return printable(text.replace("\n", " ")).replace("|", "¦")
