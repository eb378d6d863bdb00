"""What reports need only when they differ from the ones before, for all of a batch together."""

import zlib
from collections import Counter
from collections.abc import Sequence

from sqlalchemy import Connection, bindparam, select

from server_stub.fleet.stored_bytes import body_size
from server_stub.ingest.arrival import Arrival
from server_stub.ingest.inventories import keep_inventories
from server_stub.ingest.pending import track_pending
from server_stub.ingest.submission import Submission
from server_stub.store.tables import bodies, fixes, inventories, machine_tags, machines
from server_stub.vulnerabilities.rating import rate_arrivals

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


def apply_changes(connection: Connection, arrivals: Sequence[Arrival]) -> tuple[dict[int, int], Counter[int]]:
    """By machine: the id of its report's body, if that is not the current one, and the bytes added."""
    compared = {one.machine.id: comparison for one in arrivals if (comparison := one.comparison())}
    if not compared and not any(one.has_new_body for one in arrivals):
        return {}, Counter()
    growth, new_fixes = track_pending(connection, compared)
    changed = [one for one in arrivals if one.has_new_body]
    current = {one.machine.id: one.submission for one in changed if not one.late}
    _describe_machines(connection, current)
    new_inventories = keep_inventories(
        connection, {id: one.inventories for id, one in current.items()}, growth
    )
    rate_arrivals(connection, {inventories: new_inventories, fixes: new_fixes}, compared)
    return _keep_bodies(connection, {one.machine.id: one.submission for one in changed}, growth), growth


def _describe_machines(connection: Connection, by_machine: dict[int, Submission]) -> None:
    outdated = {}
    for known in connection.execute(_FACTS, {"machines": list(by_machine)}).all():
        facts = by_machine[known.id].facts
        if {"id": known.id, **facts} != known._asdict():
            outdated[known.id] = facts
    if not outdated:
        return
    connection.execute(_CHANGE_FACTS, [{"machine": machine, **facts} for machine, facts in outdated.items()])
    connection.execute(_DROP_TAGS, {"machines": list(outdated)})
    tags = [{"machine_id": id, "tag": tag} for id in outdated for tag in by_machine[id].tags]
    if tags:
        connection.execute(machine_tags.insert(), tags)


def _keep_bodies(
    connection: Connection, by_machine: dict[int, Submission], growth: Counter[int]
) -> dict[int, int]:
    """A body is stored unless its machine has sent it before."""
    wanted = {"machines": list(by_machine), "hashes": [each.body_hash for each in by_machine.values()]}
    known = connection.execute(_KNOWN_BODIES, wanted)
    ids = {row.machine_id: row.id for row in known if row.hash == by_machine[row.machine_id].body_hash}
    new = []
    for machine, submission in by_machine.items():
        if machine not in ids:
            compressed = zlib.compress(submission.body)
            new.append({"machine_id": machine, "hash": submission.body_hash, "compressed": compressed})
            growth[machine] += body_size(len(compressed))
    if new:
        ids.update((row.machine_id, row.id) for row in connection.execute(_ADD_BODIES, new))
    return ids
