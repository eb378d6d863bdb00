"""What is set aside, by whom, and until when?"""

from dataclasses import replace
from typing import get_args

from sqlalchemy import select

from server_stub.fleet.exceptions import Kind, Shown, State, ignore_rules, made_by_admins
from server_stub.fleet.machines import hostname_key
from server_stub.queries.definition import Asked, Parameter, Query
from server_stub.queries.filters import TAG
from server_stub.store.rows import Record, Records, split_filter
from server_stub.store.tables import machines

_FILTERS = (
    Parameter("kind", "Only those of this kind.", choices=get_args(Kind), multi_valued=True),
    Parameter("state", "Only those in this state.", choices=get_args(State), multi_valued=True),
)


def all_set_aside(asked: Asked) -> list[Record]:
    """With `tag`, what names such a tag, or applies to a machine that has it."""
    records = [*made_by_admins(asked.connection, asked.now), *ignore_rules(asked.connection)]
    if not (given := asked.values.get(TAG.name)):
        return records
    tagged = asked.connection.execute(
        select(*machines.c["hostname_key", "tags"]).where(asked.where(TAG))
    ).all()
    hosts = {key for key, _ in tagged}
    tags = {None, *split_filter(TAG.name, given, ())[0], *(tag for _, own in tagged for tag in own)}
    return [
        one
        for one in records
        if (hostname_key(one["hostname"]) in hosts if one["hostname"] else one["tag"] in tags)
    ]


def _rows(asked: Asked) -> Records:
    records = all_set_aside(asked)
    for one in _FILTERS:
        wanted, unwanted = split_filter(one.name, asked.values.get(one.name, ()), one.choices)
        records = [row for row in records if row[one.name] in set(wanted or one.choices) - set(unwanted)]
    return Records.of(records, Shown.model_fields)


QUERY = Query(
    "exceptions",
    "One row for each accepted risk and maintenance, past ones too, and for each update that a host ignores.",
    [*_FILTERS, replace(TAG, description="Only those that apply to a machine with this tag.")],
    _rows,
    for_auditors=True,
)
