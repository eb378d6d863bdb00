"""The Compose project that a container's labels name."""

import os
import re
from pathlib import Path
from typing import NamedTuple

NAME = re.compile(r"\w[\w.@-]*", re.ASCII)
PREFIX = "com.docker.compose."


class Project(NamedTuple):
    name: str
    folder: str
    files: tuple[str, ...]
    env_files: tuple[str, ...]
    started_in: str
    """As far as the labels tell."""
    maker: str
    """The major version of Compose, or `podman-compose`."""

    @property
    def options(self) -> list[str]:
        options = ["-p", self.name, *(word for file in self.files for word in ("-f", file))]
        options += [word for file in self.env_files for word in ("--env-file", file)]
        elsewhere = self.folder != os.path.dirname(self.files[0]) and self.maker != "podman-compose"
        return [*options, *(["--project-directory", self.folder] if elsewhere else [])]


class Service(NamedTuple):
    project: Project
    name: str


def service_of(all_labels: dict[str, str]) -> Service | None:
    """None for a container of `compose run`, or whose files are not on this host, as with Portainer."""
    labels = {key.removeprefix(PREFIX): value for key, value in all_labels.items() if key.startswith(PREFIX)}
    folder = labels.get("project.working_dir", "")
    files, env_files = (
        [name for name in labels.get(f"project.{key}", "").split(",") if name]
        for key in ("config_files", "environment_file")
    )
    if not (
        files
        and os.path.isabs(folder)
        and all(path.isprintable() for path in (folder, *files, *env_files))
        and labels.get("oneoff") != "True"
        and all(NAME.fullmatch(labels.get(key, "")) for key in ("project", "service"))
    ):
        return None
    podman = any(key.startswith("io.podman.compose.") for key in all_labels)
    maker = "podman-compose" if podman else labels.get("version", "").partition(".")[0]
    # Compose 1 records paths as they were typed, perhaps in a folder above the project's.
    starts = [str(path) for path in (Path(folder), *Path(folder).parents)]
    starts.sort(key=lambda start: os.path.dirname(_joined(start, files)[0]) != folder)
    for start in starts:
        paths = _joined(start, files), _joined(start, env_files)
        if all(map(_may_exist, (folder, *paths[0], *paths[1]))):
            return Service(Project(labels["project"], folder, *paths, start, maker), labels["service"])
    return None


def _joined(folder: str, names: list[str]) -> tuple[str, ...]:
    return tuple(os.path.normpath(os.path.join(folder, name)) for name in names)


def _may_exist(path: str) -> bool:
    try:
        os.stat(path)
    except OSError as error:
        return isinstance(error, PermissionError)
    return True
