"""The report for a person: the urgent first, in 80 columns, and the commands last."""

from collections.abc import Callable, Iterator
from typing import NamedTuple

from agent.output.layout import WIDTH, wrap, wrap_command
from protocol import CheckerResult, Report, Update
from protocol.text import plural, printable, some_of

_Paint = Callable[[str, str | None], str]

_SHADES = {None: "", "red": "\x1b[31m", "green": "\x1b[32m", "yellow": "\x1b[33m"}
_PRIORITY_COLOURS = {"critical": "red", "high": "yellow"}
_NAME_COLUMN = 28
_UNDER_NAME = " " * 14
_FEW_ADVISORIES = 3
_SHORT_LIST = 120


class _Row(NamedTuple):
    update: Update
    packages: int = 1


def render(report: Report, *, colour: bool, everything: bool = False) -> str:
    """Without `everything`, a source package has one row, and long lists are cut."""

    def paint(text: str, shade: str | None) -> str:
        return f"{_SHADES[shade]}\x1b[1m{text}\x1b[0m" if colour else text

    blocks = [
        *_update_blocks(report, paint, everything),
        [line for entry in report.checkers for line in _summary(entry, paint, everything)],
        _verdict(report, paint),
        _commands(report, paint),
    ]
    return "\n\n".join("\n".join(block) for block in blocks if block) + "\n"


def _update_blocks(report: Report, paint: _Paint, everything: bool) -> Iterator[list[str]]:
    """A block for each kind of update from each source, ordered by its most urgent row."""
    groups: dict[tuple[bool, str, str | None], list[Update]] = {}
    listed = [(update, entry.name) for entry in report.checkers for update in entry.updates]
    for update, checker in sorted(listed, key=lambda pair: pair[0].urgency):
        groups.setdefault((update.is_security, checker, update.source), []).append(update)
    for (security, checker, source), updates in groups.items():
        title = f"{'Security updates' if security else 'Updates'}: {checker}{f', {source}' if source else ''}"
        rows = [_Row(update) for update in updates] if everything else _by_source_package(updates)
        width = min(max(len(row.update.name) for row in rows), _NAME_COLUMN)
        heading = [paint(line, "red" if security else None) for line in wrap(title, rest="  ")]
        yield heading + [
            line for row in rows for line in _row(row, width, paint) + _advisories(row.update, everything)
        ]


def _by_source_package(updates: list[Update]) -> list[_Row]:
    """What is held or deferred stays apart from the rest of its source package."""
    sources = {update.source_package for update in updates}
    groups: dict[object, list[Update]] = {}
    for update in updates:
        source = update.source_package or update.name
        groups.setdefault((source, update.phasing) if source in sources else id(update), []).append(update)
    rows = [_Row(group[0]) if len(group) == 1 else _merged(group) for group in groups.values()]
    return sorted(rows, key=lambda row: (row.update.urgency, row.update.name))


def _merged(group: list[Update]) -> _Row:
    name = group[0].source_package or group[0].name
    main = next((update for update in group if update.name == name), group[0])
    old, new = (
        main.current_source_version or main.current_version,
        main.new_source_version or main.new_version,
    )
    rebuilt = old == new
    fields = {
        "name": name,
        "current_version": main.current_version if rebuilt else old,
        "new_version": main.new_version if rebuilt else new,
        "advisories": sorted({id for update in group for id in update.advisories or ()}),
    }
    return _Row(group[0].model_copy(update=fields), len(group))


def _advisories(update: Update, everything: bool) -> list[str]:
    ids = update.advisories or []
    text = some_of(ids, len(ids) if everything else _FEW_ADVISORIES)
    return wrap(text, _UNDER_NAME, _UNDER_NAME) if ids else []


def _row(row: _Row, name_width: int, paint: _Paint) -> list[str]:
    """No version is ever cut, since two of them usually differ at the end."""
    update = row.update
    remarks = [text for text in (update.type, update.phasing) if text not in (None, "security", "regular")]
    remarks += [plural(row.packages, "package")] * (row.packages > 1)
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


def _summary(entry: CheckerResult, paint: _Paint, everything: bool) -> list[str]:
    start, mark, names = entry.summary.partition(" not checked: ")
    if not everything and len(names) > _SHORT_LIST:
        names = f"{names[:_SHORT_LIST].rsplit(', ', 1)[0]}, ... (--all lists more)"
    lines = wrap(f"{entry.name}: {start}{mark}{names}", rest="  ")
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
