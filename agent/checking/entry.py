"""Turning what a checker found into its entry in the report."""

import re
import time
from collections.abc import Sequence
from datetime import date

from agent.checking.found import add_found
from agent.checking.inventory import fitted_inventory, fitted_names
from agent.checking.plan import Plan, Planner
from agent.config.settings import Ignore
from checkers import Checker, CheckError, ProjectChecker, Result
from checkers.base import fitted_text, fitted_update
from checkers.toolkit.hints import MAX_HINT, NOT_AS_WRITTEN, Script, SecurityFixes
from protocol import CheckerResult, Update
from protocol.report import MAX_CHECKER_NAME, MAX_REASON, AutomaticUpdates, IgnoredUpdate
from protocol.text import plural, printable, printable_lines, redact, shorten, some_of

_MAX_TEXT = 4000
_MAX_ERRORS = 20
_MAX_NAMED = 50


class Entry(CheckerResult):
    """With what only this machine is shown. A report is written with the fields of `CheckerResult` alone."""

    security_hint: str | None = None
    plan: Plan | None = None


def failed_entry(name: str, error: str) -> Entry:
    return Entry(
        name=shorten(printable(name), MAX_CHECKER_NAME), summary="check failed", error=_error_text([error])
    )


def checked_entry(
    checker: Checker,
    rules: Sequence[Ignore],
    *,
    only_found: bool = False,
    security_hint: bool = False,
    planner: Planner | None = None,
) -> Entry:
    """Runs the check. The result may come from anyone's code, so every part of it is validated again."""
    start = time.monotonic()
    result = Result(headline="not checked for updates") if only_found else checker.check()
    if not isinstance(result, Result):
        raise CheckError(f"Its check() returned {type(result).__name__}, not a Result. Tell its author.")
    if isinstance(checker, ProjectChecker) and checker.context.inventory:
        add_found(checker, result)
    if only_found and result.notes:  # which says as much, and names them
        result.headline = result.notes.pop()
    found = [fitted_update(dict(update)) for update in result.updates]
    updates, ignored, phrases = _apply(rules, checker.name, found)
    # The hint is asked with the checker's own objects, by which it may know its updates.
    kept = {id(update) for update in updates}
    own = [original for original, update in zip(result.updates, found, strict=True) if id(update) in kept]
    hint = _fit_to_paste(checker.hint(own)) if own else None
    inventory, not_inventoried = fitted_inventory(result) if checker.context.inventory else (None, None)
    return Entry(
        name=checker.name,
        summary=_summary(result, updates, phrases),
        error=_error_text(result.errors) if result.errors else None,
        update_hint=hint,
        update_command=hint,
        security_hint=_hint_for_fixes(checker, own, hint) if security_hint else None,
        plan=planner(checker, own, found) if planner else None,
        ignored=sorted(ignored, key=_order) or None,
        updates=sorted(updates, key=_order),
        system=result.system,
        inventory=inventory,
        not_inventoried=not_inventoried,
        found=fitted_names(result.found) or None,
        automatic_updates=result.automatic_updates and _fitted_automatic(result.automatic_updates),
        duration_ms=round((time.monotonic() - start) * 1000),
    )


def _fitted_automatic(state: AutomaticUpdates) -> AutomaticUpdates:
    failure = state.failure and fitted_text(state.failure, MAX_REASON)
    return AutomaticUpdates.model_validate({**dict(state), "failure": failure or None})


def _hint_for_fixes(checker: Checker, updates: list[Update], for_all: str | None) -> str | None:
    fixes = SecurityFixes(updates)
    if not fixes or not fixes.others:
        return for_all if fixes else None
    try:
        return _fit_to_paste(checker.hint(fixes))
    except CheckError as error:  # the report must be the same as without this hint
        (script := Script()).leave(f"No command for the security fixes of {checker.name} alone: {error}")
        return script.text()


def _fit_to_paste(hint: str | None) -> str | None:
    """A command that was cut or masked does something else, so it is not left to run."""
    if not hint:
        return None
    if len(hint) > MAX_HINT:
        return "# The hint is too long for a report, and is left out."
    lines = re.split(r"\r?\n", hint)
    shown = [printable(redact(line)) for line in lines]
    if any(new != old and not old.startswith("#") for old, new in zip(lines, shown, strict=True)):
        shown = [f"# {NOT_AS_WRITTEN}", *(f"#   {line}" for line in shown)]
    return "\n".join(shown)


def _order(update: Update) -> tuple[object, ...]:
    return update.urgency, update.name, update.source or ""


def _apply(
    rules: Sequence[Ignore], checker: str, found: list[Update]
) -> tuple[list[Update], list[IgnoredUpdate], list[str]]:
    """The updates that no rule takes out, the others, and a phrase for each rule that took some."""
    today = date.fromtimestamp(time.time())  # noqa: DTZ012 - `until` is a day in the host's own zone
    ignored, phrases = [], []
    for rule in rules:
        if rule.holds_for(checker, today) and (taken := [u for u in found if rule.matches(u.name)]):
            found = [update for update in found if not rule.matches(update.name)]
            reason = rule.reason and shorten(printable(redact(rule.reason)), MAX_REASON)
            ignored += [IgnoredUpdate(**dict(update), reason=reason, until=rule.until) for update in taken]
            security = sum(update.is_security for update in taken)
            why = [
                rule.name,
                security and f"{security} security",
                rule.until and f"until {rule.until}",
                rule.reason,
            ]
            phrases.append(f"{len(taken)} ignored ({', '.join(part for part in why if part)})")
    return found, ignored, phrases


def _summary(result: Result, updates: list[Update], ignored: list[str]) -> str:
    parts = [_headline(result, updates), *ignored, *result.notes]
    if result.not_checked:
        parts.append(f"{len(result.not_checked)} not checked: {_by_reason(result.not_checked)}")
    return shorten(printable(redact("; ".join(parts))), _MAX_TEXT)


def _by_reason(not_checked: list[str]) -> str:
    """`a (why)` and `b (why)` become `a, b (why)`."""
    names: dict[str, list[str]] = {}
    for item in not_checked:
        name, bracket, reason = item.partition(" (")
        names.setdefault(bracket + reason, []).append(name)
    return some_of((some_of(group, _MAX_NAMED) + reason for reason, group in names.items()), _MAX_NAMED)


def _headline(result: Result, updates: list[Update]) -> str:
    security = sum(update.is_security for update in updates)
    count = plural(len(updates), "update") + (f", {security} security" if security else "")
    if result.errors:
        return f"check incomplete; found {count}" if updates else "check incomplete"
    return (result.headline or "").strip() or (count if updates else "no updates found")


def _error_text(errors: Sequence[str]) -> str:
    lines = [shorten(printable_lines(redact(error)), _MAX_TEXT) for error in dict.fromkeys(errors)]
    if len(lines) > _MAX_ERRORS:
        lines[_MAX_ERRORS:] = [f"… and {len(lines) - _MAX_ERRORS} more"]
    return "\n".join(lines).strip() or "The check failed without saying why. Tell the checker's author."
