"""The page of exceptions, and its forms."""

from collections.abc import Mapping

from fastapi import APIRouter, Request, Response
from starlette.concurrency import run_in_threadpool

from server_stub.fleet import exceptions
from server_stub.problems import Invalid
from server_stub.receiver import Receiver
from server_stub.web.dependencies import PathId, ThisReceiver
from server_stub.web.pages.guard import page_router
from server_stub.web.pages.rendering import PageNumber, page_of, redirect, render

_SIZE = 50

_reading, _managing = page_router("read"), page_router("admin")


@_reading.get("/exceptions")
def exceptions_page(request: Request, receiver: ThisReceiver, page: PageNumber = 0) -> Response:
    """The query string fills in the form."""
    return _page(request, receiver, page, request.query_params, {})


@_managing.post("/exceptions")
async def add(request: Request, receiver: ThisReceiver) -> Response:
    form = {name: str(value) for name, value in (await request.form()).items() if name != "csrf" and value}

    def save() -> Response:
        try:
            with receiver.database.write() as connection:
                by = request.state.visitor.token.name
                made = exceptions.add_exception(
                    connection, exceptions.wanted_from(form), by, receiver.clock()
                )
        except Invalid as invalid:
            return _page(request, receiver, 0, form, invalid.errors)
        return redirect(request, f"exceptions?made={made['id']}")

    return await run_in_threadpool(save)


@_managing.post("/exceptions/{id}/end")
def end(request: Request, receiver: ThisReceiver, id: PathId) -> Response:
    with receiver.database.write() as connection:
        exceptions.end_exception(connection, id, request.state.visitor.token.name, receiver.clock())
    return redirect(request, "exceptions")


def _page(
    request: Request, receiver: Receiver, page: int, form: Mapping[str, str], errors: Mapping[str, list[str]]
) -> Response:
    with receiver.database.read() as connection:
        now = receiver.clock()
        listed = [*exceptions.made_by_admins(connection, now), *exceptions.ignore_rules(connection)]
        made = [one for one in listed if str(one["id"]) == form.get("made") and one["state"] == "active"]
        doubts = [doubt for one in made for doubt in exceptions.doubts_about(connection, one, now)]
    listed.sort(key=lambda one: one["state"] != "active")
    part = page_of(len(listed), page, _SIZE)
    shown = {"listed": listed[part], "part": part, "total": len(listed), "made": made, "doubts": doubts}
    return render(request, "exceptions.html", 422 if errors else 200, form=form, errors=errors, **shown)


router = APIRouter()
router.include_router(_reading)
router.include_router(_managing)
