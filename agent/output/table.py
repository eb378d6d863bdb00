"""The report for a person: the urgent first, in 80 columns, and the commands last."""

from collections.abc import Callable, Iterator

from typer import style

from agent.output.layout import WIDTH, wrap, wrap_command
from protocol import CheckerResult, Report, Update
from protocol.text import plural, printable, some_of

_Paint = Callable[[str, str | None], str]

_PRIORITY_COLOURS = {"critical": "red", "high": "yellow"}
_NAME_COLUMN = 28
_UNDER_NAME = " " * 14


def render(report: Report, *, colour: bool) -> str:
    def paint(text: str, shade: str | None) -> str:
        return style(text, fg=shade, bold=True) if colour else text

    blocks = [
        *_update_blocks(report, paint),
        [line for entry in report.checkers for line in _summary(entry, paint)],
        _verdict(report, paint),
        _commands(report, paint),
    ]
    return "\n\n".join("\n".join(block) for block in blocks if block) + "\n"


def _update_blocks(report: Report, paint: _Paint) -> Iterator[list[str]]:
    """A block for each kind of update from each source, ordered by its most urgent row."""
    groups: dict[tuple[bool, str, str | None], list[Update]] = {}
    listed = [(update, entry.name) for entry in report.checkers for update in entry.updates]
    for update, checker in sorted(listed, key=lambda pair: pair[0].urgency):
        groups.setdefault((update.is_security, checker, update.source), []).append(update)
    for (security, checker, source), updates in groups.items():
        title = f"{'Security updates' if security else 'Updates'}: {checker}{f', {source}' if source else ''}"
        width = min(max(len(update.name) for update in updates), _NAME_COLUMN)
        heading = [paint(line, "red" if security else None) for line in wrap(title, rest="  ")]
        yield heading + [line for update in updates for line in _row(update, width, paint)]


def _row(update: Update, name_width: int, paint: _Paint) -> list[str]:
    """No version is ever cut, since two of them usually differ at the end."""
    remarks = [text for text in (update.type, update.phasing) if text not in (None, "security", "regular")]
    change = f"{update.current_version or '?'} -> {update.new_version}"
    change += f"  ({', '.join(map(str, remarks))})" if remarks else ""
    start = f"  {update.priority:<8}  "
    text = f"{update.name:<{name_width}}  {change}"
    if len(start + text) <= WIDTH:
        lines = wrap(text, start, _UNDER_NAME)
    else:
        lines = wrap(update.name, start, _UNDER_NAME) + wrap(change, _UNDER_NAME, _UNDER_NAME)
    if shade := _PRIORITY_COLOURS.get(update.priority):
        lines[0] = lines[0].replace(update.priority, paint(update.priority, shade), 1)
    return lines


def _summary(entry: CheckerResult, paint: _Paint) -> list[str]:
    lines = wrap(f"{entry.name}: {entry.summary}", rest="  ")
    for error in (entry.error or "").splitlines():
        lines += [paint(line, "red") for line in wrap(error, "  Error: ", "    ")]
    return lines


def _verdict(report: Report, paint: _Paint) -> list[str]:
    security = sum(update.is_security for entry in report.checkers for update in entry.updates)
    facts = [plural(report.total_updates, "update")] if report.total_updates else []
    if security:
        facts.append(f"{security} security")
    if failed := [entry.name for entry in report.checkers if entry.error]:
        facts.append(f"{plural(len(failed), 'check')} failed ({some_of(failed)}), so updates may be missing")
    shade = "red" if security or failed else "yellow" if facts else "green"
    text = f"{printable(report.hostname)}: {', '.join(facts) or 'no updates found'}."
    return [paint(line, shade) for line in wrap(text, rest="  ")]


def _commands(report: Report, paint: _Paint) -> list[str]:
    hinted = [entry for entry in report.checkers if entry.updates and entry.update_hint]
    hinted.sort(key=lambda entry: min(update.urgency for update in entry.updates))
    commands = [line for entry in hinted for line in str(entry.update_hint).splitlines()]
    if any(command.strip()[:1] not in ("", "#") for command in commands[:-1]):
        # The shell then reads it all first. Else a program's question takes the next line for its answer.
        commands = ["{", *commands, "}"]
    lines = [line for command in commands for line in wrap_command(command, "  ")]
    return [paint("To update:", None), *lines] if lines else []
