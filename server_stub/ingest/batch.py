"""Storing many reports in one transaction. They cost a few statements for all together."""

import shlex
from collections import Counter, defaultdict
from collections.abc import Container, Sequence
from datetime import datetime

from sqlalchemy import Connection, bindparam, select

from protocol import Receipt
from protocol.text import printable
from server_stub.fleet.machines import delete_machine
from server_stub.fleet.stored_bytes import report_size
from server_stub.fleet.tokens import Token, authorize, find_tokens
from server_stub.ingest.arrival import Arrival, receive
from server_stub.ingest.clones import Belief
from server_stub.ingest.limits import (
    DEFAULT_LIMITS,
    TokenLimits,
    machines_of,
    may_have_too_many,
    too_many_machines,
)
from server_stub.ingest.new_content import apply_changes
from server_stub.ingest.ratelimit import TooOften, spend
from server_stub.ingest.submission import Submission
from server_stub.problems import Forbidden, Problem
from server_stub.store.columns import AnyRow
from server_stub.store.database import upsert
from server_stub.store.tables import machines, reports, tokens

Outcome = Receipt | Problem

_TOKENS = select(tokens).where(tokens.c.id.in_(bindparam("ids", expanding=True)))
_NAMED = machines.c.hostname_key.in_(bindparam("keys", expanding=True))
_KNOWN_KEYS = select(machines.c.hostname_key).where(_NAMED)
_LOCK_MACHINES = (
    select(
        *machines.c[("id", "hostname_key", "token_id", "refilled_at", "stored_bytes", *Belief._fields)],
        *machines.c["report_id", "body_id", "body_hash", "run", "dated_at", "checked_at", "last_report_at"],
    )
    .where(_NAMED)
    .order_by(machines.c.hostname_key)  # one order for all receivers, or they would deadlock
    .with_for_update()
)
_FIND_REPEATS = select(*reports.c["machine_id", "key_hash", "id"]).where(
    reports.c.machine_id.in_(bindparam("machines", expanding=True)),
    reports.c.key_hash.in_(bindparam("hashes", expanding=True)),
)
_ADD_REPORTS = reports.insert().returning(reports.c.machine_id, reports.c.id)
_CHANGE_MACHINE = machines.update().where(machines.c.id == bindparam("machine"))


def store_batch(
    connection: Connection,
    batch: Sequence[Submission],
    rate_limit: int = 0,
    limits: TokenLimits = DEFAULT_LIMITS,
) -> list[Outcome]:
    """One outcome for each submission, in order. A refusal changes nothing and spoils no other."""
    outcomes: dict[Submission, Outcome] = {}
    for submissions in _rounds(batch):
        outcomes.update(_store_round(connection, submissions, rate_limit, limits))
    return [outcomes[submission] for submission in batch]


def _rounds(batch: Sequence[Submission]) -> list[list[Submission]]:
    """Each round has a machine at most once, so that a report sees the one before it as stored."""
    rounds = defaultdict(list)
    seen: Counter[str] = Counter()
    for submission in batch:
        rounds[seen[submission.hostname_key]].append(submission)
        seen[submission.hostname_key] += 1
    return list(rounds.values())


def _store_round(
    connection: Connection, submissions: list[Submission], rate_limit: int, limits: TokenLimits
) -> dict[Submission, Outcome]:
    outcomes = _refused_tokens(connection, submissions)
    machine_of = _lock_machines(
        connection, [submission for submission in submissions if submission not in outcomes]
    )
    repeats = _find_repeats(connection, machine_of)
    refilled_at = {}
    for submission, machine in machine_of.items():
        if _other_owner(connection, machine, submission):
            outcomes[submission] = _not_yours(submission.hostname)
        elif report_id := repeats.get((machine.id, submission.key_hash)):
            outcomes[submission] = Receipt(status="ok", report_id=report_id, machine_id=machine.id)
        else:
            try:
                refilled_at[machine.id] = spend(machine.refilled_at, submission.received_at, rate_limit)
            except TooOften as refusal:
                outcomes[submission] = refusal
    outcomes.update(_over_limit(connection, _without(machine_of, outcomes), limits))
    if fresh := _without(machine_of, outcomes):
        arrivals = [receive(connection, machine, submission) for submission, machine in fresh.items()]
        outcomes.update(_add_reports(connection, arrivals, refilled_at))
    return outcomes


def _without(machine_of: dict[Submission, AnyRow], done: Container[Submission]) -> dict[Submission, AnyRow]:
    return {submission: machine for submission, machine in machine_of.items() if submission not in done}


def _over_limit(
    connection: Connection, machine_of: dict[Submission, AnyRow], limits: TokenLimits
) -> dict[Submission, Outcome]:
    """Refuses those that would give their token one machine too many."""
    joining = [
        one for one, row in machine_of.items() if row.report_id is None or row.token_id != one.token.id
    ]
    if not joining or not may_have_too_many(connection, limits):
        return {}
    created = Counter(row.token_id for row in machine_of.values() if row.report_id is None)
    owned = {id: machines_of(connection, id) - created[id] for id in {one.token.id for one in joining}}
    refused: dict[Submission, Outcome] = {}
    for submission in joining:
        owned[submission.token.id] += 1
        if owned[submission.token.id] > limits.machines:
            refused[submission] = too_many_machines(limits)
            if machine_of[submission].report_id is None:
                delete_machine(connection, machine_of[submission].id)
    return refused


def _refused_tokens(connection: Connection, submissions: list[Submission]) -> dict[Submission, Outcome]:
    """The route may have let a token in from memory; what counts is the database, now."""
    senders = connection.execute(_TOKENS, {"ids": list({submission.token.id for submission in submissions})})
    by_secret = {row.secret_hash: Token(**row._asdict()) for row in senders}
    refused: dict[Submission, Outcome] = {}
    for submission in submissions:
        try:
            authorize(by_secret.get(submission.token.secret_hash), "report", submission.received_at)
        except Problem as refusal:
            refused[submission] = refusal
    return refused


def _lock_machines(connection: Connection, submissions: list[Submission]) -> dict[Submission, AnyRow]:
    """Creates those that are new. Another receiver may be creating or deleting the same ones."""
    wanted = {submission.hostname_key: submission for submission in submissions}
    locked = {}
    # Creating one while holding others could deadlock, except under SQLite's single lock.
    create = connection.dialect.name != "sqlite"
    while wanted:
        if create:
            _create_missing(connection, wanted)
        for machine in connection.execute(_LOCK_MACHINES, {"keys": list(wanted)}).all():
            locked[wanted.pop(machine.hostname_key)] = machine
        create = True
    return locked


def _create_missing(connection: Connection, wanted: dict[str, Submission]) -> None:
    known = connection.scalars(_KNOWN_KEYS, {"keys": list(wanted)})
    if rows := [_new_machine(wanted[key]) for key in sorted(wanted.keys() - set(known))]:
        connection.execute(upsert(connection, machines).on_conflict_do_nothing(), rows)


def _new_machine(submission: Submission) -> dict[str, object]:
    return {
        "hostname_key": submission.hostname_key,
        "hostname": submission.hostname,
        "token_id": submission.token.id,
        "created_at": submission.received_at,
        "last_report_at": submission.received_at,
        "dated_at": submission.received_at,
        "tags": [],
        **submission.summary,
    }


def _find_repeats(
    connection: Connection, machine_of: dict[Submission, AnyRow]
) -> dict[tuple[int, bytes | None], int]:
    keyed = {row.id: submission.key_hash for submission, row in machine_of.items() if submission.key_hash}
    if not keyed:
        return {}
    found = connection.execute(_FIND_REPEATS, {"machines": list(keyed), "hashes": list(keyed.values())})
    return {(row.machine_id, row.key_hash): row.id for row in found}


def _other_owner(connection: Connection, machine: AnyRow, submission: Submission) -> Token | None:
    if machine.token_id in (None, submission.token.id):
        return None
    [owner] = find_tokens(connection, tokens.c.id == machine.token_id)
    return owner if owner.state(submission.received_at) == "active" else None


def _not_yours(hostname: str) -> Forbidden:
    name = shlex.quote(printable(hostname))
    argument = f"-- {name}" if hostname.startswith("-") else name
    return Forbidden(
        f"The machine {name} belongs to another token. If this is that machine, run "
        f"`update-receiver machine release {argument}` on the receiver, or revoke the other token. "
        "If not, give this one a hostname of its own."
    )


def _add_reports(
    connection: Connection, arrivals: list[Arrival], refilled_at: dict[int, datetime | None]
) -> dict[Submission, Receipt]:
    new_bodies, growth = apply_changes(connection, arrivals)
    rows = [one.report_row(new_bodies.get(one.machine.id, one.machine.body_id)) for one in arrivals]
    report_ids = {row.machine_id: row.id for row in connection.execute(_ADD_REPORTS, rows)}
    current, late = [], []
    for one, row in zip(arrivals, rows, strict=True):
        id = one.machine.id
        always = {
            "machine": id,
            "token_id": one.submission.token.id,
            "refilled_at": refilled_at[id],
            "stored_bytes": one.machine.stored_bytes + growth[id] + report_size(one.submission.durations),
        }
        if one.late:
            late.append(always)
        else:
            current.append({**always, "report_id": report_ids[id], "body_id": row["body_id"], **one.state()})
    for changes in filter(None, (current, late)):
        connection.execute(_CHANGE_MACHINE, changes)
    return {
        one.submission: Receipt(status="ok", report_id=report_ids[one.machine.id], machine_id=one.machine.id)
        for one in arrivals
    }
