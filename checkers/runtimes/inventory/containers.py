"""The runtimes of running containers, by the variable in which each official image names its version."""

import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any
from urllib.parse import quote

from checkers import Deadline, Result
from checkers.runtimes.products import PRODUCTS, VERSION, Found
from checkers.toolkit.engines import named_engine, usual_sockets
from checkers.toolkit.local_api import get_json


def in_containers(root: Path, deadline: Deadline, result: Result) -> list[Found]:
    """An engine that fails is the docker checker's error, so here it is only named."""
    named = named_engine()
    if named and not named.startswith("unix://"):
        result.not_checked.append("containers (DOCKER_HOST is no socket of this host)")
        return []
    sockets = (
        [Path(named.removeprefix("unix://"))] if named else [path for path, _ in usual_sockets(root / "run")]
    )
    found: list[Found] = []
    for socket in sockets:
        try:
            found.extend(_of_engine(socket, deadline.part(0.5)))
        except OSError as error:
            result.not_checked.append(f"the containers of {socket} ({error})")
        except (LookupError, TypeError, ValueError, AttributeError):
            result.not_checked.append(f"the containers of {socket} (its answer makes no sense)")
    return sorted(found)


def _of_engine(socket: Path, deadline: Deadline) -> Iterator[Found]:
    def get(target: str) -> Any:
        status, body = get_json(socket, quote(target, safe="/:"), deadline)
        if status not in (200, 404):
            raise OSError(f"it answered {status}")
        return body if status == 200 else None

    images: dict[str, Any] = {}
    for container in get("/containers/json"):
        # The image's variables, since whoever starts a container can set them to anything.
        if (image := container["ImageID"]) not in images:
            images[image] = get(f"/images/{image}/json")
        described = images[image] or get(f"/containers/{container['Id']}/json") or {}  # an image can be gone
        variables = "\n".join((described.get("Config") or {}).get("Env") or [])
        name = min(container["Names"], key=len).lstrip("/")  # the longer ones are links to it
        for product in PRODUCTS:
            if version := re.search(rf"^{product.variable}=(?:\d+:|v)?{VERSION}", variables, re.M):
                yield Found(product, version[1], f"container {name}")
