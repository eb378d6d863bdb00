"""The envelope of every list: its paging, sorting and filters."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Annotated, Any, Generic, TypeVar

from fastapi import Depends, Query, Response
from pydantic import BaseModel
from sqlalchemy import ColumnElement, Connection, func, or_, true

from protocol.report import MAX_INTEGER
from server_stub.problems import Invalid
from server_stub.store.columns import AnySelect
from server_stub.web.responses import json_response

DEFAULT_SIZE = 100
MAX_SIZE = 1000
_MOST_VALUES = 100

Item = TypeVar("Item")


class Page(BaseModel):
    number: int
    size: int
    total: int


class Envelope(BaseModel, Generic[Item]):
    items: list[Item]
    page: Page


@dataclass(frozen=True)
class Rows:
    """A list before it is sorted and paged. The statement's columns are the fields of an item."""

    statement: AnySelect
    sortable: Mapping[str, ColumnElement[Any]]
    order: Sequence[ColumnElement[Any]]  # the default; it also breaks ties, so it must leave none

    def sorted_by(self, sort: Sequence[str]) -> AnySelect:
        terms = [self._term(spelled) for spelled in _given("sort", sort)]
        return self.statement.order_by(*terms, *self.order)

    def count(self, connection: Connection) -> int:
        counted = self.statement.with_only_columns(true(), maintain_column_froms=True).subquery()
        return connection.execute(func.count().select().select_from(counted)).scalar_one()

    def _term(self, spelled: str) -> ColumnElement[Any]:
        name, _, direction = (part.strip().lower() for part in spelled.partition(","))
        if name not in self.sortable or direction not in ("", "asc", "desc"):
            rule = f"must be FIELD, FIELD,asc or FIELD,desc, with one of {', '.join(self.sortable)}"
            raise Invalid({"sort": [rule]})
        column = self.sortable[name]
        # Left alone, SQLite sorts nulls first and PostgreSQL last.
        return (column.desc() if direction == "desc" else column.asc()).nulls_last()


@dataclass(frozen=True)
class Listing:
    """Which part of a list the caller wants."""

    page: int = 0
    size: int = DEFAULT_SIZE
    sort: Sequence[str] = ()

    def fetch(self, connection: Connection, rows: Rows) -> dict[str, Any]:
        found = connection.execute(rows.sorted_by(self.sort).limit(self.size).offset(self.page * self.size))
        fields = list(found.keys())
        return {
            "items": [dict(zip(fields, row, strict=True)) for row in found],
            "page": {"number": self.page, "size": self.size, "total": rows.count(connection)},
        }

    def respond(self, connection: Connection, rows: Rows) -> Response:
        return json_response(self.fetch(connection, rows))


Repeatable = Annotated[list[str], Query(default_factory=list)]


async def _listing(
    sort: Annotated[list[str], Query(default_factory=list, description="`field` or `field,desc`.")],
    page: Annotated[int, Query(ge=0, le=MAX_INTEGER, description="Counts from 0.")] = 0,
    size: Annotated[int, Query(ge=1, le=MAX_SIZE)] = DEFAULT_SIZE,
) -> Listing:
    return Listing(page, size, sort)


AskedListing = Annotated[Listing, Depends(_listing)]


def any_of(
    name: str,
    values: Sequence[str],
    condition: Callable[[str], ColumnElement[bool]],
    allowed: Sequence[str] = (),
) -> ColumnElement[bool]:
    """The filter for the parameter `name`: a row must meet `condition` for one of its values."""
    given = _given(name, values)
    if allowed and not set(given) <= set(allowed):
        raise Invalid({name: [f"must be one of {', '.join(allowed)}"]})
    return or_(*map(condition, given)) if given else true()


def _given(name: str, values: Sequence[str]) -> list[str]:
    """A form sends its empty fields too."""
    if len(values) > _MOST_VALUES:
        raise Invalid({name: [f"may be given at most {_MOST_VALUES} times"]})
    return [value for value in values if value]
