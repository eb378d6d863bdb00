"""Checking, storing and showing the definitions of exports."""

from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from datetime import datetime
from typing import Any

from pydantic import BaseModel, ConfigDict, Field, field_validator, model_validator
from sqlalchemy import Connection, exc, select

from server_stub import notify
from server_stub.exports.cron import next_due
from server_stub.problems import Conflict, Invalid, NotFound
from server_stub.queries.catalogue import catalogue, query_named
from server_stub.queries.formats import FormatName
from server_stub.queries.run import Run, plan
from server_stub.receiver import Receiver
from server_stub.store.columns import AnyRow
from server_stub.store.tables import exports

_READ_ONLY = ("id", "next_run_at")
_UNKNOWN = "is the stand-in for a URL that this export does not have; send the URL itself"
MAIL_EXAMPLE = "mailtos://USER:PASSWORD@smtp.example.com?from=updates@example.com&to=ops@example.com"
_ONLY_AN_ADDRESS = (
    "is a mail address alone, and the receiver also needs a mail server to send through; "
    f"write it like `{MAIL_EXAMPLE}`"
)


class Definition(BaseModel):
    model_config = ConfigDict(extra="forbid")

    name: str = Field(min_length=1, max_length=100)
    query: str
    parameters: dict[str, Any] = Field(
        default_factory=dict, description="Each is a string or a whole number, or a list of them."
    )
    format: FormatName = "csv"
    schedule: str | None = Field(default=None, max_length=200, examples=["0 6 * * MON Europe/Berlin"])
    notify: list[str] = Field(default_factory=list, max_length=10, description="Apprise URLs.")

    @model_validator(mode="before")
    @classmethod
    def _as_a_read_gave_it(cls, data: Any) -> Any:
        if not isinstance(data, dict):
            raise ValueError("must be a JSON object, sent with Content-Type: application/json")
        return {key: value for key, value in data.items() if key not in _READ_ONLY and value is not None}

    @field_validator("name")
    @classmethod
    def _one_line(cls, name: str) -> str:
        if not name.isprintable() or name != name.strip():
            raise ValueError("must be printable, with no space at the ends")
        return name

    @field_validator("query")
    @classmethod
    def _in_catalogue(cls, key: str) -> str:
        if key not in catalogue():
            raise ValueError(f"must be one of {', '.join(catalogue())}")
        return key


class Export(Definition):
    id: int
    next_run_at: datetime | None


FIELDS = ("id", *Definition.model_fields, "next_run_at")


def shown(row: Mapping[str, Any]) -> dict[str, Any]:
    return {name: row[name] for name in FIELDS} | {"notify": notify.names(row["notify"])}


def as_typed(parameters: Mapping[str, Any]) -> dict[str, list[str]]:
    """Saved parameters, as a form would have sent them."""
    listed = {name: given if isinstance(given, list) else [given] for name, given in parameters.items()}
    return {
        name: texts for name, values in listed.items() if (texts := [str(one) for one in values if one != ""])
    }


def planned(key: str, parameters: Mapping[str, Any]) -> Run:
    pairs = []
    for name, given in parameters.items():
        for value in given if isinstance(given, list) else [given]:
            if type(value) not in (str, int) or not str(value).isprintable():
                raise Invalid({name: ["must be printable text or a whole number, or a list of them"]})
            pairs.append((name, str(value)))
        if given == []:
            pairs.append((name, ""))  # so that its name is checked
    return plan(query_named(key), pairs)


def checked(receiver: Receiver, definition: Definition, stored_urls: Sequence[str] = ()) -> dict[str, Any]:
    """The columns to store. It runs the query, so call it outside a write transaction."""
    now = receiver.clock()
    try:
        next_run_at = None if definition.schedule is None else next_due(definition.schedule, now)
    except ValueError as error:
        raise Invalid({"schedule": [str(error)]}) from None
    try:
        with receiver.database.read() as connection:
            planned(definition.query, definition.parameters).result(connection, now)
    except Invalid as invalid:
        raise Invalid({f"parameters.{name}": rules for name, rules in invalid.errors.items()}) from None
    return definition.model_dump() | {
        "notify": unmasked(definition.notify, stored_urls),
        "next_run_at": next_run_at,
    }


def find_export(connection: Connection, export_id: int) -> AnyRow:
    found = select(exports).where(exports.c.id == export_id)
    row = connection.execute(found).first()
    if row is None:
        raise NotFound(f"There is no export {export_id}.")
    return row


def create_export(connection: Connection, columns: Mapping[str, Any]) -> AnyRow:
    with _unique(columns["name"]):
        return connection.execute(exports.insert().values(version=1, **columns).returning(exports)).one()


def replace_export(connection: Connection, old: AnyRow, columns: Mapping[str, Any]) -> AnyRow:
    changed = {**columns, "version": old.version + 1}
    if columns["schedule"] == old.schedule:
        del changed["next_run_at"]  # a run that is due and not yet made stays due
    with _unique(columns["name"]):
        change = exports.update().where(exports.c.id == old.id).values(changed)
        return connection.execute(change.returning(exports)).one()


def delete_export(connection: Connection, export_id: int) -> None:
    """Its history goes with it."""
    find_export(connection, export_id)
    connection.execute(exports.delete().where(exports.c.id == export_id))


@contextmanager
def _unique(name: str) -> Iterator[None]:
    try:
        yield
    except exc.IntegrityError:
        raise Conflict(f"An export named {name!r} exists; change that one, or choose another name.") from None


def is_stand_in(url: str) -> bool:
    return "…" in url


def unmasked(given: Sequence[str], stored: Sequence[str]) -> list[str]:
    """The URLs to store. They are secrets: reads show stand-ins, and a fault is named by its place."""
    known = dict(zip(notify.names(stored), stored, strict=True))
    new = [url for url in given if url not in known and not is_stand_in(url)]
    faults = dict.fromkeys(known) | dict(zip(new, notify.faults_of(new, with_file=True), strict=True))
    faults |= {url: _ONLY_AN_ADDRESS for url in new if faults[url] and "@" in url and "://" not in url}
    errors = {
        f"notify.{place}": [fault] for place, url in enumerate(given) if (fault := faults.get(url, _UNKNOWN))
    }
    if errors:
        raise Invalid(errors)
    return list(dict.fromkeys(known.get(url, url) for url in given))
