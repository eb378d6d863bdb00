"""`GET /healthz`."""

from fastapi import APIRouter

from server_stub.fleet.settings import load_settings
from server_stub.web.errors import error_responses
from server_stub.web.receiver import ThisReceiver

router = APIRouter(tags=["health"], responses=error_responses(503))


@router.head("/healthz", include_in_schema=False)
@router.get("/healthz")
def health(receiver: ThisReceiver) -> dict[str, str]:
    """200 while the database answers. Needs no token."""
    with receiver.database.read() as connection:
        load_settings(connection)
    return {"status": "ok"}
