"""The logins that `docker login` and `podman login` have stored."""

import base64
import json
import os
import re
from collections.abc import Iterable
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Literal

from checkers import CheckError, Deadline
from checkers.docker.inventory import sockets
from checkers.docker.inventory.engine import Engine
from checkers.docker.reference import HUB, registry_name
from checkers.docker.registry import user_files
from checkers.docker.registry.helpers import ask_helper
from checkers.docker.registry.once import Once
from checkers.docker.registry.podman_config import AUTH_FILES, podman_config
from checkers.toolkit.files import decode

_HUB_KEY = "https://index.docker.io/v1/"
# `docker login` files these beside Hub's key. They are for Docker's web services, not for its registry.
_NO_LOGIN = re.compile(r"/(access|refresh)-token$")
_VARIABLE = "DOCKER_AUTH_CONFIG"


@dataclass(frozen=True, repr=False)
class Login:
    user: str
    secret: str
    kind: Literal["password", "identity token", "registry token"] = "password"
    renewal: str | None = None
    """How to renew it, where a login to its registry would not take its place."""

    @property
    def basic(self) -> str:
        pair = f"{self.user}:{self.secret}".encode(errors="replace")
        return "Basic " + base64.b64encode(pair).decode()


class Logins:
    """Those of one engine's user. Nothing is read until a registry asks for a login."""

    def __init__(self, engine: Engine, deadline: Deadline) -> None:
        self._engine = engine
        self._podman = engine.store == "podman"
        self._deadline = deadline
        self._configs: Once[dict[str, Any]] = Once()
        self._from_helpers: Once[Login | None] = Once()

    def find(self, registries: Iterable[str], repository: str) -> Login | None:
        """The first for any of `registries`. Without one, raises CheckError if a file or helper is broken."""
        troubles = []
        for registry in registries:
            for store in self._stores():
                for look in (self._in_helper, self._in_auths):
                    try:
                        if login := look(store, registry, repository):
                            return login
                    except CheckError as error:
                        troubles.append(error)
                    except (ValueError, TypeError, AttributeError):
                        damaged = f"The entry for {registry} in {store} is damaged. Remove it."
                        troubles.append(CheckError(damaged))
        if troubles:
            raise troubles[0]
        return None

    def _stores(self) -> list[Path | str]:
        """Files, and by name the variable and the helpers that stand in for one."""
        env, home = user_files.variables(self._engine), self._engine.home
        docker = Path(env.get("DOCKER_CONFIG") or home / ".docker", "config.json")
        if not self._podman:
            snap = home / "snap/docker/current/.docker/config.json"
            return [
                *([_VARIABLE] if env.get(_VARIABLE) else []),
                *_last_written_first(docker, snap),
                *([] if os.path.exists(docker) else [home / ".dockercfg"]),
            ]
        uid = str(self._engine.socket.stranger or os.geteuid())
        files = _last_written_first(
            Path(env.get("XDG_RUNTIME_DIR") or sockets.RUN / "user" / uid, "containers/auth.json"),
            sockets.RUN / "containers" / uid / "auth.json",
        )
        if named := env.get("REGISTRY_AUTH_FILE"):
            files = [Path(named)]
        files += [Path(env.get("XDG_CONFIG_HOME") or home / ".config", "containers/auth.json")]
        files += [docker, home / ".dockercfg"]
        stores: list[Path | str] = []
        for helper in podman_config(self._engine).helpers:
            stores += files if helper == AUTH_FILES else [helper]
        return stores

    def _config(self, store: Path | str) -> dict[str, Any]:
        if store == _VARIABLE:
            return _parse(os.fsencode(os.environ[_VARIABLE]), store)
        if isinstance(store, str):
            return {"credsstore": store}
        return self._configs.get(
            store, lambda: _parse(user_files.read(store, self._engine, secret=True), store)
        )

    def _in_helper(self, store: Path | str, registry: str, repository: str) -> Login | None:
        config = self._config(store)
        own = _lower_keys(config.get("credhelpers") or {})
        # An empty name exempts a registry from the store.
        named = [own[key] for key in self._spellings(registry) if key in own]
        if not (helper := named[0] if named else config.get("credsstore")):
            return None
        if not isinstance(helper, str):
            raise TypeError

        def ask() -> Login | None:
            for server in self._spellings(registry):
                if pair := ask_helper(helper, server, self._engine, self._deadline):
                    return Login(*pair, kind="identity token" if pair[0] == "<token>" else "password")
            return None

        return self._from_helpers.get((helper, registry), ask)

    def _in_auths(self, store: Path | str, registry: str, repository: str) -> Login | None:
        auths = self._config(store).get("auths") or {}
        for key in self._keys(auths, registry, repository):
            renewal = None
            if store == _VARIABLE:
                renewal = f"Renew that in {_VARIABLE}."
            elif self._podman and "://" not in key and "/" in key:
                renewal = f"Renew that with: {self._engine.client('podman', 'login', key)}"
            if login := _stored(_lower_keys(auths[key] or {}), renewal):
                return login
        return None

    def _spellings(self, registry: str) -> list[str]:
        """Under which the engine's client files a registry."""
        return [registry] if registry != HUB else [HUB, _HUB_KEY] if self._podman else [_HUB_KEY]

    def _keys(self, table: dict[str, Any], registry: str, repository: str) -> list[str]:
        """Those of this very host, the best first: Podman's `host/namespace`, the exact key, any other."""
        ranked = []
        for key in table.keys():  # noqa: SIM118, since a list must not pass for a table
            host, _, path = re.sub(r"^https?://", "", key.strip()).rstrip("/").partition("/")
            namespace = path if self._podman and "://" not in key else ""
            inside = not namespace or f"{repository}/".startswith(f"{namespace}/")
            if registry_name(host) == registry and inside and not _NO_LOGIN.search(key):
                near = not path or f"{repository}/".startswith(f"{path}/")
                ranked.append(((len(namespace), key in self._spellings(registry), near), key))
        return [key for _, key in sorted(ranked, reverse=True)]


def _last_written_first(*files: Path) -> list[Path]:
    """A login goes to one or the other, by how the client was installed or started."""

    def written(file: Path) -> float:
        try:
            return file.stat().st_mtime
        except OSError:
            return 0

    return sorted(files, key=written, reverse=True)


def _parse(data: bytes, store: Path | str) -> dict[str, Any]:
    try:
        text = decode(data).strip()
        # Docker stops reading where the first value ends.
        fields = json.JSONDecoder().raw_decode(text)[0] if text else {}
        return {"auths": fields} if Path(store).name == ".dockercfg" else _lower_keys(fields)
    except ValueError as error:
        raise CheckError(f"{store} is not valid JSON: {error}. Correct it.") from None
    except (AttributeError, RecursionError):
        raise CheckError(f"{store} does not hold a JSON object. Correct it.") from None


def _lower_keys(fields: dict[str, Any]) -> dict[str, Any]:
    """Docker reads field names in any letter case."""
    return {key.lower(): value for key, value in fields.items()}


def _stored(entry: dict[str, Any], renewal: str | None) -> Login | None:
    if token := entry.get("registrytoken"):
        return Login("", str(token), "registry token", renewal)
    if token := entry.get("identitytoken"):
        return Login("<token>", str(token), "identity token", renewal)
    user, secret = entry.get("username"), entry.get("password")
    if encoded := entry.get("auth"):
        user, secret = base64.b64decode(encoded.strip() + "==").decode().split(":", 1)
    return Login(str(user), str(secret).strip("\0"), renewal=renewal) if secret else None
