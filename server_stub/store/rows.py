"""What a list holds, and its filters. Free of the web stack, so that the commands can use it too."""

from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from itertools import chain, groupby
from operator import itemgetter
from typing import Any

from sqlalchemy import ColumnElement, Connection, and_, func, or_, true

from server_stub.problems import Invalid
from server_stub.store.columns import AnyRow, AnySelect

MOST_VALUES = 100
_BATCH = 1000
_MOST_TEXT = 500_000  # characters; escaped and in memory, each can take 20 bytes

Record = dict[str, Any]


@dataclass(frozen=True)
class Rows:
    """A list in the database, before it is sorted and paged. The statement's columns are its fields."""

    statement: AnySelect
    sortable: Mapping[str, ColumnElement[Any]]
    order: Sequence[ColumnElement[Any]]  # the default; it also breaks ties, so it must leave none
    count_with_page: bool = field(default=False, kw_only=True)  # for few rows that take long to find

    @property
    def fields(self) -> Sequence[str]:
        # SQLAlchemy's names are a subclass of str, which takes several times as long to write as JSON.
        return list(map(str, self.statement.selected_columns.keys()))

    def sorted_by(self, sort: Sequence[str]) -> AnySelect:
        terms = (
            self.sortable[name].desc() if descending else self.sortable[name].asc()
            for name, descending in sort_terms(sort, self.sortable)
        )
        # Left alone, SQLite sorts nulls first and PostgreSQL last.
        return self.statement.order_by(*(term.nulls_last() for term in terms), *self.order)

    def count(self, connection: Connection) -> int:
        counted = self.statement.with_only_columns(true(), maintain_column_froms=True).subquery()
        return connection.execute(func.count().select().select_from(counted)).scalar_one()

    def page(self, connection: Connection, sort: Sequence[str], part: slice) -> tuple[list[Record], int]:
        """With the count of all."""
        if not self.count_with_page:
            return list(self.read(connection, sort, part)), self.count(connection)
        counting = replace(self, statement=self.statement.add_columns(func.count().over().label("in_all")))
        records = list(counting.read(connection, sort, part))
        if records:
            return records, records[0]["in_all"]
        return [], self.count(connection) if part.start else 0

    def read(
        self, connection: Connection, sort: Sequence[str], part: slice | None = None
    ) -> Iterator[Record]:
        """Without `part`, every row, with only a few in memory at a time."""
        statement, fields = self.sorted_by(sort), self.fields
        if part:
            statement = statement.slice(part.start, part.stop)
        else:
            statement = statement.execution_options(yield_per=_BATCH)
        with connection.execute(statement) as found:
            for row in found:
                yield dict(zip(fields, row, strict=True))


@dataclass
class Records:
    """A short list that was worked out in Python, in its default order. It reads like `Rows`."""

    records: Sequence[Record]
    fields: Sequence[str]
    sortable: Mapping[str, Callable[[Record], Any]]

    @staticmethod
    def of(records: Sequence[Record], fields: Collection[str]) -> "Records":
        """Sortable by each field."""
        return Records(records, list(fields), {name: itemgetter(name) for name in fields})

    def count(self, _: Connection) -> int:
        return len(self.records)

    def page(self, connection: Connection, sort: Sequence[str], part: slice) -> tuple[list[Record], int]:
        return list(self.read(connection, sort, part)), self.count(connection)

    def read(self, _: Connection, sort: Sequence[str], part: slice | None = None) -> Iterator[Record]:
        records = list(self.records)
        for name, descending in reversed(sort_terms(sort, self.sortable)):
            key = self.sortable[name]
            known = sorted((one for one in records if key(one) is not None), key=key, reverse=descending)
            records = known + [one for one in records if key(one) is None]
        return iter(records[part or slice(None)])


class ByMachine:
    """The rows of a statement whose first column is a machine's id, handed out a machine at a time."""

    def __init__(self, connection: Connection, rows: AnySelect) -> None:
        ordered = rows.order_by(rows.selected_columns[0]).execution_options(yield_per=_BATCH)
        self._groups = groupby(
            chain.from_iterable(connection.execute(ordered).partitions()), key=itemgetter(0)
        )
        self._next = next(self._groups, None)

    def get(self, machine_id: int) -> list[AnyRow]:
        """Ask in the order of the ids."""
        while self._next and self._next[0] < machine_id:
            self._next = next(self._groups, None)
        return list(self._next[1]) if self._next and self._next[0] == machine_id else []


def for_one_page(connection: Connection, statement: AnySelect) -> Iterator[AnyRow]:
    """Its first rows, until their text is as much as a page can hold."""
    room = _MOST_TEXT
    with connection.execute(statement.execution_options(yield_per=200)) as found:
        for row in found:
            yield row
            if (room := room - sum(len(cell) for cell in row if isinstance(cell, str))) < 0:
                return


def sort_terms(sort: Sequence[str], sortable: Mapping[str, object]) -> list[tuple[str, bool]]:
    """Each value of `sort` as a field and whether it descends."""
    terms = []
    for spelled in _given("sort", sort):
        name, _, direction = (part.strip().lower() for part in spelled.partition(","))
        if name not in sortable or direction not in ("", "asc", "desc"):
            rule = f"must be FIELD, FIELD,asc or FIELD,desc, with one of {', '.join(sortable)}"
            raise Invalid({"sort": [rule]})
        terms.append((name, direction == "desc"))
    return terms


def chosen_fields(values: Sequence[str], offered: Sequence[str]) -> Sequence[str]:
    """From the values of `fields`: `a,b` keeps these, in this order, and `-a,-b` keeps the others."""
    parts = (part.strip().lower() for value in _given("fields", values) for part in value.split(","))
    names = list(dict.fromkeys(filter(None, parts)))
    dropped = [name[1:] for name in names if name.startswith("-")]
    if 0 < len(dropped) < len(names):
        raise Invalid({"fields": ["must name either fields to keep (a,b) or fields to leave out (-a,-b)"]})
    if not set(dropped or names) <= set(offered):
        raise Invalid({"fields": [f"must be among {', '.join(offered)}"]})
    if len(dropped) == len(offered):
        raise Invalid({"fields": ["must leave at least one field"]})
    return names if names and not dropped else [name for name in offered if name not in dropped]


def any_of(
    name: str,
    values: Sequence[str],
    condition: Callable[[str], ColumnElement[bool]],
    allowed: Sequence[str] = (),
) -> ColumnElement[bool]:
    """The filter for the parameter `name`: a row meets `condition` for a wanted value and no unwanted one."""
    wanted, unwanted = split_filter(name, values, allowed)
    # Not a plain NOT, which would also drop a row whose condition is null.
    excluded = (condition(value).self_group().is_not(true()) for value in unwanted)
    return and_(or_(*map(condition, wanted)) if wanted else true(), *excluded)


def split_filter(name: str, values: Sequence[str], allowed: Sequence[str]) -> tuple[list[str], list[str]]:
    """The wanted values, and those that a leading `-` excludes. `\\-` spells a `-` that does not."""
    wanted, unwanted = [], []
    for value in _given(name, values):
        if value.startswith("-") and value != "-":
            unwanted.append(value[1:])
        else:
            wanted.append(value[1:] if value.startswith("\\-") else value)
    if allowed and not {*wanted, *unwanted} <= set(allowed):
        raise Invalid({name: [f"must be one of {', '.join(allowed)}; a leading - excludes it"]})
    return wanted, unwanted


def _given(name: str, values: Sequence[str]) -> list[str]:
    """A form sends its empty fields too."""
    if len(values) > MOST_VALUES:
        raise Invalid({name: [f"may be given at most {MOST_VALUES} times"]})
    return [value for value in values if value]
