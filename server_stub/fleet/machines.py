"""Finding, listing, releasing, retiring and deleting machines."""

import re
from collections.abc import Iterable, Sequence
from datetime import datetime

from sqlalchemy import ColumnElement, Connection, Executable, exists, func, literal, select, true

from server_stub.fleet.dates import note_changed_history
from server_stub.fleet.findings import EXPLOITED, OPEN
from server_stub.problems import NotFound
from server_stub.store.columns import AnySelect, Time, storable
from server_stub.store.database import Database
from server_stub.store.tables import events, findings, hints, machine_tags, machines, patches, places

ACTIVE = machines.c.retired_at.is_(None)
CLONED = machines.c.cloned_at.is_not(None)
CLONE_REMEDY = (
    "Give each a hostname of its own, or set `hostname` in its agent's config. "
    "The flag ends by itself about a day later."
)
_PLAIN_HOST = re.compile(r"(?!(all|ungrouped)$)\w[\w.-]*", re.ASCII)


def hostname_key(hostname: str) -> str:
    """Lowered here because the two databases fold letters beyond ASCII differently."""
    return storable(hostname).lower()


def machine_rows(status: ColumnElement[str], which: ColumnElement[bool] = ACTIVE) -> AnySelect:
    """Machines, as lists show them. `status` comes from `machine_status`."""
    return select(
        machines.c.id,
        machines.c.hostname,
        status.label("status"),
        machines.c.total_updates,
        machines.c.has_security,
        machines.c.check_failed,
        machines.c.tags,
        machines.c.last_report_at,
        machines.c.checked_at,
        CLONED.label("cloned"),
        EXPLOITED.label("exploited"),
    ).where(which)


def has_tag(tag: str) -> ColumnElement[bool]:
    return machines.c.id.in_(select(machine_tags.c.machine_id).where(machine_tags.c.tag == tag))


def with_any_tag(tags: Sequence[str]) -> ColumnElement[bool]:
    """Every machine if there is none."""
    tagged = select(machine_tags.c.machine_id).where(machine_tags.c.tag.in_(tags))
    return machines.c.id.in_(tagged) if tags else true()


def plain_hosts(hostnames: Iterable[str]) -> tuple[list[str], list[str]]:
    """Sorted, and apart from those that Ansible or ssh would read as a pattern or an option.
    A host chooses its own name, and must not choose others by it."""
    names = sorted(set(hostnames))
    plain = dict.fromkeys(filter(_PLAIN_HOST.fullmatch, names))
    return list(plain), [name for name in names if name not in plain]


def hostname_contains(text: str) -> ColumnElement[bool]:
    return machines.c.hostname_key.contains(hostname_key(text), autoescape=True)


def hostname_fits(pattern: str) -> ColumnElement[bool]:
    return machines.c.hostname_key.like(as_like(hostname_key(pattern)), escape="/")


def as_like(pattern: str) -> str:
    """From `*` and `?` to a LIKE with the escape `/`."""
    return pattern.translate(str.maketrans({"*": "%", "?": "_", "%": "/%", "_": "/_", "/": "//"}))


def machine_named(connection: Connection, hostname: str) -> int:
    found = connection.scalar(select(machines.c.id).where(machines.c.hostname_key == hostname_key(hostname)))
    if found is None:
        raise _none_named(hostname)
    return int(found)


def named_by(connection: Connection, pattern: str) -> set[int]:
    """A host may call itself `*`, so a machine with exactly that name is the only one meant."""
    for fits in machines.c.hostname_key == hostname_key(pattern), hostname_fits(pattern):
        if found := set(connection.scalars(select(machines.c.id).where(fits))):
            return found
    raise _none_named(pattern)


def _none_named(hostname: str) -> NotFound:
    return NotFound(f"no machine is named {hostname!r}; see `update-receiver machine list`")


def silent_since(moment: datetime) -> ColumnElement[bool]:
    """A receiver whose clock was behind has stamped an arrival earlier than its date."""
    return (machines.c.last_report_at <= moment) & (machines.c.dated_at <= moment)


def no_such_machine(machine_id: int) -> NotFound:
    return NotFound(f"There is no machine {machine_id}.")


def release_machine(connection: Connection, machine_id: int) -> None:
    """The next token that reports it will own it."""
    _change(
        connection, machine_id, machines.update().where(machines.c.id == machine_id).values(token_id=None)
    )


def retire_machine(connection: Connection, machine_id: int, now: datetime) -> None:
    """It leaves the lists and the alerts until it reports again. Its past stays."""
    retired = {"retired_at": func.coalesce(machines.c.retired_at, literal(now, Time)), "body_hash": None}
    this = machines.update().where(machines.c.id == machine_id)
    _change(connection, machine_id, this.values(retired))
    unclosed = findings.c.machine_id == machine_id, ~findings.c.closed
    own = findings.update().where(*unclosed)
    connection.execute(own.where(findings.c.awaits_restart).values(closed=True))
    # What has ended before may yet get its proof.
    waits = connection.scalar(select(exists().where(*unclosed, ~OPEN)))
    connection.execute(own.where(OPEN).values(resolved_at=now, ending="not_watched", closed=not waits))
    if waits:
        connection.execute(
            this.values(unsettled_since=func.coalesce(machines.c.unsettled_since, literal(now, Time)))
        )
    for table in places, hints, events:
        connection.execute(table.delete().where(table.c.machine_id == machine_id))
    note_changed_history(connection, machine_id)


def delete_machine(connection: Connection, machine_id: int) -> None:
    """Its history goes with it."""
    _change(connection, machine_id, machines.delete().where(machines.c.id == machine_id))


def delete_if(
    database: Database, machine_id: int, *still: ColumnElement[bool], keep_proof: bool = False
) -> bool:
    """For one of many. Whether it was deleted: it may have reported since it was chosen."""
    this = machines.c.id == machine_id, *still
    with database.write_in_passing() as connection:
        if keep_proof:
            own = patches.c.machine_id.in_(select(machines.c.id).where(*this))
            connection.execute(patches.update().where(own).values(machine_id=None))
        return bool(connection.execute(machines.delete().where(*this)).rowcount)


def _change(connection: Connection, machine_id: int, statement: Executable) -> None:
    if not connection.execute(statement).rowcount:
        raise no_such_machine(machine_id)
