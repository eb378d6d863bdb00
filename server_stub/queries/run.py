"""From names and values, wherever they were typed, to a query's checked parameters and its result."""

from collections import defaultdict
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from datetime import datetime
from typing import Any

from sqlalchemy import Connection, true

from protocol.report import MAX_NAME
from protocol.text import printable, shorten
from server_stub.fleet.status import FLAGS
from server_stub.problems import Invalid
from server_stub.queries.cells import cell_text
from server_stub.queries.definition import Asked, Parameter, Query
from server_stub.queries.filters import CVE, true_or_false, unknown_flaws, unknown_tags, with_cves
from server_stub.queries.period import contradictions
from server_stub.store.rows import Record, Records, Rows, any_of, chosen_fields, sort_terms

_SHAPING = ("fields", "sort")
_ABOUT = Parameter("about", "", true_or_false)


@dataclass(frozen=True)
class Run:
    """Get one from `plan`."""

    query: Query
    given: Mapping[str, Sequence[str]]  # as typed
    values: Mapping[str, Any]

    @property
    def filters(self) -> list[tuple[str, str]]:
        own = (parameter.name for parameter in self.query.parameters)
        return [(name, value) for name in own for value in self.given.get(name, ())]

    def result(self, connection: Connection, now: datetime) -> "Result":
        """Raises Invalid for a `fields` or `sort` that the rows do not have."""
        cves = [with_cves(connection, value) for value in self.values.get(CVE.name, ())]
        asked = Asked(connection, now, {**self.values, CVE.name: cves} if cves else self.values)
        rows = self.query.rows(asked)
        sort_terms(self.given.get("sort", ()), rows.sortable)
        fields = chosen_fields(self.given.get("fields", ()), rows.fields)
        left_out = list(self.query.left_out(asked)) if self.query.left_out else None
        doubts = (warning for warn in self.query.warnings for warning in warn(asked))
        warnings = [*unknown_tags(asked), *unknown_flaws(asked), *(left_out or ()), *doubts]
        return Result(self, asked, rows, fields, warnings, ["Nothing is left out."] * (left_out == []))


@dataclass(frozen=True)
class Result:
    """Good for as long as its connection's transaction lasts."""

    run: Run
    asked: Asked
    rows: Rows | Records
    fields: Sequence[str]
    warnings: list[str]
    assurances: Sequence[str]  # what a file says where there is nothing to warn of

    @property
    def about(self) -> str | None:
        """The description, if a file is to have it."""
        return self.description if stands_alone(self.run.query, self.run.given) else None

    @property
    def description(self) -> str:
        """What a file needs to stand alone."""
        filters = ", ".join(f"{name}={value}" for name, value in self.run.filters) or "none"
        what = f"{self.run.query.title} as of {cell_text(self.asked.end)}. Filters: {filters}."
        return " ".join([what, *self.assurances, *self.warnings])

    def records(self, part: slice | None = None) -> Iterator[Record]:
        """With every field, chosen or not."""
        return self.rows.read(self.asked.connection, self.run.given.get("sort", ()), part)

    def rows_of_a_file(self) -> Iterator[list[Any]]:
        """With the chosen fields. The status says why `ok` may be wrong, unless a program has the flag."""
        hidden = [flag for flag in FLAGS if self.about or flag not in self.fields] * ("status" in self.fields)
        for record in self.records():
            if hidden and record["status"] == "ok" and (flag := next(filter(record.get, hidden), None)):
                record["status"] = flag
            yield [record[name] for name in self.fields]

    def count(self) -> int:
        return self.rows.count(self.asked.connection)


def stands_alone(query: Query, given: Mapping[str, Sequence[str]]) -> bool:
    """Whether its CSV and JSON have `about`."""
    if asked := given.get(_ABOUT.name):
        return asked[0].strip().lower() == "true"
    return query.for_auditors and "fields" not in given


def plan(query: Query, pairs: Iterable[tuple[str, str]]) -> Run:
    """Raises Invalid with every parameter at fault. An empty value, as a form sends it, is none."""
    known = {parameter.name: parameter for parameter in (*query.parameters, _ABOUT)}
    given, errors = defaultdict(list), defaultdict(list)
    for name, value in pairs:
        if name not in known and name not in _SHAPING:
            rule = f"is not a parameter of {query.key}, which takes {', '.join([*known, *_SHAPING])}"
            errors[shorten(printable(name), 50)] = [rule]
        elif value := value.strip():
            given[name].append(value)
    values = {}
    for name, parameter in known.items():
        try:
            if name in given:
                values[name] = _parse(parameter, given[name])
            elif parameter.mandatory:
                raise ValueError("is mandatory")
        except ValueError as error:
            errors[name].append(str(error))
        except Invalid as error:
            errors.update(error.errors)
    if not errors:
        for name, rule in contradictions(values):
            errors[name].append(rule)
    if errors:
        raise Invalid(dict(errors))
    return Run(query, dict(given), values)


def _parse(parameter: Parameter, texts: Sequence[str]) -> Any:
    if max(map(len, texts)) > MAX_NAME + 1:  # a name, and the - that excludes it
        raise ValueError(f"must be at most {MAX_NAME} characters")
    if parameter.multi_valued:
        any_of(parameter.name, texts, lambda _: true(), parameter.choices)  # for its checks
        return [parameter.parse(text) for text in texts]
    if len(texts) > 1:
        raise ValueError("may be given only once")
    return parameter.parse(texts[0])
