"""Storing a report: its machine, its place in history, and what it changes."""

import shlex
import zlib
from collections.abc import Sequence
from datetime import datetime, timedelta, timezone
from itertools import islice
from typing import Any

from sqlalchemy import Connection, bindparam, select

from protocol import Receipt
from protocol.text import printable
from server_stub.findings.events import note_troubles
from server_stub.fleet.dates import date_report, note_changed_history
from server_stub.fleet.tokens import authorize, find_tokens, token_with
from server_stub.ingest.clones import clone_state_after
from server_stub.ingest.comparison import Comparison
from server_stub.ingest.endings import end_unwatched
from server_stub.ingest.hints import store_hints
from server_stub.ingest.limits import DEFAULT_LIMITS, TokenLimits, check_machines
from server_stub.ingest.places import store_places
from server_stub.ingest.ratelimit import spend
from server_stub.ingest.run_order import Alternation, position_of
from server_stub.ingest.submission import Submission
from server_stub.problems import Forbidden, Problem
from server_stub.store.columns import AnyRow, storable
from server_stub.store.database import execute_each
from server_stub.store.tables import bodies, events, machine_tags, machines, reports, tokens

_MOST_FAILING = 20  # checkers of one machine
_EARLIEST = datetime.min.replace(tzinfo=timezone.utc)
_INSTANT = timedelta(microseconds=1)

_MACHINE = select(machines).where(machines.c.hostname_key == bindparam("key"))
_REPEAT = select(reports.c.id).where(
    reports.c.machine_id == bindparam("machine"), reports.c.key_hash == bindparam("key")
)
_BODY = select(bodies.c.id).where(
    bodies.c.machine_id == bindparam("machine"), bodies.c.hash == bindparam("hash")
)
_ADD_REPORT = reports.insert().returning(*reports.c["id", "body_id", "size"])
_CHANGE_MACHINE = machines.update().where(machines.c.id == bindparam("machine"))


def store_batch(
    connection: Connection,
    batch: Sequence[Submission],
    rate_limit: int = 0,
    limits: TokenLimits = DEFAULT_LIMITS,
) -> list[Receipt | Problem]:
    """One outcome for each submission, in order. A refusal comes before any change, and spoils no other."""
    outcomes: list[Receipt | Problem] = []
    for submission in batch:
        try:
            outcomes.append(_store(connection, submission, rate_limit, limits))
        except Problem as refusal:
            outcomes.append(refusal)
    return outcomes


def _store(connection: Connection, new: Submission, rate_limit: int, limits: TokenLimits) -> Receipt:
    authorize(token_with(connection, new.token.secret_hash), "report", new.received_at)  # as it is now
    machine = connection.execute(_MACHINE, {"key": new.hostname_key}).first()
    if machine and machine.token_id not in (None, new.token.id):
        _check_owner(connection, machine, new)
    if machine and (repeat := connection.scalar(_REPEAT, {"machine": machine.id, "key": new.key_hash})):
        return Receipt(status="ok", report_id=repeat, machine_id=machine.id)
    refilled_at = spend(machine.refilled_at if machine else None, new.received_at, rate_limit)
    if not machine or machine.token_id != new.token.id:
        check_machines(connection, new.token.id, limits)
    machine = machine or _add_machine(connection, new)
    late, alternation = position_of(connection, machine, new)
    if late:
        report_id, changes = _add_late(connection, machine, new)
    else:
        report_id, changes = _add_current(connection, machine, new, alternation)
    own = {"machine": machine.id, "token_id": new.token.id, "refilled_at": refilled_at}
    connection.execute(_CHANGE_MACHINE, own | changes)
    return Receipt(status="ok", report_id=report_id, machine_id=machine.id)


def _check_owner(connection: Connection, machine: AnyRow, new: Submission) -> None:
    [owner] = find_tokens(connection, tokens.c.id == machine.token_id)
    if owner.state(new.received_at) == "active":
        name = shlex.quote(printable(new.hostname))
        argument = f"-- {name}" if new.hostname.startswith("-") else name
        raise Forbidden(
            f"The machine {name} belongs to another token. If this is that machine, run "
            f"`update-receiver machine release {argument}` on the receiver, or revoke the other token. "
            "If not, give this one a hostname of its own."
        )


def _add_machine(connection: Connection, new: Submission) -> AnyRow:
    names = {"hostname_key": new.hostname_key, "hostname": new.hostname, "tags": []}
    times = dict.fromkeys(("created_at", "last_report_at", "dated_at"), new.received_at)
    return connection.execute(machines.insert().returning(machines), {**names, **times, **new.summary}).one()


def _add_late(connection: Connection, machine: AnyRow, new: Submission) -> tuple[int, dict[str, Any]]:
    """It only goes into history. Gives its id, and the changes to the machine's row."""
    dated_at = min(new.timestamp, max(machine.dated_at, _EARLIEST + _INSTANT) - _INSTANT)
    stored = _add_to_history(connection, machine, new, dated_at, cloned=bool(machine.cloned_at))
    return stored.id, {"stored_bytes": machine.stored_bytes + stored.size}


def _add_current(
    connection: Connection, machine: AnyRow, new: Submission, alternation: Alternation | None
) -> tuple[int, dict[str, Any]]:
    """Gives its id, and the changes to the machine's row."""
    now, follows, issued_at = new.received_at, new.follows(machine.run), new.token.issued_at
    dated_at = date_report(connection, machine, new.timestamp, now, follows=follows, issued_at=issued_at)
    clones = clone_state_after(connection, machine, alternation, dated_at, now)
    cloned, was_cloned = bool(clones.cloned_at), bool(machine.cloned_at)
    comparison = None
    if new.body_hash != machine.body_hash or alternation or cloned != was_cloned:
        since = clones.suspected_since if alternation else None
        comparison = Comparison(
            connection, machine.id, new, cloned=cloned, was_cloned=was_cloned, suspected_since=since
        )
    findings_size = comparison.size if comparison else 0
    stored = _add_to_history(connection, machine, new, dated_at, cloned=cloned, findings_size=findings_size)
    changes: dict[str, Any] = {"stored_bytes": machine.stored_bytes + stored.size}
    if machine.retired_at:
        note_changed_history(connection, machine.id)
    if any(one.last_success_at and one.last_success_at > machine.checked_at for one in new.updaters.values()):
        connection.execute(events.update().where(events.c.machine_id == machine.id).values(due_at=None))
    unsettles = "restart" in new.checks.failed  # a proof that this has put off may be due by now
    if comparison:
        comparison.apply(stored.id, dated_at)
        store_hints(connection, machine.id, new.hints, new.checks.missed)
        growth, has_places = store_places(
            connection, machine.id, new.places, new.checks.missed, cloned=cloned
        )
        changes = {"stored_bytes": changes["stored_bytes"] + growth, **_describe(connection, machine, new)}
        if has_places and not cloned:
            end_unwatched(connection, machine.id, new.checks, dated_at, was_cloned=was_cloned)
        unsettles |= has_places or comparison.unsettles
    if unsettles:
        changes["unsettled_since"] = min(machine.unsettled_since or dated_at, dated_at)
    if comparison or new.errors:
        _note_troubles(connection, machine.id, new, cloned=cloned)
    return stored.id, {
        **changes,
        "report_id": stored.id,
        "body_id": stored.body_id,
        "body_hash": new.body_hash,
        "heard_at": None,
        "retired_at": None,
        "checked_at": new.timestamp,
        "dated_at": dated_at,
        "last_report_at": now,
        "run": machine.run if new.run is None else new.run,
        **clones._asdict(),
        **new.summary,
    }


def _add_to_history(
    connection: Connection,
    machine: AnyRow,
    new: Submission,
    dated_at: datetime,
    *,
    cloned: bool,
    findings_size: int = 0,
) -> AnyRow:
    if dated_at.date() < new.received_at.date():
        note_changed_history(connection, machine.id)
    body_id, body_size = _keep_body(connection, machine, new)
    row = {
        "machine_id": machine.id,
        "body_id": body_id,
        "size": 150 + sum(len(text or "") for text in new.times.values()) + body_size + findings_size,
        "timestamp": new.timestamp,
        "dated_at": dated_at,
        "received_at": new.received_at,
        "key_hash": new.key_hash,
        "run": new.run,
        "previous_run": new.previous_run,
        "cloned": cloned,
        **new.times,
        **new.summary,
    }
    return connection.execute(_ADD_REPORT, row).one()


def _keep_body(connection: Connection, machine: AnyRow, new: Submission) -> tuple[int, int]:
    """Its id, and the bytes that it adds: none if its machine has sent it before."""
    if new.body_hash == machine.body_hash:
        return machine.body_id, 0
    if known := connection.scalar(_BODY, {"machine": machine.id, "hash": new.body_hash}):
        return known, 0
    row = {"machine_id": machine.id, "hash": new.body_hash, "compressed": (packed := zlib.compress(new.body))}
    return connection.execute(bodies.insert().returning(bodies.c.id), row).scalar_one(), 100 + len(packed)


def _describe(connection: Connection, machine: AnyRow, new: Submission) -> dict[str, Any]:
    if (tags := new.tags) != machine.tags:
        connection.execute(machine_tags.delete().where(machine_tags.c.machine_id == machine.id))
        rows = ({"machine_id": machine.id, "tag": tag} for tag in tags)
        execute_each(connection, machine_tags.insert(), rows)
    return {"hostname": new.hostname, "tags": tags, "os": new.os, "agent_version": new.agent_version}


def _note_troubles(connection: Connection, machine_id: int, new: Submission, *, cloned: bool) -> None:
    """A failed check may not have come as far as the automatic updates."""
    failing = (("failing", name, error) for name, error in new.errors)
    broken = (("updater", name, one.failure) for name, one in new.updaters.items() if one.failure)
    found = [*islice(failing, _MOST_FAILING), *islice(broken, _MOST_FAILING), *[("cloned", "", "")] * cloned]
    holding = {(kind, storable(subject)): storable(detail[:4000]) for kind, subject, detail in found}

    def is_unseen(kind: str, checker: str) -> bool:
        return kind == "updater" and checker not in new.updaters and new.checks.missed(checker)

    note_troubles(connection, machine_id, ("failing", "cloned", "updater"), holding, is_unseen)
