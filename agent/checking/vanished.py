"""Noticing a checker that applied until lately: a stopped Docker must not look like a clean host."""

import hashlib
import os
from collections.abc import Mapping
from datetime import datetime, timedelta

from agent.checking.entry import failed_entry
from agent.checking.isolation import Finding, OnlyFound
from agent.config.loading import Config, Configured
from agent.host.state import recall, remember
from checkers import Applies
from protocol import CheckerResult

_MISSED_FOR = timedelta(days=7)


def vanished_entries(config: Config, findings: Mapping[str, Finding], now: datetime) -> list[CheckerResult]:
    """An error for each checker that applied within the last week and not in this run. Records this run."""
    # For each config file, since another one may rightly make other checkers apply.
    topic = f"applied-{hashlib.sha256(os.fsencode(config.path)).hexdigest()[:12]}"
    applied = {name: now.isoformat() for name, found in findings.items() if isinstance(found, CheckerResult)}
    missed = {
        name: when
        for name, when in recall(topic).items()
        if config.core.checkers is None and name not in applied and _is_recent(when, now)
    }
    # One that cannot be loaded never applied, so removing it is the cure and not a loss.
    loaded = {name: when for name, when in applied.items() if isinstance(config.checker(name), Configured)}
    remember(topic, missed | loaded)
    return [failed_entry(name, _message(config, findings.get(name), when)) for name, when in missed.items()]


def _is_recent(when: str, now: datetime) -> bool:
    try:
        return abs(now - datetime.fromisoformat(when)) < _MISSED_FOR
    except (ValueError, TypeError):
        return False


def _message(config: Config, finding: Finding | None, when: str) -> str:
    reason = finding.reason if isinstance(finding, Applies | OnlyFound) else "it is no longer installed"
    return (
        f"This checker applied on {when[:10]} and no longer does: {reason}. If that is meant, "
        f"set `checkers` in {config.path} to a list without it, or wait a week."
    )
