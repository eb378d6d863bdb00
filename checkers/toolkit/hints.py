"""What every checker's hint is made with."""

from collections.abc import Callable, Sequence

from checkers.base import Checker, Result
from protocol import Update

Hint = Callable[[Sequence[Update]], str | None]
Checked = tuple[Result, Hint]


class HintFromCheck(Checker):
    """A checker whose hint needs what its check has learned."""

    _hint: Hint | None = None

    def hint(self, updates: Sequence[Update]) -> str | None:
        return self._hint(updates) if self._hint else None
