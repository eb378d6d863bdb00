"""What was patched when, and was it in time?"""

import json
from collections.abc import Iterator
from dataclasses import replace
from typing import Any

from sqlalchemy import BigInteger, ColumnElement, Double, Text, cast, false, func, or_, select, type_coerce

from protocol.duration import format_duration
from server_stub.fleet.machines import as_like, hostname_key
from server_stub.queries import period
from server_stub.queries.definition import Asked, Parameter, Query
from server_stub.queries.filters import (
    CHECKER,
    CVE,
    HOSTNAME,
    TAG,
    flaws_in,
    package_filter,
    still_matching,
    yes_or_no,
)
from server_stub.store.rows import Rows
from server_stub.store.settings import load_settings
from server_stub.store.tables import flaw_lists, patches

_HUNDREDTH = 864_000_000  # of a day, in microseconds
_ON_TIME = patches.c.fixed_at <= patches.c.due_at


def _has(items: Any, item: str) -> ColumnElement[bool]:
    """Of a list in JSON. SQLite's LIKE would ignore letter case."""
    return func.replace(cast(items, Text), json.dumps(item), "") != cast(items, Text)


def with_flaw(ids: str) -> ColumnElement[bool]:
    has_one = or_(false(), *(_has(flaw_lists.c.names, id) for id in flaws_in(ids)))
    return patches.c.flaw_list_id.in_(select(flaw_lists.c.id).where(has_one))


_FILTERS: tuple[Parameter, ...] = (
    replace(
        HOSTNAME, condition=lambda name: patches.c.hostname_key.like(as_like(hostname_key(name)), escape="/")
    ),
    replace(
        TAG,
        description="A tag that the machine had on that day.",
        condition=lambda tag: _has(patches.c.tags, tag),
    ),
    package_filter(patches.c.package),
    replace(CVE, condition=with_flaw),
    replace(CHECKER, condition=lambda wanted: patches.c.checker == wanted),
    yes_or_no(
        "security", "Whether it was a security fix, and so had a deadline.", patches.c.due_at.is_not(None)
    ),
    yes_or_no("on_time", "Whether a security fix met its deadline.", _ON_TIME),
)


def _rows(asked: Asked) -> Rows:
    waited = type_coerce(patches.c.fixed_at - patches.c.first_seen_at, BigInteger)
    names = select(flaw_lists.c.names).where(flaw_lists.c.id == patches.c.flaw_list_id).scalar_subquery()
    columns = {
        **dict(patches.c["hostname", "checker", "package", "place", "from_version", "to_version"].items()),
        "cves": names,
        **dict(patches.c["exploited", "first_seen_at", "due_at", "fixed_at"].items()),
        "days": cast((waited + _HUNDREDTH // 2) // _HUNDREDTH, Double) / 100,
        "on_time": _ON_TIME,
        **dict(patches.c["tags", "machine_id"].items()),
    }
    listed = select(*(column.label(name) for name, column in columns.items())).where(asked.where(*_FILTERS))
    listed = listed.where(
        patches.c.fixed_at <= asked.end, *([patches.c.fixed_at >= asked.start] if asked.start else [])
    )
    sortable = {name: column for name, column in columns.items() if name not in ("cves", "tags")}
    order = [column.desc() for column in patches.c["fixed_at", "due_at", "id"]]
    return Rows(listed, {**sortable, "hostname": patches.c.hostname_key}, order)


def _beyond_history(asked: Asked) -> Iterator[str]:
    settings = load_settings(asked.connection)
    kept = {"Security fixes": settings.keep_patched}
    if not (asked.values.get("security") or "on_time" in asked.values):
        kept["Other updates"] = settings.keep
    for what, keep in kept.items():
        if (asked.start or asked.end) < asked.now - keep:
            yield f"{what} are kept for {format_duration(keep)}, so those before that may be missing."


QUERY = Query(
    "patched",
    "One row for each finding that an update or a removal ended, the latest first.",
    [
        period.last("days", "Only what was patched in the last so many days."),
        period.start_date("Only what was patched from this day or time on. Needs end_date."),
        period.end_date("Only what was patched up to this day or time."),
        *_FILTERS,
    ],
    _rows,
    warnings=[_beyond_history, still_matching],
    for_auditors=True,
)
