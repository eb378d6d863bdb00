"""Storing many reports in one transaction. They cost a few statements for all together."""

import shlex
from collections import Counter, defaultdict
from collections.abc import Sequence
from datetime import datetime

from sqlalchemy import Connection, bindparam, select

from protocol import Receipt
from protocol.text import printable
from server_stub.fleet.tokens import Token, authorize, find_tokens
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
    select(*machines.c["id", "hostname_key", "token_id", "body_id", "body_hash", "dated_at", "refilled_at"])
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


def store_batch(connection: Connection, batch: Sequence[Submission], rate_limit: int = 0) -> list[Outcome]:
    """One outcome for each submission, in order. A refusal changes nothing and spoils no other."""
    outcomes: dict[Submission, Outcome] = {}
    for turn in _turns(batch):
        outcomes.update(_store_turn(connection, turn, rate_limit))
    return [outcomes[submission] for submission in batch]


def _turns(batch: Sequence[Submission]) -> list[list[Submission]]:
    """Each turn has a machine at most once, so that a report sees the one before it as stored."""
    turns = defaultdict(list)
    seen: Counter[str] = Counter()
    for submission in batch:
        turns[seen[submission.hostname_key]].append(submission)
        seen[submission.hostname_key] += 1
    return list(turns.values())


def _store_turn(connection: Connection, turn: list[Submission], rate_limit: int) -> dict[Submission, Outcome]:
    outcomes = _refused_tokens(connection, turn)
    machine_of = _lock_machines(connection, [submission for submission in turn if submission not in outcomes])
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
    if fresh := {submission: row for submission, row in machine_of.items() if submission not in outcomes}:
        outcomes.update(_add_reports(connection, fresh, refilled_at))
    return outcomes


def _refused_tokens(connection: Connection, turn: list[Submission]) -> dict[Submission, Outcome]:
    """The route may have let a token in from memory; what counts is the database, now."""
    senders = connection.execute(_TOKENS, {"ids": list({submission.token.id for submission in turn})})
    by_secret = {row.secret_hash: Token(**row._asdict()) for row in senders}
    refused: dict[Submission, Outcome] = {}
    for submission in turn:
        try:
            authorize(by_secret.get(submission.token.secret_hash), "report", submission.received_at)
        except Problem as refusal:
            refused[submission] = refusal
    return refused


def _lock_machines(connection: Connection, turn: list[Submission]) -> dict[Submission, AnyRow]:
    """Creates those that are new. Another receiver may be creating or deleting the same ones."""
    wanted = {submission.hostname_key: submission for submission in turn}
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
        "dated_at": submission.dated_after(None),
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
    connection: Connection, fresh: dict[Submission, AnyRow], refilled_at: dict[int, datetime | None]
) -> dict[Submission, Receipt]:
    changed = {submission: row for submission, row in fresh.items() if submission.body_hash != row.body_hash}
    new_bodies = apply_changes(connection, changed) if changed else {}
    report_rows, machine_rows = [], []
    for submission, machine in fresh.items():
        shared = {
            "body_id": new_bodies.get(machine.id, machine.body_id),
            "dated_at": submission.dated_after(machine.dated_at),
            **submission.summary,
        }
        report_rows.append(
            {
                "machine_id": machine.id,
                "timestamp": submission.timestamp,
                "received_at": submission.received_at,
                "durations": submission.durations,
                "key_hash": submission.key_hash,
                **shared,
            }
        )
        machine_rows.append(
            {
                "machine": machine.id,
                "token_id": submission.token.id,
                "last_report_at": submission.received_at,
                "body_hash": submission.body_hash,
                "refilled_at": refilled_at[machine.id],
                **shared,
            }
        )
    report_ids = {row.machine_id: row.id for row in connection.execute(_ADD_REPORTS, report_rows)}
    connection.execute(
        _CHANGE_MACHINE, [{**row, "report_id": report_ids[row["machine"]]} for row in machine_rows]
    )
    return {
        submission: Receipt(status="ok", report_id=report_ids[machine.id], machine_id=machine.id)
        for submission, machine in fresh.items()
    }
