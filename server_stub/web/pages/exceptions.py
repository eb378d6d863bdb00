"""The page of exceptions, and its forms."""

from collections.abc import Mapping

from fastapi import Request, Response
from sqlalchemy import Connection

from server_stub.fleet import exceptions
from server_stub.problems import Invalid
from server_stub.queries.catalogue.exceptions import all_set_aside
from server_stub.queries.definition import Asked
from server_stub.receiver import Receiver
from server_stub.web.dependencies import PathId, ThisReceiver
from server_stub.web.errors import Refusal, refusal_for
from server_stub.web.pages.guard import page_router
from server_stub.web.pages.links import chosen_tags, tag_filters, to
from server_stub.web.pages.once import form_of, once
from server_stub.web.pages.rendering import PageNumber, go_to, page_of, render

_SIZE = 50

router = page_router("read")


@router.get("/exceptions")
def exceptions_page(request: Request, receiver: ThisReceiver, page: PageNumber = 0) -> Response:
    """The query string fills in the form. The chosen tag does so unless it names a machine."""
    form = dict(request.query_params)
    if "hostname" in form or len(chosen_tags(request)) > 1:
        form.pop("tag", None)
    return _page(request, receiver, page, form)


@router.post("/exceptions")
def add(request: Request, receiver: ThisReceiver) -> Response:
    form = {name: str(value) for name, value in form_of(request).fields.items() if name != "csrf" and value}

    def save(connection: Connection) -> int:
        by = request.state.visitor.token.name
        return int(
            exceptions.add_exception(connection, exceptions.wanted_from(form), by, receiver.clock())["id"]
        )

    try:
        return go_to(to(request, "exceptions", made=once(request, save)))
    except Invalid as invalid:
        return _page(request, receiver, 0, form, refusal_for(invalid))


@router.post("/exceptions/{id}/end")
def end(request: Request, receiver: ThisReceiver, id: PathId) -> Response:
    def save(connection: Connection) -> None:
        exceptions.end_exception(connection, id, request.state.visitor.token.name, receiver.clock())

    once(request, save)
    return go_to(to(request, "exceptions"))


def _page(
    request: Request, receiver: Receiver, page: int, form: Mapping[str, str], refusal: Refusal | None = None
) -> Response:
    with receiver.database.read() as connection:
        now = receiver.clock()
        tags = [tag for _, tag in tag_filters(request)]
        listed = all_set_aside(Asked(connection, now, {"tag": tags}))
        active = exceptions.made_by_admins(connection, now, exceptions.active(now))
        made = [one for one in active if str(one["id"]) == form.get("made")]
        listed = made + [one for one in listed if one not in made]
        doubts = [doubt for one in made for doubt in exceptions.doubts_about(connection, one, now)]
    listed.sort(key=lambda one: one["state"] != "active")
    part = page_of(len(listed), page, _SIZE)
    shown = {"listed": listed[part], "part": part, "total": len(listed), "made": made, "doubts": doubts}
    return render(request, "exceptions.html", 422 if refusal else 200, form=form, refusal=refusal, **shown)
