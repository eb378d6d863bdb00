"""The report for a person: the few updates that matter, the rest in counts, and the commands last."""

from collections.abc import Iterable, Iterator

from agent.output.details import after_priority, change_of, detail_blocks
from agent.output.layout import Page, wrap_command
from agent.output.rows import Row, exposure_in_words, restart_in_words, rows_of
from agent.output.summaries import Length, summaries
from protocol import CheckerResult, Report
from protocol.text import plural, printable, some_of

_SCREEN = 23  # of a terminal's 24 lines, one has the command that was typed
_FEWEST_ROWS, _MOST_ROWS = 3, 8
_FEW_USERS = 3
_FEW_NAMES = 2
_NOT_SAFE = "Not loaded does not mean safe: sudo and curl run only now and then."


def render(report: Report, page: Page, *, everything: bool = False, security: bool = False) -> str:
    """Without `everything`, a source package has one row, and what would overflow a screen is folded."""
    entries = [_fixes_of(entry) if security else entry for entry in report.checkers]
    rows = rows_of(entries, merge=True)
    lead, verdict = _outstanding(rows), _verdict(report, page)

    def checkers(length: Length) -> list[str]:
        return summaries(entries, report.timestamp, page, length, security=security)

    def layouts() -> Iterator[list[list[str]]]:
        """Ever shorter ones."""
        exposed = any(row.update.exposure for row in lead)
        yield [
            (_lead(lead, page) if exposed else []) + (_not_safe(rows, page) if exposed or everything else []),
            *detail_blocks(rows_of(entries, merge=False) if everything else rows, page, everything),
            checkers(Length.WHOLE if everything else Length.LONG_LISTS_CUT),
            verdict,
        ]
        if everything or len(rows) <= _FEWEST_ROWS:
            return
        first = lead or rows[:_FEWEST_ROWS]
        yield [_folded(first, rows, page), checkers(Length.LISTS_COUNTED), verdict]
        for count in range(_MOST_ROWS, _FEWEST_ROWS - 1, -1):
            yield [_folded(first[:count], rows, page), checkers(Length.ONE_LINE), verdict]

    for blocks in layouts():
        if _height(blocks) <= _SCREEN:
            break
    blocks.append(_commands(entries, page, security))
    return "\n\n".join("\n".join(block) for block in blocks if block) + "\n"


def _fixes_of(entry: CheckerResult) -> CheckerResult:
    return entry.model_copy(update={"updates": [update for update in entry.updates if update.is_security]})


def _height(blocks: Iterable[list[str]]) -> int:
    return sum(len(block) + 1 for block in blocks if block)


def _outstanding(rows: list[Row]) -> list[Row]:
    """A regular update is among them only if every security fix is too."""
    fixes = [row for row in rows if row.update.is_security]
    if len(fixes) > _MOST_ROWS:
        return [row for row in fixes if row.weight][:_MOST_ROWS]
    return [row for row in rows if row.update.is_security or row.update.exposure == "listening"][:_MOST_ROWS]


def _lead(rows: list[Row], page: Page) -> list[str]:
    lines = [page.paint("Start with these:", None)] if rows else []
    for row in rows:
        update = row.update
        what, phasing, place = exposure_in_words(update, _FEW_USERS), update.phasing, None
        if not what and (what := restart_in_words(update)):
            phasing = None
        if not what:
            # Of the sources, a project's or a site's folder says more than the checker's name.
            place = update.source if (update.source or "").startswith("/") else row.checker
            what = change_of(update)
        remarks = place, phasing, "automatic" * bool(update.automatic)
        remark = ", ".join(text for text in remarks if text)
        lines += after_priority(update, f"{update.name}: {what}" + f" [{remark}]" * bool(remark), page)
    return lines


def _folded(lead: list[Row], rows: list[Row], page: Page) -> list[str]:
    rest = rows[len(lead) :]
    fixes = sum(row.packages for row in rest if row.update.is_security)
    others = sum(row.packages for row in rest) - fixes
    counts = [plural(fixes, "more security update")] if fixes else []
    counts += [plural(others, "other update")] if others else []
    text = f"And {' and '.join(counts)}; --all lists them." if counts else "--all has the details."
    lines = [line for part in (text, *_notable(rest)) for line in page.wrap(part, "  ", "  ")]
    return _lead(lead, page) + lines + _not_safe(rows, page)


def _notable(folded: list[Row]) -> Iterator[str]:
    """What would have led the table, had there been room."""
    fixes = [row.update for row in folded if row.update.is_security]
    facts = []
    if critical := [fix.name for fix in fixes if fix.priority == "critical"]:
        facts.append(f"{len(critical)} critical ({some_of(critical, _FEW_NAMES)})")
    if listening := sum(fix.exposure == "listening" for fix in fixes):
        facts.append(f"{listening} facing the network")
    if facts:
        yield f"Among them: {', '.join(facts)}."


def _not_safe(rows: list[Row], page: Page) -> list[str]:
    return page.wrap(_NOT_SAFE, "  ", "  ") if any(row.update.exposure for row in rows) else []


def _verdict(report: Report, page: Page) -> list[str]:
    security = sum(update.is_security for entry in report.checkers for update in entry.updates)
    facts = [plural(report.total_updates, "update")] if report.total_updates else []
    if security:
        facts.append(f"{security} security")
    if failed := [entry.name for entry in report.checkers if entry.error]:
        facts.append(f"{plural(len(failed), 'check')} failed ({some_of(failed)}), so updates may be missing")
    shade = "red" if security or failed else "yellow" if facts else "green"
    text = f"{printable(report.hostname)}: {', '.join(facts) or 'no updates found'}."
    return [page.paint(line, shade) for line in page.wrap(text, rest="  ")]


def _commands(entries: list[CheckerResult], page: Page, security: bool) -> list[str]:
    if security and not any(entry.updates for entry in entries):
        return ["No security update was found."]
    hinted = [entry for entry in entries if entry.updates and entry.update_hint]
    hinted.sort(key=lambda entry: min(update.urgency for update in entry.updates))
    commands = [line for entry in hinted for line in str(entry.update_hint).splitlines()]
    if any(command.strip()[:1] not in ("", "#") for command in commands[:-1]):
        # The shell then reads it all first. Else a program's question takes the next line for its answer.
        commands = ["{", *commands, "}"]
    lines = [line for command in commands for line in wrap_command(command, "  ", page.width)]
    return [page.paint("To update:", None), *lines] if lines else []
