"""Talking to an engine through the docker SDK. It is asked only to list and to describe."""

import contextlib
import os
from collections.abc import Iterator
from pathlib import Path
from typing import Any
from urllib.parse import quote

import docker
import requests
import urllib3
from docker.errors import APIError, DockerException, NotFound, create_api_error_from_http_exception
from docker.utils import kwargs_from_env

from checkers import CheckError, Deadline
from checkers.docker.inventory.sockets import Socket
from protocol.text import redact, shorten

_FAILURES = (DockerException, OSError, urllib3.exceptions.HTTPError)
_ODD_ANSWERS = (ValueError, LookupError, TypeError, AttributeError, RecursionError)


class Connection:
    """Use inside `explained`. A `with` closes its sockets, which a later request opens again."""

    def __init__(self, socket: Socket, deadline: Deadline) -> None:
        self._deadline = deadline
        self._images: dict[str, dict[str, Any]] = {}
        tls = kwargs_from_env().get("tls", False) if socket.url.startswith(("tcp:", "https:")) else False
        with _without_logins():
            self._api = docker.APIClient(socket.url, timeout=_seconds(deadline), tls=tls)
        # Else every request searches the environment for a proxy, which a local socket never uses.
        self._api.trust_env = not socket.url.startswith("unix:")

    def __enter__(self) -> "Connection":
        return self

    def __exit__(self, *_: object) -> None:
        self._api.close()

    def get(self, path: str, deadline: Deadline | None = None, **query: str) -> Any:
        """Raises the SDK's NotFound for what the engine does not have."""
        url = f"{self._api.base_url}/v{self._api.api_version}{quote(path, safe='/:@')}"
        answer = self._api.get(url, params=query, timeout=_seconds(deadline or self._deadline))
        try:
            answer.raise_for_status()
        except requests.HTTPError as error:
            create_api_error_from_http_exception(error)
        return answer.json()

    def container(self, name: str, deadline: Deadline) -> dict[str, Any]:
        """Empty for one that is gone."""
        try:
            return dict(self.get(f"/containers/{name}/json", deadline))
        except NotFound:
            return {}

    def image(self, name: str) -> dict[str, Any]:
        """Empty for an image that is gone, as the containerd store allows even while it runs."""
        if name not in self._images:
            try:
                self._images[name] = self.get(f"/images/{name}/json", manifests="1")
            except NotFound:
                self._images[name] = {}
        return self._images[name]


def _seconds(deadline: Deadline) -> Any:
    if not (left := deadline.remaining):
        raise TimeoutError
    return left


@contextlib.contextmanager
def explained(socket: Socket) -> Iterator[None]:
    """Turns what can go wrong with an engine into a CheckError."""
    try:
        yield
    except (*_FAILURES, *_ODD_ANSWERS) as error:
        raise CheckError(_explain(socket, error)) from None


@contextlib.contextmanager
def _without_logins() -> Iterator[None]:
    """The SDK reads config.json as it starts, and one odd entry there would keep it from the engine."""
    before = os.environ.get("DOCKER_CONFIG")
    os.environ["DOCKER_CONFIG"] = str(Path(__file__).with_name("no_logins"))
    try:
        yield
    finally:
        if before is None:
            del os.environ["DOCKER_CONFIG"]
        else:
            os.environ["DOCKER_CONFIG"] = before


def _explain(socket: Socket, error: BaseException) -> str:
    chain = [error]
    while deeper := chain[-1].__cause__ or chain[-1].__context__:
        chain.append(deeper)
    root = chain[-1]
    if refusal := next((link for link in chain if isinstance(link, APIError)), None):
        said = shorten(str(refusal.explanation or "no reason given"), 200)
        remedy = (
            "Let its socket proxy or plugin allow that"
            if refusal.status_code in (403, 405)
            else "See its log"
        )
        return f"The engine at {socket} answered {refusal.status_code}: {said}. {remedy}."
    if isinstance(root, PermissionError):
        return (
            f"Cannot open {socket}: permission denied. "
            "Run the agent as root, or add its user to the socket's group (usually docker)."
        )
    if isinstance(root, TimeoutError):
        return f"The engine at {socket} did not answer in time. Restart it, or raise [docker] timeout."
    if isinstance(root, FileNotFoundError | ConnectionRefusedError):
        remedy = "correct DOCKER_HOST" if os.environ.get("DOCKER_HOST") else "remove the socket that it left"
        return f"No engine listens at {socket}. Start it, or {remedy}."
    if socket.url.startswith("ssh:"):
        return f"Cannot use {socket}. Unset DOCKER_HOST, and run the agent on that host instead."
    cause = shorten(redact(str(root)), 200) if isinstance(root, _FAILURES) else "its answer makes no sense"
    return f"Cannot read the engine at {socket}: {cause}. Check that Docker or Podman listens there."
