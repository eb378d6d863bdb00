"""How to reach a registry: its login, proxy and certificates. A login goes only where its owner said."""

import base64
import os
import re
from dataclasses import dataclass, field
from functools import cache
from pathlib import Path
from urllib.parse import urlsplit

from checkers import CheckError
from checkers.npm.inventory.locations import own_home
from checkers.npm.inventory.npmrc import Layer
from checkers.npm.inventory.owned_files import OwnedFiles
from checkers.npm.registry.config import Config, find, get
from checkers.toolkit.http import host_of, origin_of

_LOGINS = (("_authToken",), ("_auth",), ("username", "_password"), ("certfile", "keyfile"))
_LOOPBACK = re.compile(r"localhost|::1|127(\.\d+){3}")


@dataclass(frozen=True)
class Access:
    """Trees with equal access share their requests."""

    url: str = field(repr=False)
    authorization: str | None = field(repr=False)
    proxy: str | None = field(repr=False)
    verify: bool | str
    cert: tuple[str, str] | None
    is_default: bool


def access_to(config: Config, scope: str | None) -> Access:
    """Raises CheckError."""
    url = config.registry_url(scope)
    login = _login(url, config.layers)
    # Whoever sets the proxy or the CAs could read the login.
    route = [
        layer for layer in config.layers if all(_may_route(layer, source) for source, _ in login.values())
    ]
    cert = None
    if "certfile" in login and "keyfile" in login:
        cert = _pem(*login["certfile"], config, secret=True), _pem(*login["keyfile"], config, secret=True)
    return Access(
        url=url,
        authorization=_authorization({key: value for key, (_, value) in login.items()}, url),
        proxy=_proxy(url, route),
        verify=_verify(route, config),
        cert=cert,
        is_default=not (scope and find(config.layers, f"{scope}:registry"))
        or url == config.registry_url(None),
    )


def _may_route(layer: Layer, source: Layer) -> bool:
    return layer.trusted or (not source.trusted and layer.uid == source.uid)


def _login(url: str, layers: list[Layer]) -> dict[str, tuple[Layer, str]]:
    """The fields under the longest part of `url` that has a whole login."""
    origin = origin_of(url)
    parts = urlsplit(url)
    if parts.scheme == "http" and not _LOOPBACK.fullmatch(parts.hostname or ""):
        choosers = [layer for layer in layers if _names_origin(layer, origin)]
        layers = [layer for layer in layers if any(_may_route(chooser, layer) for chooser in choosers)]
    host = host_of(url).lower().removesuffix(":443" if parts.scheme == "https" else ":80")
    stem = f"//{host}{parts.path}"
    while len(stem) > len("//"):
        fields = {
            name: (layer, value)
            for layer in reversed(layers)
            for names in _LOGINS
            for name in names
            if (value := layer.values.get(f"{stem}:{name}")) and "${" not in value
        }
        if any(set(names) <= set(fields) for names in _LOGINS):
            return fields
        stem = stem[:-1] if stem.endswith("/") else stem[: stem.rindex("/") + 1]
    return {}


def _names_origin(layer: Layer, origin: str) -> bool:
    urls = (value for key, value in layer.values.items() if key.rpartition(":")[2] == "registry")
    return any(origin_of(url) == origin for url in urls if url.lower().startswith("http://"))


def _authorization(login: dict[str, str], url: str) -> str | None:
    if "_authToken" in login:
        return f"Bearer {login['_authToken']}"
    if "_auth" in login:
        return f"Basic {login['_auth']}"
    if "username" not in login or "_password" not in login:
        return None
    try:
        pair = login["username"].encode() + b":" + base64.b64decode(login["_password"] + "==")
    except ValueError:
        raise CheckError(f"npm's _password for {host_of(url)} is not base64. Log in again.") from None
    return f"Basic {base64.b64encode(pair).decode()}"


def _proxy(url: str, route: list[Layer]) -> str | None:
    """None leaves the choice to the environment."""
    host = f".{urlsplit(url).hostname}"
    direct = get(route, "noproxy") or os.environ.get("no_proxy") or os.environ.get("NO_PROXY") or ""
    if any(host.endswith(f".{name.lstrip('.')}") for name in re.findall(r"[^,\s]+", direct.lower())):
        return ""
    proxies = (get(route, "https-proxy"), get(route, "proxy"))
    return next((proxy for proxy in proxies if proxy and proxy != "false"), None)


def _verify(route: list[Layer], config: Config) -> bool | str:
    if get(route, "strict-ssl") == "false":
        return False
    if layer := find(route, "cafile"):
        return _pem(layer, layer.values["cafile"], config, secret=False)
    return _in_memory(inline.replace("\\n", "\n")) if (inline := get(route, "ca")) else True


def _pem(layer: Layer, value: str, config: Config, *, secret: bool) -> str:
    """A path to a copy, since OpenSSL would wait on a FIFO, and would open any key that root can."""
    base = own_home() if layer.trusted and value.startswith("~/") else Path(layer.place).parent
    path = base / value.removeprefix("~/")
    files = (
        OwnedFiles(config.place.files.root, layer.uid) if secret and not layer.trusted else OwnedFiles("/", 0)
    )
    if not (file := files.read(path)):
        raise CheckError(f"{layer.place} names {path}, which does not exist. Correct it.")
    return _in_memory(file.text)


@cache
def _in_memory(text: str) -> str:
    descriptor = os.memfd_create("pem")
    os.write(descriptor, text.encode("ascii", "replace"))
    return f"/proc/self/fd/{descriptor}"
