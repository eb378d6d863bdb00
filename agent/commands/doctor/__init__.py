"""`agent doctor`: whatever stands between this machine and a complete report, with the remedy."""

import os
from collections.abc import Iterator
from pathlib import Path

from agent.commands.doctor import host
from agent.commands.doctor.server import receiver
from agent.commands.doctor.verdict import Grade, Verdict
from agent.config.loading import Config, load_config
from agent.errors import UsageError
from agent.job import Exit
from agent.output.destination import write_output
from agent.output.layout import wrap
from protocol.text import plural, printable, redact

_SUBJECT_COLUMN = 11


def examine(named: Path | None) -> int:
    """Print each verdict as it comes. Gives the exit status."""
    try:
        config = load_config(named)
    except UsageError as error:
        _show(Verdict(Grade.FAIL, "config", str(error)))
        write_output("\nThe other checks need a valid config.\n")
        return Exit.BAD_USAGE
    grades = []
    for verdict in _verdicts(config):
        _show(verdict)
        grades.append(verdict.grade)
    failures, warnings = grades.count(Grade.FAIL), grades.count(Grade.WARN)
    write_output(f"\n{plural(failures, 'failure')}, {plural(warnings, 'warning')}. No report was sent.\n")
    return 1 if failures else 0


def _verdicts(config: Config) -> Iterator[Verdict]:
    exists = os.path.exists(config.path)
    yield Verdict(Grade.OK, "config", str(config.path) if exists else f"no {config.path}; the defaults hold")
    yield from host.permissions(config)
    yield from host.checkers(config)
    yield from receiver(config)
    if config.core.server.url:
        yield from host.outbox()
        yield host.schedule()


def _show(verdict: Verdict) -> None:
    start = f"{verdict.grade.value:<4}  {printable(verdict.subject):<{_SUBJECT_COLUMN}}  "
    indent = " " * (_SUBJECT_COLUMN + 8)
    for number, paragraph in enumerate(redact(verdict.text).splitlines() or [""]):
        write_output("\n".join(wrap(printable(paragraph), indent if number else start, indent)) + "\n")
