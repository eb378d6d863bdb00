"""How to reach a registry: its login, proxy and certificates. A login goes only where its owner said."""

import base64
import os
import re
from collections.abc import Iterator
from dataclasses import dataclass, field
from functools import cache
from urllib.parse import urlsplit

import requests

from checkers import CheckError
from checkers.npm.inventory.npmrc import Layer, find, get
from checkers.npm.registry.config import Config, unfilled
from checkers.toolkit.http import origin_of, trusted_cas
from checkers.toolkit.owned_files import OwnedFiles
from checkers.toolkit.projects.logins import basic, in_memory, is_in_the_clear, split_login

_LOGINS = (("_authToken",), ("_auth",), ("username", "_password"), ("certfile", "keyfile"))
_ROUTE = ("proxy", "https-proxy", "httpProxy", "noproxy", "ca", "cafile", "strict-ssl")

_Login = dict[str, tuple[Layer, str]]
"""For each field, its layer and its key there."""


@dataclass(frozen=True)
class Access:
    """Trees with equal access share their requests."""

    url: str = ""
    authorization: str | None = field(default=None, repr=False)
    proxy: str | None = field(default=None, repr=False)
    verify: bool | str = True
    cert: tuple[str, str] | None = None
    is_default: bool = False
    login_place: str = field(default="", compare=False)
    unfollowed: str = field(default="", compare=False)
    """A file whose proxy or certificate settings may not be used with this login."""
    fault: str | None = None
    """Why the settings cannot be followed. Then nobody is asked."""


def access_to(config: Config, scope: str | None) -> Access:
    try:
        return _access(config, scope)
    except CheckError as error:
        return Access(fault=str(error))


def _access(config: Config, scope: str | None) -> Access:
    written, chooser = config.registry(scope)
    url, inline = split_login(written)
    is_default = config.is_default(written)
    login = _login(config, url, scope, chooser, is_default)
    # Whoever sets the proxy or the CAs could read the login.
    route = [
        layer for layer in config.layers if all(_may_route(layer, source) for source, _ in login.values())
    ]
    others = [layer for layer in config.layers if layer not in route]
    authorization, source = _authorization(login), next((layer for layer, _ in login.values()), None)
    if not authorization and inline:
        authorization, source = inline, chooser
    return Access(
        url=url,
        authorization=authorization,
        proxy=_proxy(url, route),
        verify=_verify(route, config),
        cert=_cert(login, route, config),
        is_default=is_default,
        login_place=source.place if source else "",
        unfollowed=next((layer.place for layer in others if any(map(layer.values.get, _ROUTE))), ""),
    )


def _may_route(layer: Layer, source: Layer) -> bool:
    return layer.trusted or (not source.trusted and layer.uid == source.uid)


def _login(config: Config, url: str, scope: str | None, chooser: Layer | None, is_default: bool) -> _Login:
    """The fields under the nearest key that has a whole login."""
    layers = config.layers
    if is_in_the_clear(url):
        choosers = [layer for layer in layers if _names_origin(layer, origin_of(url))]
        layers = [layer for layer in layers if any(_may_route(each, layer) for each in choosers)]
    # A login without an address follows only its own user's choice, and never a registry set by another file
    # in place of the one that its file names.
    loose = [layer for layer in layers if not chooser or _may_route(chooser, layer)]
    unnamed = [layer for layer in loose if layer is chooser or "registry" not in layer.values]
    keys = [(f"{scope}:", loose)] if scope else []
    keys += [(f"{stem}:{end}", layers) for stem in _stems(url) for end in (f"{scope}:", "")]
    keys += [("@:", loose)] if scope or get(layers, "always-auth") == "true" else []
    keys += [("", unnamed)] if is_default else []
    for start, sources in keys:
        fields = {
            name: (layer, start + name)
            for layer in reversed(sources)
            for names in _LOGINS
            for name in names
            if (value := layer.values.get(start + name)) and "${" not in value.removeprefix("${HOME}/")
        }
        if any(set(names) <= set(fields) for names in _LOGINS):
            return fields
    return {}


def _stems(url: str) -> Iterator[str]:
    parts = urlsplit(url)
    stem = f"//{parts.netloc.lower().removesuffix(':443' if parts.scheme == 'https' else ':80')}{parts.path}"
    while len(stem) > len("//"):
        yield stem
        stem = stem[:-1] if stem.endswith("/") else stem[: stem.rindex("/") + 1]


def _names_origin(layer: Layer, origin: str) -> bool:
    urls = (value for key, value in layer.values.items() if key.rpartition(":")[2] == "registry")
    return any(
        origin_of(url) == origin for url in urls if url.lower().startswith("http://") and "${" not in url
    )


def _authorization(login: _Login) -> str | None:
    values = {name: layer.values[key] for name, (layer, key) in login.items()}
    if token := values.get("_authToken"):
        return f"Bearer {token}"
    if pair := values.get("_auth"):  # Yarn and Bun keep it unencoded
        return basic(pair.encode(errors="replace")) if ":" in pair else f"Basic {pair}"
    if "username" not in values or "_password" not in values:
        return None
    try:
        password = base64.urlsafe_b64decode(values["_password"] + "==")
        return basic(values["username"].encode() + b":" + password)
    except ValueError:
        raise CheckError(f"In {login['_password'][0].place}, _password is not base64. Encode it.") from None


def _proxy(url: str, route: list[Layer]) -> str | None:
    """None leaves the choice to the environment."""
    variables = {name.lower(): value for name, value in os.environ.items() if name.lower().endswith("proxy")}
    parts = urlsplit(url)
    direct = re.findall(r"[^,\s]+", (get(route, "noproxy") or variables.get("no_proxy", "")).lower())
    if "*" in direct or any(f".{parts.hostname}".endswith(f".{name.strip('.')}") for name in direct):
        return ""
    is_plain = parts.scheme == "http"
    for key in ["httpProxy"] * is_plain + ["https-proxy", "proxy"]:
        if (layer := find(route, key)) and (proxy := layer.values[key]) != "false":
            if "${" in proxy:
                raise unfilled(layer, key)
            if proxy.lower().startswith("socks"):
                raise CheckError(f"In {layer.place}, {key} is a SOCKS proxy. The agent needs an HTTP one.")
            return proxy
    # Unlike other programs, npm prefers https_proxy for plain HTTP too.
    names = ("https_proxy", "http_proxy", "proxy") if is_plain else ()
    return next(filter(None, map(variables.get, names)), None)


def _verify(route: list[Layer], config: Config) -> bool | str:
    if get(route, "strict-ssl") in ("false", "0"):
        return False
    for layer in route:
        if get([layer], "cafile") and (text := _pem(layer, "cafile", config, secret=False)):
            return in_memory(text)
        if inline := layer.values.get("ca"):
            if inline == "null":
                break
            return in_memory(inline)
    return _with_system_cas(extra) if (extra := os.environ.get("NODE_EXTRA_CA_CERTS")) else True


@cache
def _with_system_cas(extra: str) -> bool | str:
    system = trusted_cas(os.environ.get("REQUESTS_CA_BUNDLE") or True)
    paths = extra, system if isinstance(system, str) else requests.utils.DEFAULT_CA_BUNDLE_PATH
    files = [OwnedFiles("/", 0).read(path) for path in paths if os.path.isfile(path)]
    return in_memory("\n".join(file.text for file in files if file)) if os.path.isfile(extra) else True


def _cert(login: _Login, route: list[Layer], config: Config) -> tuple[str, str] | None:
    if "certfile" in login and "keyfile" in login:
        cert, key = (_pem(*login[name], config, secret=True) for name in ("certfile", "keyfile"))
    elif (cert_layer := find(route, "certfile")) and (key_layer := find(route, "keyfile")):
        cert = _pem(cert_layer, "certfile", config, secret=True)
        key = _pem(key_layer, "keyfile", config, secret=True)
    else:
        cert, key = get(route, "cert"), get(route, "key")
    return (in_memory(cert), in_memory(key)) if cert and key else None


def _pem(layer: Layer, key: str, config: Config, *, secret: bool) -> str | None:
    """None for a file that is absent, which npm passes over too."""
    files = (
        OwnedFiles(config.place.files.root, layer.uid) if secret and not layer.trusted else OwnedFiles("/", 0)
    )
    return file.text if (file := files.read(config.sources.path(layer, key))) else None
