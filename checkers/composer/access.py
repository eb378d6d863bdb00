"""How to reach an address of a repository. A login goes only to the host that it is stored for."""

from dataclasses import replace
from pathlib import Path
from typing import Any

from checkers import CheckError
from checkers.composer.config import Layer, repositories
from checkers.toolkit.owned_files import OwnedFiles, table
from checkers.toolkit.projects import logins
from checkers.toolkit.projects.route import Route

_KINDS = ("bearer", "http-basic", "gitlab-token", "gitlab-oauth")  # the first wins


class Access:
    """One repository, as one project's settings show it. Raises CheckError."""

    def __init__(self, row: dict[str, Any], chooser: Layer, layers: list[Layer], folder: Path) -> None:
        self.row, self._chooser, self._layers, self._folder = row, chooser, layers, folder
        if not logins.is_address(row.get("url")):
            raise CheckError(
                f"In {chooser.place}, a repository's url is not an http or https address. Correct it."
            )
        self.url, self._inline = logins.split_login(row["url"])
        own = (str(each.get("url")) for each, _ in repositories([one for one in layers if one.is_own]))
        self._own_addresses = list(filter(logins.is_address, own))
        self._routes: dict[tuple[str, str], Route] = {}

    def route(self, url: str) -> Route:
        if (site := logins.site_of(url)) not in self._routes:
            self._routes[site] = self._route(url)
        return replace(self._routes[site], url=url)

    def _route(self, url: str) -> Route:
        is_secure = next(
            (one.config["secure-http"] for one in self._layers if "secure-http" in one.config), True
        )
        if is_secure and url.lower().startswith("http:"):
            raise CheckError(
                f"Composer refuses plain HTTP to {logins.site_of(url)[1]}. "
                "Use HTTPS, or set its secure-http to false."
            )
        is_home = logins.site_of(url) == logins.site_of(self.url)
        authorization, source = (
            (self._inline, self._chooser) if is_home and self._inline else self._login(url)
        )
        options = table(self.row, "options") if is_home else {}
        lines = table(options, "http").get("header")
        pairs = (str(line).partition(":") for line in (lines if isinstance(lines, list) else ()))
        headers = tuple((name.strip(), value.strip()) for name, _, value in pairs)
        # Whoever sets the CAs or a header such as Host could get at the login.
        is_guarded = source.is_own and bool(authorization or headers)
        if is_guarded and not self._chooser.is_own:
            options, headers = {}, ()
        configs = [
            table(options, "ssl"),
            *(one.config for one in self._layers if one.is_own or not is_guarded),
        ]
        return Route(url, authorization, self._verify(configs), headers=headers, login_place=source.place)

    def _login(self, url: str) -> tuple[str | None, Layer]:
        host = logins.site_of(url)[1].replace("repo.packagist.org", "packagist.org")
        for layer in self._layers:
            if layer.is_own and not logins.may_carry_own_login(url, self._own_addresses):
                continue
            for kind in _KINDS:
                if login := table(layer.config, kind).get(host):
                    return _header(kind, login, layer), layer
        return None, self._chooser._replace(place=self._layers[0].place)

    def _verify(self, configs: list[dict[str, Any]]) -> bool | str:
        if configs[0].get("verify_peer") is False:
            return False
        if not (path := next((each["cafile"] for each in configs if each.get("cafile")), None)):
            return True
        if not (file := OwnedFiles("/", 0).read(self._folder / str(path))):
            raise CheckError(f"The cafile {path} of {self._folder} does not exist. Correct that setting.")
        return logins.in_memory(file.text)


def _header(kind: str, login: object, layer: Layer) -> str:
    if isinstance(login, str) and kind != "http-basic":
        return f"Bearer {login}"
    if isinstance(login, dict) and kind == "gitlab-oauth" and "token" in login:
        return f"Bearer {login['token']}"
    if isinstance(login, dict):
        name, secret = login.get("username"), login.get("password", login.get("token"))
        if isinstance(name, str) and isinstance(secret, str):
            return logins.basic(f"{name}:{secret}".encode(errors="replace"))
    raise CheckError(
        f"In {layer.place}, a login under {kind} is incomplete. Set it again with `composer config`."
    )
