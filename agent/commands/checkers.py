"""`agent checkers`: every known checker, whether it applies here, and why."""

import inspect

from agent.checking.isolation import Finding
from agent.checking.runner import run_checkers
from agent.config.loading import Config, Configured
from agent.output.layout import wrap
from agent.output.progress import progress_line
from checkers import Applies
from protocol import CheckerResult
from protocol.text import printable, redact

_NAME_COLUMN = 20


def describe_checkers(config: Config) -> str:
    findings = run_checkers(config, config.known, progress_line, check=False)
    width = min(max(map(len, ["CHECKER", *findings])), _NAME_COLUMN)
    indent = " " * (width + 11)
    lines = [f"{'CHECKER':<{width}}  APPLIES  WHY"]
    for name, finding in findings.items():
        answer, reason = _answer(config, name, finding)
        lines += wrap(printable(redact(reason)), f"{printable(name):<{width}}  {answer:<7}  ", indent)
        if purpose := _purpose(config, name):
            lines += wrap(printable(purpose), indent, indent)
    return "\n".join(lines) + "\n"


def _answer(config: Config, name: str, finding: Finding) -> tuple[str, str]:
    if config.core.checkers and name not in config.core.checkers:
        return "off", f"left out of `checkers` in {config.path}"
    if isinstance(finding, CheckerResult):
        return "error", str(finding.error)
    return "yes" if isinstance(finding, Applies) and finding.value else "no", finding.reason


def _purpose(config: Config, name: str) -> str:
    configured = config.checker(name)
    text = configured.checker.__doc__ if isinstance(configured, Configured) else None
    return inspect.cleandoc(text or "").partition("\n")[0]
