"""What to do about an old runtime. A new major release can break an application, so nothing is run."""

from collections import defaultdict
from collections.abc import Sequence

from checkers.toolkit.hints import Script
from protocol import Update
from protocol.text import some_of

_DATABASES = ("PostgreSQL", "MySQL", "MariaDB")


def hint(updates: Sequence[Update]) -> str | None:
    old: dict[tuple[str, str], dict[str, None]] = defaultdict(dict)
    for update in updates:
        old[update.name, update.new_version][update.current_version] = None
    script = Script()
    for (name, new), versions in old.items():
        how = (
            "Back up its data, and follow its upgrade guide"
            if name in _DATABASES
            else "Test what uses it first"
        )
        script.leave(f"Replace {name} {some_of(versions)} with {new}. {how}.")
    return script.text()
