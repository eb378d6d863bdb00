"""What is new about one machine, against what has been told of it."""

import hashlib
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Literal, NamedTuple

from protocol import CheckerResult, Report, Update, status_of
from protocol.text import plural, shorten, some_of

Kind = Literal["security", "stale", "failing", "recovered"]

_RECOVERIES = {
    "stale": "It reports again.",
    "failing": "Its checks work again.",
    "security": "It reports no security updates now.",
}


class Change(NamedTuple):
    kind: Kind
    what: str
    remedy: str = ""


@dataclass(frozen=True)
class Troubles:
    """Stored as JSON, so a new field needs a default."""

    fixes: dict[str, list[str]] = field(default_factory=dict)
    """Short hashes of the security updates, by checker."""
    failing: list[str] = field(default_factory=list)
    unrecovered: list[str] = field(default_factory=list)
    """The kinds of trouble whose end has not been told."""


def compare(before: Troubles, was_stale: bool, report: Report, stale: bool) -> tuple[Troubles, list[Change]]:
    """The troubles to remember, and the changes to tell."""
    failing = [checker for checker in report.checkers if checker.error]
    # What a failed check leaves out is not fixed, and is no news when it shows again.
    fixes = {checker.name: set(before.fixes.get(checker.name, ())) for checker in failing}
    if len(failing) == len(report.checkers):
        fixes |= {name: set(keys) for name, keys in before.fixes.items()}
    for checker in report.checkers:
        fixes.setdefault(checker.name, set()).update(_key(u) for u in checker.updates if u.is_security)

    changes = list(_new_fixes(before, report))
    if report.has_security and not changes and "security" not in before.unrecovered:
        changes.append(Change("security", "It has security updates, but names none.", "Update it."))
    if stale and not was_stale:
        changes.append(Change("stale", "It has stopped reporting.", "Run `sudo update-agent doctor` on it."))
    changes += [_failure(checker) for checker in failing if checker.name not in before.failing]

    now = {"security": report.has_security, "stale": stale, "failing": bool(failing)}
    unrecovered = {kind for kind, holds in now.items() if holds}
    if stale or failing:  # only a clean, recent check shows that a trouble has ended
        unrecovered.update(before.unrecovered)
    elif ended := [
        text for kind, text in _RECOVERIES.items() if kind in before.unrecovered and not now[kind]
    ]:
        changes.append(Change("recovered", " ".join(ended), _what_is_left(report)))
    remembered = {name: sorted(keys) for name, keys in fixes.items() if keys}
    return Troubles(remembered, sorted({checker.name for checker in failing}), sorted(unrecovered)), changes


def _key(update: Update) -> str:
    """With the new version, since a further fix for a package that still waits is news too."""
    return hashlib.sha256(ascii((update.name, update.new_version)).encode()).hexdigest()[:10]


def _new_fixes(before: Troubles, report: Report) -> Iterator[Change]:
    for checker in report.checkers:
        known = set(before.fixes.get(checker.name, ()))
        new = [update for update in checker.updates if update.is_security and _key(update) not in known]
        if new:
            new.sort(key=lambda update: (update.urgency, update.name))
            names = dict.fromkeys(shorten(f"{update.name} {update.new_version}", 80) for update in new)
            yield Change("security", f"{checker.name}: {some_of(names, 5)}", _how_to_update(checker))


def _how_to_update(checker: CheckerResult) -> str:
    """A command is given whole or not at all."""
    hint = checker.update_hint or ""
    if hint and len(hint) <= 300 and hint.isprintable():
        return f"To update: {hint}"
    return "To update, see its page."


def _failure(checker: CheckerResult) -> Change:
    error = shorten(" ".join(str(checker.error).split()), 400)
    return Change("failing", f"{checker.name}: {error}", "Until that is mended, updates may be missing.")


def _what_is_left(report: Report) -> str:
    status = status_of(has_security=report.has_security, total_updates=report.total_updates)
    if status == "ok":
        return "Nothing is left to do."
    return f"Its status is {status}, with {plural(report.total_updates, 'update')} to install."
