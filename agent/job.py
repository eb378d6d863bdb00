"""The agent's job: check the host, show the report, send it."""

from collections.abc import Sequence
from datetime import timedelta
from enum import Enum, IntEnum
from pathlib import Path

from agent.checking.report import check_host, with_security_hints
from agent.config.loading import Config
from agent.config.token import find_token
from agent.host import folders
from agent.output import nagios, prometheus, table
from agent.output.destination import page_of, write_output
from agent.output.logs import in_journal, log_results
from agent.output.progress import progress_line
from protocol import Report

_MONITORING_WAITS = timedelta(seconds=8)  # for the sending; NRPE gives a plugin 10 s, and Nagios 60


class Format(str, Enum):
    TABLE = "table"
    JSON = "json"
    NAGIOS = "nagios"
    PROMETHEUS = "prometheus"


class Exit(IntEnum):
    CHECKED = 0
    CHECKER_ERROR = 1
    BAD_USAGE = 2
    NOT_DELIVERED = 3


def run_job(
    config: Config,
    form: Format | None,
    *,
    output: Path | None = None,
    send: bool = True,
    only: Sequence[str] = (),
    everything: bool = False,
    security: bool = False,
) -> int:
    """The exit status. With no `form`, the results are only logged. Raises UsageError."""
    server = config.core.server
    sender = None
    if server.url and send and not only:
        # Imported here, since the HTTP libraries take as long to load as a check takes to run.
        from agent.delivery.client import Client
        from agent.delivery.sender import Sender

        client = Client(server.url, find_token(config), server.ca_file)
        within = _MONITORING_WAITS if form is Format.NAGIOS else None
        sender = Sender(client, folders.state_dir(), server.retry_for, within)
    report = check_host(config, only, progress_line, security_hints=security)
    fresh = sender.enqueue(report) if sender else None
    if form is None or in_journal():
        log_results(report)
    # A person sees the results at once; a monitoring system's line must also tell of the delivery.
    shown = form in (None, Format.NAGIOS) or write_output(
        _render(form, report, output, everything, security), output
    )
    delivered = sender.deliver(fresh) if sender and fresh else True
    if form is Format.NAGIOS:
        shown = write_output(nagios.render(report, delivered), output)
        return nagios.state_of(report, delivered and shown)
    if not delivered:
        return Exit.NOT_DELIVERED
    if not shown:
        return Exit.BAD_USAGE
    return Exit.CHECKER_ERROR if report.check_failed else Exit.CHECKED


def _render(
    form: Format | None, report: Report, output: Path | None, everything: bool, security: bool
) -> str:
    if form is Format.JSON:
        return report.model_dump_json(exclude_none=True, indent=2) + "\n"
    if form is Format.PROMETHEUS:
        return prometheus.render(report)
    shown = with_security_hints(report) if security else report
    return table.render(shown, page_of(output), everything=everything, security=security)
