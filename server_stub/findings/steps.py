"""When the installed version changes and a finding goes on, an ended copy of it stays for the proof."""

from collections.abc import Mapping
from datetime import datetime
from typing import Any, Literal

from sqlalchemy import ColumnElement, Connection, bindparam, literal, select

from server_stub.store.columns import AnyText, Time
from server_stub.store.database import execute_each
from server_stub.store.tables import findings

NOT_ENDED = {
    **dict.fromkeys(("resolved_at", "ending", "to_version", "ended_by")),
    **dict.fromkeys(("awaits_restart", "closed"), False),
}

_ENDED: dict[str, ColumnElement[Any]] = {
    "kind": bindparam("as_kind", type_=AnyText),
    "to_version": bindparam("reached", type_=AnyText),
    "resolved_at": bindparam("now", type_=Time),
    "ending": literal("updated"),
}
_COPY = {one.name: _ENDED.get(one.name, one) for one in findings.c if one.name != "id"}
_ADD = findings.insert().from_select(
    list(_COPY), select(*_COPY.values()).where(findings.c.id == bindparam("finding"))
)


def note_steps(
    connection: Connection, kind: Literal["step", "part"], reached: Mapping[int, str], now: datetime
) -> None:
    """Before the findings change. `reached` has the version that is now installed, by each one's id."""
    rows = ({"finding": id, "as_kind": kind, "reached": to, "now": now} for id, to in reached.items())
    execute_each(connection, _ADD, rows)
