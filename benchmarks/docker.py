"""Fifty containers on 25 references, on a real engine, with a real registry 50 ms away."""

import multiprocessing
import os
import tempfile
import time
from collections.abc import Callable, Iterator
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor
from contextlib import contextmanager
from pathlib import Path
from typing import Any
from unittest import mock

import docker
import requests

from benchmarks.figure import Figure, median_seconds, peak_megabytes
from checkers.docker import Docker
from tests.lab.checking import AGENT, agent_env, make_checker
from tests.lab.docker_engine import Dockerd, Internet
from tests.lab.docker_images import layer_of, publish
from tests.lab.docker_logins import TokenService
from tests.lab.docker_registry import DOCKER, OCI, Front, Registry

REFERENCES = 25
PACKAGES = 300
LATENCY = 0.05
_ACCEPT = ", ".join(types[kind] for types in (OCI, DOCKER) for kind in ("index", "manifest"))


def measure() -> Iterator[Figure]:
    with tempfile.TemporaryDirectory() as name, running_fleet(folder := Path(name)) as (front, guarded):
        yield from _compare("no login", front, folder)
        yield _packages(folder)
        front.registry = guarded
        yield from _compare("tokens", front, folder)
        peak = peak_megabytes([AGENT, "run", "--only", "docker"], agent_env(folder))
        yield Figure("the agent's peak memory", peak, "MB", at_most=60)


@contextmanager
def running_fleet(folder: Path) -> Iterator[tuple[Any, Any]]:
    """Points the environment at the fleet. Gives the registry's front, and one that wants tokens."""
    with Internet(folder) as internet:
        _trust_the_systems_cas_too(internet)
        with (
            mock.patch.dict(os.environ, {**internet.env, "DOCKER_CONFIG": str(folder)}),
            Registry(folder) as registry,
            TokenService(folder, tls=internet.tls("127.0.0.1")) as tokens,
            Registry(folder, storage=registry.storage, auth=tokens.auth()) as guarded,
            Front(registry, tls=internet.tls("registry.test")) as front,
            Dockerd(internet) as engine,
        ):
            os.environ["DOCKER_HOST"] = engine.url
            internet.routes["registry.test:443"] = front.server_port
            _start_fleet(engine, registry)
            front.respond, tokens.respond = delayed(front.respond), delayed(tokens.respond)
            yield front, guarded


def _trust_the_systems_cas_too(internet: Any) -> None:
    """Loading a full CA file takes time and memory, so it belongs in the figures."""
    with open(internet.env["SSL_CERT_FILE"], "a") as file:
        file.write(Path(requests.utils.DEFAULT_CA_BUNDLE_PATH).read_text())


def _start_fleet(engine: Any, registry: Any) -> None:
    def start(number: int) -> None:
        status = "".join(f"Package: lib{each}\nVersion: {number}.1-1\n\n" for each in range(PACKAGES))
        publish(registry, f"app{number}:1", layer_of({"/var/lib/dpkg/status": status}))
        engine.run(f"first{number}", f"registry.test/app{number}:1")
        engine.start(f"second{number}", f"registry.test/app{number}:1")

    with ThreadPoolExecutor(4) as pool:
        list(pool.map(start, range(REFERENCES)))


def delayed(respond: Callable[[Any], Any]) -> Callable[[Any], Any]:
    def later(request: Any) -> Any:
        time.sleep(LATENCY)
        return respond(request)

    return later


def _compare(kind: str, front: Any, folder: Path) -> Iterator[Figure]:
    # Both sides run in a process apart, or they would share the interpreter's lock with the lab's servers.
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as apart:
        front.requests.clear()
        apart.submit(_check, folder).result()
        downloads = sum(request.method == "GET" for request in front.requests)
        ours, baseline = median_seconds(
            lambda: apart.submit(_check, folder).result(),
            lambda: apart.submit(_ask_in_turn).result(),
            rounds=5,
        )
    yield Figure(f"manifest GETs when nothing changed, {kind}", downloads, "requests", at_most=0)
    yield Figure(f"the check against asking in turn, {kind}", ours, "s", baseline, at_most=0.2)


def _packages(folder: Path) -> Figure:
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as apart:
        apart.submit(_check, folder, packages=True).result()
        inside, without = median_seconds(
            lambda: apart.submit(_check, folder, packages=True).result(),
            lambda: apart.submit(_check, folder).result(),
        )
    return Figure("packages = true against without, nothing changed", inside, "s", without, at_most=1.5)


def _check(folder: Path, *, packages: bool = False) -> None:
    result = make_checker(Docker, folder / "cache", packages=packages).check()
    assert len(result.inventory or ()) == REFERENCES * packages, result.not_inventoried
    assert result.notes == ["50 containers"] and not (result.errors or result.updates), result


def _ask_in_turn() -> None:
    """One container at a time, but with open connections, only HEAD, and a single challenge."""
    realm = None
    api: Any = docker.APIClient(os.environ["DOCKER_HOST"])
    with requests.Session() as session, api:
        for container in api.containers():
            repository = container["Image"].split("/")[1].split(":")[0]
            url, headers = f"https://registry.test/v2/{repository}/manifests/1", {"Accept": _ACCEPT}
            if not realm and (answer := session.head(url, headers=headers)).status_code == 401:
                realm = answer.headers["WWW-Authenticate"].split('"')[1]
            if realm:
                token = session.get(
                    realm, params={"service": "lab", "scope": f"repository:{repository}:pull"}
                )
                answer = session.head(
                    url, headers={**headers, "Authorization": f"Bearer {token.json()['token']}"}
                )
            digests = api.inspect_image(container["ImageID"])["RepoDigests"]
            assert digests[0].endswith(answer.headers["Docker-Content-Digest"])
