"""Failures that a user can act on. The commands print them, and the API gives each its status code."""

import shlex
import sys


class Problem(Exception):
    """Its text names the cause and the remedy."""


class NotFound(Problem):
    pass


class Conflict(Problem):
    pass


class Unauthenticated(Problem):
    pass


class Forbidden(Problem):
    pass


class DatabaseAway(Problem):
    """Its text names the database, so it is for the admin and never for an HTTP caller."""


class NoRoom(Problem):
    """A temporary file cannot be written."""


class Invalid(Problem):
    """`errors` maps each field at fault, as in `checkers.0.name`, to what is wrong with it."""

    def __init__(self, errors: dict[str, list[str]]) -> None:
        field, reasons = next(iter(errors.items()))
        more = f" (and {len(errors) - 1} more)" if len(errors) > 1 else ""
        super().__init__(f"{field}: {reasons[0]}{more}")
        self.errors = errors


def public_message(error: Exception) -> str:
    """What anyone but the admin may be told of it."""
    if isinstance(error, DatabaseAway):
        return "The receiver cannot use its database; its log says why. Try again shortly."
    return str(error) if isinstance(error, Problem) else "The receiver failed; its log says why."


def how_to_install(extra: str) -> str:
    pip = f"{shlex.quote(sys.executable)} -m pip install"
    return (
        f"Install the `{extra}` extra from where update-agent came from (it is not on PyPI):\n"
        f"  {pip} 'PATH_OF_CLONE_OR_WHEEL[{extra}]'\n"
        f"  {pip} 'update-agent[{extra}] @ git+GIT_URL'"
    )
