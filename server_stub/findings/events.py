"""What alerts may tell. They read these rows, and so work the same after a restart and on any receiver.

| kind        | of        | `subject`        | begins when                                            |
|-------------|-----------|------------------|--------------------------------------------------------|
| `fix`       | a finding | the new version  | it is a security update to that version                |
| `exploited` | the fleet | the CVE          | a flaw of its packages is in KEV                       |
| `overdue`   | a machine | the package      | its deadline has passed                                |
| `lapsed`    | the fleet | the exception    | it has run out, or was ended                           |
| `updater`   | a machine | the checker      | its automatic updates have stopped working             |
| `failing`   | a machine | the checker      | its check fails                                        |
| `cloned`    | a machine |                  | two machines share its name                            |
| `silent`    | a machine |                  | no report has come for `--stale-after`                 |
| `feed`      | the fleet | the feed         | it is old, or cannot be fetched                        |

The last five are troubles. A trouble ends, and if it begins again soon, it keeps its row.
"""

from collections.abc import Callable, Mapping, Sequence

from sqlalchemy import Connection, exists, select

from server_stub.store.tables import events

TROUBLES = ("updater", "failing", "cloned", "silent", "feed")


def note_troubles(
    connection: Connection,
    machine_id: int | None,
    kinds: Sequence[str],
    holding: Mapping[tuple[str, str], str],
    is_unseen: Callable[[str, str], bool] = lambda kind, subject: False,
) -> None:
    """`holding` has the detail of each trouble of these kinds that holds now, by its kind and subject."""
    own = select(events).where(events.c.machine_id == machine_id, events.c.kind.in_(kinds))
    known = {(row.kind, row.subject): row for row in connection.execute(own)}
    for key in known.keys() | holding.keys():
        was, detail = known.get(key), holding.get(key)
        change: dict[str, object] = {}
        if detail is None:
            change = {} if was is None or was.ended or is_unseen(*key) else {"ended": True, "heard_at": None}
        elif was is None or was.ended:
            others = exists().where(events.c.kind == key[0], events.c.subject == key[1])
            is_first = not connection.scalar(select(others))
            change = {"ended": False, "heard_at": None, "detail": detail, "is_first": is_first}
        elif detail != was.detail:
            change = {"detail": detail}
        if change and was:
            connection.execute(events.update().where(events.c.id == was.id), change)
        elif change:
            connection.execute(
                events.insert(), {"machine_id": machine_id, "kind": key[0], "subject": key[1], **change}
            )
