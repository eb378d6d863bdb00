"""The flatpak checker beside `flatpak remote-ls --updates`, on loopback remotes with 50 ms of latency."""

import json
import os
import subprocess
import tempfile
import time
from collections.abc import Iterator
from pathlib import Path
from typing import Any
from unittest import mock

from benchmarks.figure import Figure, median_seconds
from checkers.flatpak import Flatpak
from tests.lab.checking import AGENT, agent_env, make_checker
from tests.lab.flatpak import Remote, flatpak, flatpak_env
from tests.lab.systems import serving

_REMOTES, _APPS = 3, 5


def measure() -> Iterator[Figure]:
    with tempfile.TemporaryDirectory() as name, serving(folder := Path(name)) as web:
        env = agent_env(folder, no_proxy="127.0.0.1", **flatpak_env(folder))
        with mock.patch.dict(os.environ, env):
            _install(folder, web.url)
            respond = web.respond

            def slowly(request: Any) -> Any:
                time.sleep(0.05)
                return respond(request)

            web.respond = slowly

            def check() -> None:
                assert len(make_checker(Flatpak, folder / "cache").check().updates) == _REMOTES * _APPS

            def agent() -> None:
                report = subprocess.check_output([AGENT, "run", "--only", "flatpak", "--format", "json"])
                assert json.loads(report)["total_updates"] == _REMOTES * _APPS

            def native() -> None:
                assert len(flatpak("remote-ls", "--updates", "--columns=ref").split()) == _REMOTES * _APPS

            alone, whole, baseline = median_seconds(check, agent, native)
    yield Figure("a check, beside flatpak remote-ls --updates", alone, "s", baseline)
    yield Figure("agent run --only flatpak, beside the same", whole, "s", baseline)


def _install(folder: Path, url: str) -> None:
    for name in (f"lab{number}" for number in range(_REMOTES)):
        remote, apps = Remote(folder / name), [f"org.{name}.App{number}" for number in range(_APPS)]
        remote.runtime()
        for app in apps:
            remote.app(app)
        flatpak("remote-add", "--no-gpg-verify", name, f"{url}/{name}")
        flatpak("install", "--noninteractive", name, *apps)
        for app in apps:
            remote.app(app)
