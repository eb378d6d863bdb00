"""What is set aside, by whom, and until when?"""

from operator import itemgetter
from typing import get_args

from server_stub.fleet.exceptions import Kind, Shown, State, ignore_rules, made_by_admins
from server_stub.queries.definition import Asked, Parameter, Query
from server_stub.store.rows import Records, split_filter

_FILTERS = (
    Parameter("kind", "Only those of this kind.", choices=get_args(Kind), multi_valued=True),
    Parameter("state", "Only those in this state.", choices=get_args(State), multi_valued=True),
)


def _rows(asked: Asked) -> Records:
    records = [*made_by_admins(asked.connection, asked.now), *ignore_rules(asked.connection)]
    for one in _FILTERS:
        wanted, unwanted = split_filter(one.name, asked.values.get(one.name, ()), one.choices)
        records = [row for row in records if row[one.name] in set(wanted or one.choices) - set(unwanted)]
    return Records(records, list(Shown.model_fields), {name: itemgetter(name) for name in Shown.model_fields})


QUERY = Query(
    "exceptions",
    "One row for each accepted risk and maintenance, past ones too, and for each update that a host ignores.",
    _FILTERS,
    _rows,
    for_auditors=True,
)
