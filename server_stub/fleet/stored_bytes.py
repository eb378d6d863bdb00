"""What a machine's rows count for in its `stored_bytes`: their text, and a guess at the rest."""

from collections.abc import Iterable, Mapping

from sqlalchemy import Connection, bindparam

from server_stub.store.tables import machines, pending_updates

UPDATE_TEXTS = pending_updates.c[
    "checker",
    "name",
    "source",
    "current_version",
    "new_version",
    "type",
    "priority",
    "phasing",
    "url",
    "ignored_reason",
    "ignored_until",
    "source_package",
    "fix_facts",
]
_ADD = (
    machines.update()
    .where(machines.c.id == bindparam("machine"))
    .values(stored_bytes=machines.c.stored_bytes + bindparam("more"))
)


def report_size(durations: str | None) -> int:
    return 150 + len(durations or "")


def body_size(compressed_length: int) -> int:
    return 100 + compressed_length


def update_size(texts: Iterable[str | None]) -> int:
    """Takes the values of `UPDATE_TEXTS`."""
    return 100 + len("".join(filter(None, texts)).encode())


def add_stored_bytes(connection: Connection, by_machine: Mapping[int, int]) -> None:
    if by_machine:
        connection.execute(_ADD, [{"machine": id, "more": more} for id, more in by_machine.items()])
