"""What a query is made of, and what it is given when it runs."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from datetime import datetime
from typing import Any, Literal

from sqlalchemy import ColumnElement, Connection, and_, true

from server_stub.store.rows import Records, Rows, any_of


@dataclass(frozen=True)
class Parameter:
    """`parse` raises ValueError with the rule. With a `condition`, the parameter is a filter."""

    name: str
    description: str
    parse: Callable[[str], Any] = str
    condition: Callable[[Any], ColumnElement[bool]] | None = None
    choices: Sequence[str] = ()
    mandatory: bool = False
    multi_valued: bool = False
    input: Literal["text", "number", "date"] = "text"


@dataclass(frozen=True)
class Asked:
    """One run. `values` has the parameters that were given: a list where one may repeat."""

    connection: Connection
    now: datetime
    values: Mapping[str, Any]

    @property
    def start(self) -> datetime | None:
        length = self.values.get("hours") or self.values.get("days")
        start: datetime | None = self.now - length if length else self.values.get("start_date")
        return start

    @property
    def end(self) -> datetime:
        """Never in the future, where every machine would be stale."""
        end: datetime = self.values.get("end_date", self.now)
        return min(end, self.now)

    def where(self, *parameters: Parameter) -> ColumnElement[bool]:
        """What the filters among them let through."""
        filters = (
            any_of(one.name, value, one.condition, one.choices) if one.multi_valued else one.condition(value)
            for one in parameters
            if one.condition and (value := self.values.get(one.name)) is not None
        )
        return and_(true(), *filters)


@dataclass(frozen=True)
class Chart:
    """Columns, one for each row of a short result, named by the field `label`."""

    title: str
    label: str
    colours: Mapping[str, str]  # by the field that gives a height
    stacked: bool = False


@dataclass(frozen=True)
class Query:
    key: str
    description: str
    parameters: Sequence[Parameter]
    rows: Callable[[Asked], Rows | Records]
    warnings: Sequence[Callable[[Asked], Iterable[str]]] = ()  # why the rows may not be the whole truth
    left_out: Callable[[Asked], Iterable[str]] | None = None  # warnings whose absence a file states too
    chart: Chart | None = None
    for_auditors: bool = False  # its files have `about` unless told otherwise

    @property
    def title(self) -> str:
        return self.key.replace("_", " ").capitalize()

    def describe(self) -> dict[str, Any]:
        told = ("name", "description", "mandatory", "multi_valued")
        parameters = [{fact: getattr(one, fact) for fact in told} for one in self.parameters]
        return {"key": self.key, "description": self.description, "parameters": parameters}
