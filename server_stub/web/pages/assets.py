"""The stylesheets, script and icon. They hold nothing of the fleet, and the sign-in page needs them."""

import hashlib
from importlib.resources import files

from fastapi import APIRouter, Response

from server_stub.problems import NotFound

_FOLDER = files("server_stub.web.pages") / "static"
_ASSETS = {
    "site.css": ("text/css", b"".join((_FOLDER / f"{part}.css").read_bytes() for part in ("base", "parts"))),
    "site.js": ("text/javascript", (_FOLDER / "site.js").read_bytes()),
    "icon.svg": ("image/svg+xml", (_FOLDER / "icon.svg").read_bytes()),
}
_VERSION = hashlib.sha256(b"".join(content for _, content in _ASSETS.values())).hexdigest()[:12]

router = APIRouter(include_in_schema=False)


def asset_path(name: str) -> str:
    return f"static/{name}?v={_VERSION}"


@router.get("/static/{name}")
async def get_asset(name: str, v: str = "") -> Response:
    if name not in _ASSETS:
        raise NotFound("There is no such file.")
    media_type, content = _ASSETS[name]
    # During an upgrade, another receiver may have written the page that asks.
    caching = "max-age=31536000, immutable" if v == _VERSION else "no-cache"
    headers = {"Cache-Control": caching, "X-Content-Type-Options": "nosniff"}
    return Response(content, headers=headers, media_type=media_type)
