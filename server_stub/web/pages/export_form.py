"""The form that saves a new export or edits one. All that it saves stands in it, the filters too."""

from collections.abc import Mapping
from contextlib import suppress
from typing import Any

from fastapi import Request, Response
from pydantic import ValidationError
from sqlalchemy import Connection

from server_stub import notify
from server_stub.exports import saved
from server_stub.problems import Conflict, Invalid
from server_stub.queries.catalogue import query_named
from server_stub.queries.run import stands_alone
from server_stub.receiver import Receiver
from server_stub.store.columns import AnyRow
from server_stub.web.dependencies import PathId, ThisReceiver
from server_stub.web.errors import Refusal, invalid_fields, refusal_for
from server_stub.web.pages.exports import to_export
from server_stub.web.pages.guard import page_router
from server_stub.web.pages.once import form_of, once
from server_stub.web.pages.rendering import render
from server_stub.web.pages.reports import filled_in

_FILTER = "parameters."  # before a filter's name, since an export has a `name` of its own
_CHANGED = (
    "Someone changed this export after you opened it. Saving again puts this form in place of that change."
)

router = page_router("admin")


@router.get("/reports/{key}/export")
def new_export(request: Request, receiver: ThisReceiver, key: str) -> Response:
    given = filled_in(request.query_params.multi_items())
    return _form(request, receiver, {"query": key, "parameters": given})


@router.get("/exports/{id}/edit")
def edit_export(request: Request, receiver: ThisReceiver, id: PathId) -> Response:
    old = _stored(receiver, id)
    typed = saved.shown(old._asdict()) | {"parameters": saved.as_typed(old.parameters)}
    return _form(request, receiver, typed, old)


@router.post("/exports")
def create(request: Request, receiver: ThisReceiver) -> Response:
    typed = _typed(request)
    typed["parameters"]["about"] = ["true"]
    try:
        columns = _checked(receiver, typed)
        return to_export(
            request, once(request, lambda connection: saved.create_export(connection, columns).id)
        )
    except (Invalid, Conflict) as problem:
        return _form(request, receiver, typed, refusal=refusal_for(problem))


@router.post("/exports/{id}/edit")
def replace(request: Request, receiver: ThisReceiver, id: PathId) -> Response:
    typed, old = _typed(request), _stored(receiver, id)
    if stands_alone(query_named(old.query), typed["parameters"]):  # unticked, against the query's default
        typed["parameters"].setdefault("about", ["false"])
    # A stand-in names a recipient by its place, which holds only for the version that the form showed.
    current = form_of(request).fields.get("version") == str(old.version)

    def change(connection: Connection) -> None:
        locked = saved.find_export(connection, id)
        if not columns or locked.version != old.version:
            raise Conflict(_CHANGED)
        saved.replace_export(connection, locked, columns)

    try:
        columns = _checked(receiver, typed, old) if current else None
        once(request, change)
    except (Invalid, Conflict) as problem:
        newest = _stored(receiver, id)
        if not current or newest.version != old.version:
            typed["notify"] += notify.names(newest.notify)
        return _form(request, receiver, typed, newest, refusal_for(problem))
    return to_export(request, id)


def _stored(receiver: Receiver, id: int) -> AnyRow:
    with receiver.database.read() as connection:
        return saved.find_export(connection, id)


def _typed(request: Request) -> dict[str, Any]:
    """In the shape of a `saved.Definition`."""
    fields = form_of(request).fields
    pairs = ((name, str(value)) for name, value in fields.multi_items() if name.startswith(_FILTER))
    return {
        **{
            name: str(fields.get(name, "")).strip() or None
            for name in ("query", "name", "format", "schedule")
        },
        "parameters": filled_in((name.removeprefix(_FILTER), value) for name, value in pairs),
        "notify": [*fields.getlist("kept"), *str(fields.get("notify", "")).split()],
    }


def _checked(receiver: Receiver, typed: Mapping[str, Any], old: "AnyRow | None" = None) -> dict[str, Any]:
    try:
        definition = saved.Definition.model_validate(typed)
    except ValidationError as error:
        raise invalid_fields((fault["loc"], fault["msg"]) for fault in error.errors()) from None
    return saved.checked(receiver, definition, old.notify if old else ())


def _form(
    request: Request,
    receiver: Receiver,
    typed: Mapping[str, Any],
    old: "AnyRow | None" = None,
    refusal: Refusal | None = None,
) -> Response:
    query, urls, result = query_named(typed["query"] or ""), old.notify if old else [], None
    with suppress(Invalid), receiver.database.read() as connection:  # only to offer its columns
        result = saved.planned(query.key, typed["parameters"]).result(connection, receiver.clock())
    known = notify.recipients(urls)
    return render(
        request,
        "export_form.html",
        refusal.status if refusal else 200,
        query=query,
        typed=typed,
        result=result,
        old=old and {"id": old.id, "name": old.name, "version": old.version},
        recipients={name: known.get(url, name) for name, url in zip(notify.names(urls), urls, strict=True)},
        new_urls=" ".join(url for url in typed.get("notify", ()) if not saved.is_stand_in(url)),
        stands_alone=stands_alone(query, typed["parameters"]),
        refusal=refusal,
        mail_example=saved.MAIL_EXAMPLE,
    )
