"""`/api/v1/badges`."""

from datetime import datetime

from fastapi import Response
from pydantic import BaseModel, ConfigDict, Field

from protocol.report import Tag
from server_stub.fleet import badges as saved
from server_stub.web.auth import guarded_router
from server_stub.web.dependencies import PathId, ThisReceiver
from server_stub.web.errors import error_responses
from server_stub.web.listing import AskedListing, Envelope
from server_stub.web.responses import json_response

router = guarded_router("admin", tag="badges")


class WantedBadge(BaseModel):
    model_config = ConfigDict(extra="forbid")

    tag: Tag | None = Field(default=None, description="Without it, the whole fleet.")


class Badge(BaseModel):
    id: int
    tag: str | None
    created_at: datetime


class NewBadge(Badge):
    url: str = Field(description="A path on the receiver. It cannot be shown again.")


@router.post("/badges", status_code=201, response_model=NewBadge, responses=error_responses(400))
def create_badge(receiver: ThisReceiver, wanted: WantedBadge | None = None) -> Response:
    """Make the URL of a badge."""
    with receiver.database.write() as connection:
        badge = saved.create_badge(connection, wanted.tag if wanted else None, receiver.clock())
    return json_response(badge, 201)


@router.get("/badges", response_model=Envelope[Badge])
def list_badges(receiver: ThisReceiver, listing: AskedListing) -> Response:
    """The badges, without their URLs."""
    with receiver.database.read() as connection:
        return listing.respond(connection, saved.BADGES)


@router.delete("/badges/{id}", status_code=204)
def delete_badge(receiver: ThisReceiver, id: PathId) -> None:
    """End a badge's URL."""
    with receiver.database.write() as connection:
        saved.delete_badge(connection, id)
