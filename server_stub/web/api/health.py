"""`GET /healthz`."""

from fastapi import APIRouter

from server_stub.store.settings import load_settings
from server_stub.web.dependencies import ThisReceiver
from server_stub.web.errors import error_responses

router = APIRouter(tags=["health"], responses=error_responses(503))


@router.head("/healthz", include_in_schema=False)
@router.get("/healthz")
def health(receiver: ThisReceiver) -> dict[str, str]:
    """200 while the database answers. Needs no token."""
    with receiver.database.read() as connection:
        load_settings(connection)
    return {"status": "ok"}
