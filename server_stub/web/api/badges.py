"""`/api/v1/badges`, and the pictures themselves."""

from datetime import datetime

from fastapi import APIRouter, Response
from pydantic import BaseModel, ConfigDict, Field

from protocol.report import Tag
from server_stub.fleet import badges as saved
from server_stub.web.auth import guarded_router
from server_stub.web.badge import count_machines, draw
from server_stub.web.dependencies import PathId, ThisReceiver
from server_stub.web.errors import error_responses
from server_stub.web.listing import AskedListing, Envelope
from server_stub.web.responses import json_response

_managing = guarded_router("admin", tag="badges")
router = APIRouter()


class WantedBadge(BaseModel):
    model_config = ConfigDict(extra="forbid")

    tag: Tag | None = Field(default=None, description="Without it, the whole fleet.")


class Badge(BaseModel):
    id: int
    tag: str | None
    created_at: datetime


class NewBadge(Badge):
    url: str = Field(description="A path on the receiver. It cannot be shown again.")


@_managing.post("/badges", status_code=201, response_model=NewBadge, responses=error_responses(400))
def create_badge(receiver: ThisReceiver, wanted: WantedBadge | None = None) -> Response:
    """Make the URL of a badge."""
    with receiver.database.write() as connection:
        badge = saved.create_badge(connection, wanted.tag if wanted else None, receiver.clock())
    return json_response(badge, 201)


@_managing.get("/badges", response_model=Envelope[Badge])
def list_badges(receiver: ThisReceiver, listing: AskedListing) -> Response:
    """The badges, without their URLs."""
    with receiver.database.read() as connection:
        return listing.respond(connection, saved.BADGES)


@_managing.delete("/badges/{id}", status_code=204)
def delete_badge(receiver: ThisReceiver, id: PathId) -> None:
    """End a badge's URL."""
    with receiver.database.write() as connection:
        saved.delete_badge(connection, id)


# Image proxies and link checkers ask with HEAD.
@router.api_route("/badge/{secret}.svg", methods=["GET", "HEAD"], include_in_schema=False)
def show_badge(receiver: ThisReceiver, secret: str) -> Response:
    with receiver.database.read() as connection:
        counts = count_machines(connection, saved.tag_of(connection, secret), receiver.clock())
    # A cached picture could stay green.
    headers = {"Cache-Control": "no-cache, no-store", "X-Robots-Tag": "noindex"}
    return Response(draw(counts), headers=headers, media_type="image/svg+xml")


router.include_router(_managing)
