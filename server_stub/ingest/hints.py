"""The commands that a machine's checkers suggest, as rows, so that machines which share one can be found."""

from collections.abc import Callable, Iterable, Iterator
from itertools import islice

from sqlalchemy import Connection, bindparam, select

from server_stub.store.tables import hints

_MOST = 50  # of one machine
_ALL_TEXT = 200_000

_HELD = select(*hints.c["checker", "text"]).where(hints.c.machine_id == bindparam("machine"))
_FORGET = hints.delete().where(hints.c.machine_id == bindparam("machine"))


def store_hints(
    connection: Connection, machine_id: int, given: list[tuple[str, str]], failed: Callable[[str], bool]
) -> None:
    """A check that failed without one keeps the earlier one, as it keeps the earlier updates."""
    held = [tuple(row) for row in connection.execute(_HELD.order_by(hints.c.id), {"machine": machine_id})]
    renewed = {checker for checker, _ in given}
    kept = ((checker, text) for checker, text in held if failed(checker) and checker not in renewed)
    wanted = list(islice(_fitting(dict.fromkeys([*given, *kept])), _MOST))
    if wanted != held:
        connection.execute(_FORGET, {"machine": machine_id})
        for checker, text in wanted:
            connection.execute(hints.insert(), {"machine_id": machine_id, "checker": checker, "text": text})


def _fitting(given: Iterable[tuple[str, str]]) -> Iterator[tuple[str, str]]:
    """A command is kept whole or not at all."""
    room = _ALL_TEXT
    for checker, text in given:
        if len(text) <= room:
            room -= len(text)
            yield checker, text
