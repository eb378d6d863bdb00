"""Closing a machine's findings that have ended, each with its proof. Matching must be done."""

from collections import defaultdict
from collections.abc import Sequence
from datetime import datetime

from sqlalchemy import Connection, bindparam, or_, select

from server_stub.findings.clocks import LONGEST_DOUBT, hand_on, start_clocks, successors
from server_stub.findings.proof import Flaws, Proof, is_restart
from server_stub.fleet.deadlines import Deadlines
from server_stub.fleet.findings import CHANGE, OPEN, PATCHED
from server_stub.store.columns import AnyRow, Id
from server_stub.store.database import execute_each
from server_stub.store.tables import events, findings, fixes

_ROWS_AT_ONCE = 1000
_UNPROVEN = "not_offered", "not_watched"
_MACHINE = bindparam("machine", type_=Id)
_UNCLOSED = findings.c.machine_id == _MACHINE, ~findings.c.closed
_CONCERNED = or_(
    findings.c.package.in_(bindparam("packages", expanding=True)),
    *(column == "restart" for column in findings.c["kind", "checker"]),
)
_OPEN = select(findings).where(*_UNCLOSED, OPEN, findings.c.security_since.is_not(None), _CONCERNED)
# While the check for restarts fails, a fix may not be running yet. Its proof waits a while.
_RESTARTS_UNSEEN = select(events.c.id).where(
    events.c.machine_id == _MACHINE,
    events.c.kind == "failing",
    events.c.subject == "restart",
    ~events.c.ended,
)


class Closing:
    """For one transaction."""

    def __init__(self, connection: Connection) -> None:
        self._connection, due_at = connection, Deadlines(connection).due_at
        facts = select(findings, fixes.c.release, PATCHED.label("patched"), due_at.label("due_at"))
        facts = facts.outerjoin_from(findings, fixes, fixes.c.id == findings.c.fix_id).where(
            *_UNCLOSED, ~OPEN
        )
        order = *findings.c["awaits_restart", "package"], findings.c.kind.desc(), findings.c.id
        self._ended = facts.order_by(*order).limit(_ROWS_AT_ONCE)
        self.room = _ROWS_AT_ONCE
        self._known: dict[int, Flaws] = {}

    def conclude(self, machine: AnyRow) -> bool:
        """False if there is more than this transaction has `room` for."""
        connection, own = self._connection, {"machine": machine.id}
        start_clocks(connection, machine)
        if machine.suspected_since:
            Proof(connection, machine, (), self._known).withdraw()
        if not (ended := connection.execute(self._ended, own).all()):
            return True
        self.room -= len(ended)
        if is_cut := len(ended) == _ROWS_AT_ONCE:  # the rows of a package make one proof
            ended = [row for row in ended if row.package != ended[-1].package] or ended
        still_open = connection.execute(_OPEN, {**own, "packages": [row.package for row in ended]}).all()
        proof = Proof(connection, machine, [*still_open, *ended], self._known)
        kept_by = self._kept_by(machine, proof, ended, still_open)
        waiting = self._note_waiting(kept_by)
        fixed_at = {row.id: _fixed_at(machine, row, kept_by[row.id]) for row in ended if row.patched}
        if connection.scalar(_RESTARTS_UNSEEN, own):
            lately = machine.dated_at - LONGEST_DOUBT
            waiting |= {
                row.id for row in ended if row.due_at and fixed_at.get(row.id, row.resolved_at) > lately
            }
        spent = {row.id for row in ended if proof.is_idle(row)}
        done = [row for row in ended if row.id not in waiting and row.id not in spent]
        unseen = {id for id, some in kept_by.items() if any(one.ending in _UNPROVEN for one in some)}
        on_time = proof.write((row, fixed_at[row.id]) for row in done if row.patched and row.id not in unseen)
        closed = ({"finding": row.id, "closed": True, "on_time": on_time.get(row.id)} for row in done)
        execute_each(connection, CHANGE, closed)
        if gone := [*spent, *(row.id for row in done if row.kind == "part")]:
            connection.execute(findings.delete().where(findings.c.id.in_(gone)))
        return not (is_cut and (done or spent))

    def _note_waiting(self, kept_by: dict[int, list[AnyRow]]) -> set[int]:
        """Gives the ids of those whose old version is still there."""
        held = {id: [one for one in some if not one.resolved_at] for id, some in kept_by.items()}
        flags = {id: any(map(is_restart, some)) for id, some in held.items() if some}
        execute_each(self._connection, CHANGE, ({"finding": id, "awaits_restart": flags[id]} for id in flags))
        return set(flags)

    def _kept_by(
        self, machine: AnyRow, proof: Proof, ended: Sequence[AnyRow], still_open: Sequence[AnyRow]
    ) -> dict[int, list[AnyRow]]:
        """By each patched finding's id, those that have kept its old version there: a restart that is due,
        or another binary of its source. They too may have ended by now."""
        binaries = {row.id: proof.same_version_left(row) for row in ended if row.patched}
        restarts = defaultdict(list)
        others = [*still_open, *filter(is_restart, ended)]
        successions = list(successors(self._connection, machine, proof, ended, others))
        hand_on(self._connection, (one for one in successions if not one[0].resolved_at))
        for row, before in successions:
            for one in before if is_restart(row) else ():
                if one.patched and (not row.resolved_at or row.resolved_at > one.resolved_at):
                    restarts[one.id].append(row)
        return {
            id: [*some, *(row for one in (id, *(other.id for other in some)) for row in restarts[one])]
            for id, some in binaries.items()
        }


def _fixed_at(machine: AnyRow, row: AnyRow, kept_by: Sequence[AnyRow]) -> datetime:
    """When the old version was last seen to go."""
    own: datetime = machine.dated_at if row.awaits_restart else row.resolved_at
    return max((one.resolved_at or machine.dated_at for one in kept_by), default=own)
