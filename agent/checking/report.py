"""Checking the host and putting the entries together as one report."""

import os
from collections.abc import Sequence
from datetime import datetime, timezone

from agent.checking.entry import Entry, failed_entry
from agent.checking.isolation import OnlyFound
from agent.checking.restarts import relate_running_to_installed
from agent.checking.runner import Progress, run_checkers
from agent.checking.size import is_the_systems, within_limits
from agent.checking.vanished import vanished_entries
from agent.config.loading import Config, Configured
from agent.config.messages import suggest
from agent.errors import UsageError
from agent.host.hostname import stable_hostname
from checkers.toolkit.sysroot import read_os_release, system_of
from protocol import CheckerResult, Report
from protocol.report import MAX_NAME
from protocol.text import printable, shorten
from protocol.version import __version__

_NOTHING_APPLIES = (
    "No checker applies to this host's software; `agent checkers` says why. "
    "Add one in checkers.d, or name those that are enough in the `checkers` setting."
)


def check_host(
    config: Config, only: Sequence[str], progress: Progress, *, security_hints: bool = False
) -> Report:
    """Raises UsageError for a name in `only` that no checker has."""
    for name in only:
        if name not in config.known:
            raise UsageError(f'--only: there is no checker "{name}". {suggest(name, config.known)}')
    named = only or config.core.checkers
    findings = run_checkers(config, named or config.known, progress, security_hints=security_hints)
    now = datetime.now(timezone.utc).replace(microsecond=0)
    entries: list[CheckerResult] = []
    only_found = {name: one.entry for name, one in findings.items() if isinstance(one, OnlyFound)}
    for name, finding in findings.items():
        if isinstance(finding, CheckerResult):
            entries.append(finding)
        elif named and name not in only_found:
            remedy = "" if only else f" Mend that, or take it out of `checkers` in {config.path}."
            entries.append(failed_entry(name, f"This checker does not apply here: {finding.reason}.{remedy}"))
    if not only:
        entries += vanished_entries(config, findings, now)
    nothing_checked = all(_is_supplementary(config, entry.name) for entry in entries)
    if nothing_checked and not only and (not named or only_found):
        entries.append(failed_entry("agent", _NOTHING_APPLIES))
    for name, entry in only_found.items():
        if vanished := next((other for other in entries if other.name == name), None):
            entries.remove(vanished)
            entry.error = vanished.error
        entries.append(entry)
    relate_running_to_installed(entries)
    # A receiver that stores only so many inventories may take them in their order.
    entries.sort(key=lambda entry: not any(map(is_the_systems, entry.inventory or ())))
    return within_limits(_assemble(config, entries, now))


def with_security_hints(report: Report) -> Report:
    """A copy, only to be shown, of a report that was made with `security_hints`."""
    entries = [
        entry.model_copy(update={"update_hint": entry.security_hint}) if isinstance(entry, Entry) else entry
        for entry in report.checkers
    ]
    return report.model_copy(update={"checkers": entries})


def _is_supplementary(config: Config, name: str) -> bool:
    configured = config.checker(name) if name in config.known else None
    return isinstance(configured, Configured) and configured.checker.supplementary


def _assemble(config: Config, entries: list[CheckerResult], now: datetime) -> Report:
    updates = [update for entry in entries for update in entry.updates]
    os_release = read_os_release()
    return Report(
        hostname=config.core.hostname or stable_hostname(),
        timestamp=now,
        total_updates=len(updates),
        has_security=any(update.is_security for update in updates),
        checkers=entries,
        tags=config.core.tags or None,
        os=_fitted(os_release.get("PRETTY_NAME", ""), MAX_NAME),
        system=system_of(os_release).model_copy(update={"kernel": _fitted(os.uname().release, MAX_NAME)}),
        agent_version=__version__,
    )


def _fitted(text: str, limit: int) -> str | None:
    return shorten(printable(text), limit) or None
