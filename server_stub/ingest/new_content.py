"""What reports need only when they differ from the ones before, for all of a batch together."""

import zlib

from sqlalchemy import Connection, bindparam, select

from protocol import Report
from server_stub.ingest.pending import track_pending
from server_stub.ingest.submission import Submission
from server_stub.store.columns import AnyRow, storable
from server_stub.store.tables import bodies, machine_tags, machines

_MACHINES = bindparam("machines", expanding=True, type_=machines.c.id.type)
_FACTS = select(*machines.c["id", "hostname", "tags", "os", "agent_version"]).where(
    machines.c.id.in_(_MACHINES)
)
_CHANGE_FACTS = machines.update().where(machines.c.id == bindparam("machine"))
_DROP_TAGS = machine_tags.delete().where(machine_tags.c.machine_id.in_(_MACHINES))
_KNOWN_BODIES = select(*bodies.c["machine_id", "hash", "id"]).where(
    bodies.c.machine_id.in_(_MACHINES), bodies.c.hash.in_(bindparam("hashes", expanding=True))
)
_ADD_BODIES = bodies.insert().returning(bodies.c.machine_id, bodies.c.id)


def apply_changes(connection: Connection, changed: dict[Submission, AnyRow]) -> dict[int, int]:
    """Takes each report with its machine's locked row. Gives the id of each machine's new body."""
    by_machine = {machine.id: submission for submission, machine in changed.items()}
    _describe_machines(connection, by_machine)
    dated = {row.id: (each.report, each.dated_after(row.dated_at)) for each, row in changed.items()}
    track_pending(connection, dated)
    return _keep_bodies(connection, by_machine)


def _describe_machines(connection: Connection, by_machine: dict[int, Submission]) -> None:
    outdated = {}
    for known in connection.execute(_FACTS, {"machines": list(by_machine)}).all():
        facts = _facts(by_machine[known.id].report)
        if {"id": known.id, **facts} != known._asdict():
            outdated[known.id] = facts
    if not outdated:
        return
    connection.execute(_CHANGE_FACTS, [{"machine": machine, **facts} for machine, facts in outdated.items()])
    connection.execute(_DROP_TAGS, {"machines": list(outdated)})
    tags = [{"machine_id": id, "tag": tag} for id in outdated for tag in _tags(by_machine[id].report)]
    if tags:
        connection.execute(machine_tags.insert(), tags)


def _facts(report: Report) -> dict[str, object]:
    return {
        "hostname": report.hostname,
        "tags": _tags(report),
        "os": report.os,
        "agent_version": report.agent_version,
    }


def _tags(report: Report) -> list[str]:
    return list(dict.fromkeys(storable(tag) for tag in report.tags or ()))


def _keep_bodies(connection: Connection, by_machine: dict[int, Submission]) -> dict[int, int]:
    """A body is stored unless its machine has sent it before."""
    wanted = {"machines": list(by_machine), "hashes": [each.body_hash for each in by_machine.values()]}
    known = connection.execute(_KNOWN_BODIES, wanted)
    ids = {row.machine_id: row.id for row in known if row.hash == by_machine[row.machine_id].body_hash}
    new = [
        {"machine_id": machine, "hash": submission.body_hash, "compressed": zlib.compress(submission.body)}
        for machine, submission in by_machine.items()
        if machine not in ids
    ]
    if new:
        ids.update((row.machine_id, row.id) for row in connection.execute(_ADD_BODIES, new))
    return ids
