"""The logins that `docker login` and `podman login` have stored."""

import base64
import json
import os
import re
import shutil
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from checkers import CheckError, Deadline, Output, User, run
from checkers.docker.inventory import sockets
from checkers.docker.inventory.engine import Engine, account_of
from checkers.docker.reference import HUB, registry_name
from checkers.docker.registry.once import Once
from checkers.toolkit.files import decode, read_regular
from checkers.toolkit.trust import distrust

_HUB_KEY = "https://index.docker.io/v1/"
_TOKEN_USER = "<token>"
_MAX_FILE = 4 * 1024 * 1024
_HELPER_SECONDS = 15


@dataclass(frozen=True, repr=False)
class Login:
    user: str
    secret: str

    @property
    def is_identity_token(self) -> bool:
        return self.user == _TOKEN_USER

    @property
    def basic(self) -> str:
        return "Basic " + base64.b64encode(f"{self.user}:{self.secret}".encode(errors="replace")).decode()


class Logins:
    """Those of one engine's user. Nothing is read until a registry asks for a login."""

    def __init__(self, engine: Engine, deadline: Deadline) -> None:
        self._engine = engine
        self._deadline = deadline
        self._configs: Once[dict[str, Any]] = Once()
        self._from_helpers: Once[Login | None] = Once()

    def find(self, registry: str, repository: str) -> Login | None:
        """Raises CheckError when a file or a helper that may hold the login is broken."""
        for file in self._files():
            if login := self._in_file(file, registry, repository):
                return login
        return None

    def _files(self) -> list[Path]:
        stranger, home = self._engine.socket.stranger, self._engine.home
        env = os.environ if stranger is None else {}
        docker = Path(env.get("DOCKER_CONFIG") or home / ".docker", "config.json")
        if self._engine.store != "podman":
            return [docker]
        if named := env.get("REGISTRY_AUTH_FILE"):
            return [Path(named), docker]
        uid = str(stranger or os.geteuid())
        return [
            Path(env.get("XDG_RUNTIME_DIR") or sockets.RUN / "user" / uid, "containers/auth.json"),
            sockets.RUN / "containers" / uid / "auth.json",
            Path(env.get("XDG_CONFIG_HOME") or home / ".config", "containers/auth.json"),
            docker,
        ]

    def _in_file(self, file: Path, registry: str, repository: str) -> Login | None:
        config = self._configs.get(file, lambda: _read(file, self._engine.socket.stranger))
        try:
            helper = _entry(config.get("credhelpers"), registry, repository) or config.get("credsstore")
            if helper and (
                login := self._from_helpers.get((helper, registry), lambda: self._ask(helper, registry))
            ):
                return login
            return _stored(_entry(config.get("auths"), registry, repository) or {})
        except (ValueError, TypeError, AttributeError):
            raise CheckError(f"The entry for {registry} in {file} is damaged. Remove it.") from None

    def _ask(self, helper: str, registry: str) -> Login | None:
        program = f"docker-credential-{helper}"
        path = shutil.which(program) if re.fullmatch(r"[\w.-]+", helper) else None
        if not path:
            raise CheckError(f"{program} is not on the agent's PATH. Install it there.")
        try:
            flaw = distrust(path)
        except OSError as error:
            flaw = f"{error.filename}: {error.strerror}"
        if flaw:
            raise CheckError(f"{program} was not run: {flaw}.")
        output = self._run(os.path.abspath(path), _HUB_KEY if registry == HUB else registry)
        if output.code and "credentials not found" in output.stdout + output.stderr:
            return None
        if output.code:
            said = f"exit status {output.code}" if "secret" in output.complaint.lower() else output.complaint
            raise CheckError(f"{program} failed: {said}. Repair it.")
        try:
            answer = _lower_keys(json.loads(output.stdout))
            return Login(str(answer["username"]), str(answer["secret"])) if answer["secret"] else None
        except (ValueError, KeyError, AttributeError, RecursionError):
            raise CheckError(f"{program} printed something other than a login. Repair it.") from None

    def _run(self, path: str, server: str) -> Output:
        deadline = self._deadline.part(0.5, at_most=_HELPER_SECONDS)
        if (uid := self._engine.socket.stranger) is None:
            return run([path, "get"], deadline, stdin=server)
        user = User(uid, account.pw_gid if (account := account_of(uid)) else uid)
        env = {"HOME": str(self._engine.home), "XDG_RUNTIME_DIR": str(sockets.RUN / "user" / str(uid))}
        return run([path, "get"], deadline, stdin=server, user=user, env=env, inherit_env=False)


def _read(file: Path, owner: int | None) -> dict[str, Any]:
    try:
        pinned = os.open(file, os.O_PATH)
        try:
            # Else a link in a user's home would have root's logins sent wherever that user's engine says.
            if owner not in (None, os.fstat(pinned).st_uid):
                raise CheckError(f"{file} does not belong to uid {owner}. Give it to that user with chown.")
            text = decode(read_regular(f"/proc/self/fd/{pinned}", _MAX_FILE))
        finally:
            os.close(pinned)
        return _lower_keys(json.loads(text)) if text.strip() else {}
    except (FileNotFoundError, NotADirectoryError):
        return {}
    except OSError as error:
        raise CheckError(f"Cannot read {file}: {error.strerror}. Let the agent's user read it.") from None
    except ValueError as error:
        raise CheckError(f"{file} is not valid JSON: {error}. Correct it.") from None
    except (AttributeError, RecursionError):
        raise CheckError(f"{file} does not hold a JSON object. Correct it.") from None


def _lower_keys(fields: dict[str, Any]) -> dict[str, Any]:
    """Docker reads field names in any letter case."""
    return {key.lower(): value for key, value in fields.items()}


def _entry(table: dict[str, Any] | None, registry: str, repository: str) -> Any:
    """Keys are hosts, URLs or Podman's `host/namespace`. The nearest one of this very host wins."""
    fitting = []
    for key, entry in (table or {}).items():
        host, _, path = re.sub(r"^https?://", "", key.strip()).rstrip("/").partition("/")
        if entry and registry_name(host) == registry:
            inside = not path or f"{repository}/".startswith(f"{path}/")
            fitting.append(((inside, len(path)), entry))
    return max(fitting, key=lambda pair: pair[0])[1] if fitting else None


def _stored(entry: dict[str, Any]) -> Login | None:
    entry = _lower_keys(entry)
    if token := entry.get("identitytoken"):
        return Login(_TOKEN_USER, str(token))
    if encoded := entry.get("auth"):
        user, secret = base64.b64decode(encoded.strip() + "==").decode().split(":", 1)
        return Login(user, secret)
    return Login(str(entry.get("username")), str(entry["password"])) if entry.get("password") else None
