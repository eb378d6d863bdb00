"""HEAD for every GET route of the API. FastAPI would need it declared on each."""

from fastapi import APIRouter, Response
from fastapi.routing import APIRoute
from starlette.routing import Match
from starlette.types import Receive, Scope, Send

# What the server gave. The rest of a scope describes the route that matched.
_REQUEST = "type asgi http_version scheme path raw_path root_path query_string headers client server state"


class _HeadOnly(APIRoute):
    def matches(self, scope: Scope) -> tuple[Match, Scope]:
        """A partial match would turn the 404 of every unknown path into 405."""
        return super().matches(scope) if scope.get("method") == "HEAD" else (Match.NONE, {})


class _AnswerToGet(Response):
    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        """The server still sees a HEAD, and so leaves the body out."""
        request = {key: scope[key] for key in _REQUEST.split() if key in scope}
        await scope["app"]({**request, "method": "GET"}, receive, send)


router = APIRouter(route_class=_HeadOnly, include_in_schema=False)


@router.head("/api/v1/{path:path}")
async def head() -> Response:
    return _AnswerToGet()
