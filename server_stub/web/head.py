"""HEAD for every GET route of the API. FastAPI would need it declared on each."""

from starlette.types import ASGIApp, Receive, Scope, Send


class HeadAsGet:
    def __init__(self, app: ASGIApp) -> None:
        self._app = app

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        if scope.get("method") == "HEAD" and scope["path"].startswith("/api/v1/"):
            scope = {**scope, "method": "GET"}  # a copy: the server still sees HEAD, and leaves the body out
        await self._app(scope, receive, send)
