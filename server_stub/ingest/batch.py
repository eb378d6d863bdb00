"""Storing many reports in one transaction. Repeated bodies cost a few statements for all together."""

import shlex
from collections import Counter, defaultdict
from collections.abc import Sequence

from sqlalchemy import Connection, bindparam, select

from protocol import Receipt, Report
from protocol.text import printable
from server_stub.fleet.reports import durations_of, keep_body
from server_stub.fleet.tokens import Token, authorize, find_tokens
from server_stub.ingest.pending import track_pending
from server_stub.ingest.submission import Submission
from server_stub.problems import Forbidden, Problem
from server_stub.store.columns import AnyRow, storable
from server_stub.store.database import upsert
from server_stub.store.tables import machine_tags, machines, reports, tokens

Outcome = Receipt | Problem

_LOCK_MACHINES = (
    select(*machines.c["id", "hostname_key", "token_id", "body_id", "body_hash", "dated_at"])
    .where(machines.c.hostname_key.in_(bindparam("keys", expanding=True)))
    .order_by(machines.c.hostname_key)  # one order for all receivers, or they would deadlock
    .with_for_update()
)
_FIND_REPEATS = select(*reports.c["machine_id", "key_hash", "id"]).where(
    reports.c.machine_id.in_(bindparam("machines", expanding=True)),
    reports.c.key_hash.in_(bindparam("hashes", expanding=True)),
)
_ADD_REPORTS = reports.insert().returning(reports.c.machine_id, reports.c.id)
_CHANGE_MACHINE = machines.update().where(machines.c.id == bindparam("machine"))


def store_batch(connection: Connection, batch: Sequence[Submission]) -> list[Outcome]:
    """One outcome for each submission, in order. A refusal changes nothing and spoils no other."""
    outcomes: dict[Submission, Outcome] = {}
    for turn in _turns(batch):
        outcomes.update(_store_turn(connection, turn))
    return [outcomes[submission] for submission in batch]


def _turns(batch: Sequence[Submission]) -> list[list[Submission]]:
    """Each turn has a machine at most once, so that a report sees the one before it as stored."""
    turns = defaultdict(list)
    seen: Counter[str] = Counter()
    for submission in batch:
        turns[seen[submission.hostname_key]].append(submission)
        seen[submission.hostname_key] += 1
    return list(turns.values())


def _store_turn(connection: Connection, turn: list[Submission]) -> dict[Submission, Outcome]:
    outcomes: dict[Submission, Outcome] = {}
    # The route may have let a token in from memory; what counts is the database, now.
    senders = find_tokens(connection, tokens.c.id.in_({submission.token.id for submission in turn}))
    by_secret = {token.secret_hash: token for token in senders}
    for submission in turn:
        try:
            authorize(by_secret.get(submission.token.secret_hash), "report", submission.received_at)
        except Problem as refusal:
            outcomes[submission] = refusal

    machine_of = _lock_machines(connection, [submission for submission in turn if submission not in outcomes])
    repeats = _find_repeats(connection, machine_of)
    for submission, machine in machine_of.items():
        if _other_owner(connection, machine, submission):
            outcomes[submission] = _not_yours(submission.report.hostname)
        elif report_id := repeats.get((machine.id, submission.key_hash)):
            outcomes[submission] = Receipt(status="ok", report_id=report_id, machine_id=machine.id)

    if fresh := {submission: row for submission, row in machine_of.items() if submission not in outcomes}:
        outcomes.update(_add_reports(connection, fresh))
    return outcomes


def _lock_machines(connection: Connection, turn: list[Submission]) -> dict[Submission, AnyRow]:
    """Creates those that are new. Another receiver may be creating or deleting the same ones."""
    wanted = {submission.hostname_key: submission for submission in turn}
    locked = {}
    while wanted:
        for machine in connection.execute(_LOCK_MACHINES, {"keys": list(wanted)}):
            locked[wanted.pop(machine.hostname_key)] = machine
        if wanted:
            rows = [_new_machine(wanted[key]) for key in sorted(wanted)]
            connection.execute(upsert(connection, machines).on_conflict_do_nothing(), rows)
    return locked


def _new_machine(submission: Submission) -> dict[str, object]:
    return {
        "hostname_key": submission.hostname_key,
        "hostname": submission.report.hostname,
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


def _add_reports(connection: Connection, fresh: dict[Submission, AnyRow]) -> dict[Submission, Receipt]:
    report_rows, machine_rows = [], []
    for submission, machine in fresh.items():
        unchanged = submission.body_hash == machine.body_hash
        shared = {
            "body_id": machine.body_id if unchanged else _change_body(connection, machine, submission),
            "dated_at": submission.dated_after(machine.dated_at),
            **submission.summary,
        }
        report_rows.append(
            {
                "machine_id": machine.id,
                "timestamp": submission.report.timestamp,
                "received_at": submission.received_at,
                "durations": durations_of(submission.report),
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


def _change_body(connection: Connection, machine: AnyRow, submission: Submission) -> int:
    """All that a report needs only when it differs from the one before. Gives its body's id."""
    _describe_machine(connection, machine.id, submission.report)
    track_pending(connection, machine.id, submission.report, submission.dated_after(machine.dated_at))
    return keep_body(connection, machine.id, submission.body, submission.body_hash)


def _describe_machine(connection: Connection, machine_id: int, report: Report) -> None:
    tags = list(dict.fromkeys(storable(tag) for tag in report.tags or ()))
    facts = {
        "hostname": report.hostname,
        "tags": tags,
        "os": report.os,
        "agent_version": report.agent_version,
    }
    connection.execute(_CHANGE_MACHINE, {"machine": machine_id, **facts})
    connection.execute(machine_tags.delete().where(machine_tags.c.machine_id == machine_id))
    if tags:
        connection.execute(machine_tags.insert(), [{"machine_id": machine_id, "tag": tag} for tag in tags])
