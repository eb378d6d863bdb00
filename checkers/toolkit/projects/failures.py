"""What could not be asked, as one error for each cause, however many packages it hit."""

from collections import defaultdict

from protocol.text import some_of


class Failures:
    def __init__(self) -> None:
        self._names: dict[str, set[str]] = defaultdict(set)

    def add(self, error: Exception, name: str) -> None:
        self._names[str(error)].add(name)

    def errors(self) -> list[str]:
        return [
            cause
            if cause.startswith("Advisories")
            else f"Could not check {some_of(sorted(names), 5)}: {cause}"
            for cause, names in sorted(self._names.items())
        ]
