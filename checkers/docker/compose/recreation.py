"""Finding the Compose command, and the shell's variables, with which a service comes back as it is."""

import json
import os
import re
import shutil
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

from checkers import CheckError, Deadline
from checkers.docker.compose.comparison import Comparison
from checkers.docker.compose.project import NAME, Project, Service, service_of
from checkers.docker.inventory.engine import Engine, account_of
from checkers.docker.inventory.setups import Setup
from checkers.toolkit.files import user_name
from checkers.toolkit.process import Output, User, run
from checkers.toolkit.trust import distrust

_PLUGIN, _STANDALONE = ("docker", "compose"), ("docker-compose",)
_MOST_SHELLS = 6
_SECONDS = 20  # for one project, so that one that hangs leaves time for the others


class Recreation(NamedTuple):
    command: str
    obstacle: str | None = None
    """Why the command must not simply be run."""


class _Program(NamedTuple):
    words: tuple[str, ...]
    version: tuple[int, ...]

    @property
    def is_compose_1(self) -> bool:
        return self.version < (2,)


class _Shell(NamedTuple):
    """What `~`, `$HOME` and `$PWD` were at `up`, which nothing records."""

    home: str
    folder: str


class Compose:
    """For one engine. Only `version` and `config` are run."""

    def __init__(self, engine: Engine, everything: list[Setup], deadline: Deadline) -> None:
        self._engine, self._everything, self._deadline = engine, everything, deadline
        self._services = {setup: service_of(setup.labels) for setup in everything}
        self._programs: dict[tuple[str, ...], _Program | None] = {}
        self._models: dict[tuple[Project, _Program, _Shell], dict[str, Any] | None] = {}

    def service_of(self, setup: Setup) -> Service | None:
        return self._services[setup]

    def replicas(self, service: Service) -> list[Setup]:
        return [
            setup
            for setup, its in self._services.items()
            if its and (its.project.name, its.name) == (service.project.name, service.name)
        ]

    def recreation(self, service: Service, *options: str) -> Recreation:
        project = service.project
        if project.maker == "podman-compose":
            words = (*project.options, "up", "-d", "--no-deps", "--force-recreate", service.name)
            return Recreation(
                self._engine.client("podman-compose", *words, cwd=Path(project.started_in)),
                "podman-compose takes its dependencies down too, and drops volumes that the image declares",
            )
        refused: list[Recreation] = []
        obstacle = "no Compose that fits it is installed"
        try:
            for attempt in self._attempts(service, options):
                if not attempt.obstacle:
                    return attempt
                refused.append(attempt)
        except CheckError:
            obstacle = "Compose did not say in time what it would change"
        except (LookupError, TypeError, ValueError, AttributeError):
            obstacle = "what Compose says of it was not understood"
        program = _Program(_STANDALONE, (1,)) if project.maker == "1" else _Program(_PLUGIN, (2,))
        shell = _Shell(str(self._engine.home), project.started_in)
        return refused[0] if refused else Recreation(self._up(service, program, shell, {}, options), obstacle)

    def _attempts(self, service: Service, options: tuple[str, ...]) -> Iterator[Recreation]:
        project, replicas = service.project, self.replicas(service)
        for words in (_STANDALONE, _PLUGIN) if project.maker == "1" else (_PLUGIN, _STANDALONE):
            program = self._program(words)
            if not program or (program.is_compose_1 and project.maker != "1"):
                continue
            shells = [_Shell(str(self._engine.home), project.started_in)]
            if (author := _author(project)) and (account := account_of(author)):
                shells.append(_Shell(account.pw_dir, project.started_in))
            for shell in shells:  # which grows as the mounts give more away
                model = self._model(project, program, shell)
                if program.is_compose_1 and any("ContainerConfig" not in each.image for each in replicas):
                    obstacle = "Compose 1 would stop it and then fail on this engine. Install Compose 2"
                elif not model or service.name not in model["services"]:
                    obstacle = "compose config fails for it, or no longer lists it"
                else:
                    compared = [Comparison(model, project.name, service.name, each) for each in replicas]
                    obstacle = self._changes(compared, program)
                    likelier = _likelier(shell, compared[0].moved_folders())
                    shells += [each for each in likelier if each not in shells][: _MOST_SHELLS - len(shells)]
                yield Recreation(self._up(service, program, shell, model or {}, options), obstacle)

    def _changes(self, compared: list[Comparison], program: _Program) -> str:
        found = (each.differences(self._everything, compose_1=program.is_compose_1) for each in compared)
        aspects = ", ".join(dict.fromkeys(aspect for aspects in found for aspect in aspects))
        return aspects and (
            f"Compose would now change its {aspects}. Look for an edit since it was started, "
            "a variable of the shell, or an anonymous volume"
        )

    def _up(
        self,
        service: Service,
        program: _Program,
        shell: _Shell,
        model: dict[str, Any],
        options: tuple[str, ...],
    ) -> str:
        project, replicas = service.project, self.replicas(service)
        described = model.get("services", {})
        wanted = described.get(service.name, {})
        words = [*program.words, *project.options]
        # Compose refuses a service whose dependency is in a profile that is off.
        for profile in sorted(_profiles(described, service.name)):
            words += ["--profile", profile]
        if not program.is_compose_1 and replicas[0].name.startswith(f"{project.name}_{service.name}_"):
            words.append("--compatibility")  # else the container gets another name
        words += ["up", *options, "--no-deps", "--no-build"]
        if wanted.get("pull_policy") and program.version >= (2, 8):
            words.append("--pull=never")
        if len(replicas) != wanted.get("scale", (wanted.get("deploy") or {}).get("replicas", 1)):
            words.append(f"--scale={service.name}={len(replicas)}")
        return self._engine.client(*words, service.name, cwd=Path(shell.folder), env=self._variables(shell))

    def _variables(self, shell: _Shell) -> dict[str, str]:
        variables = {"HOME": shell.home, "PWD": shell.folder}
        if shell.home != str(self._engine.home):  # from which no login, plugin or Python module may be taken
            variables.update(DOCKER_CONFIG=self._docker_config(), PYTHONNOUSERSITE="1")
        return variables

    def _docker_config(self) -> str:
        return self._engine.inherited.get("DOCKER_CONFIG") or str(self._engine.home / ".docker")

    def _program(self, words: tuple[str, ...]) -> _Program | None:
        if words not in self._programs:
            program = None
            if (path := shutil.which(words[0])) and not distrust(path):
                shell = _Shell(str(self._engine.home), "/")
                said = self._run([*words, "version", "--short"], shell, self._engine.socket.stranger)
                if not said.code and (version := re.match(r"v?(\d+)\.(\d+)", said.stdout)):
                    program = _Program(words, (int(version[1]), int(version[2])))
            self._programs[words] = program
        return self._programs[words]

    def _model(self, project: Project, program: _Program, shell: _Shell) -> dict[str, Any] | None:
        """None where Compose fails. What it says then may quote an env file, and is not passed on."""
        if (key := (project, program, shell)) not in self._models:
            self._models[key] = None
            verb = ["config"] if program.is_compose_1 else ["--profile=*", "config", "--format=json"]
            user = self._engine.socket.stranger or _author(project)
            said = self._run([*program.words, *project.options, *verb], shell, user)
            if not said.code:
                text = said.stdout.replace("$$", "$")
                self._models[key] = _from_yaml(text) if program.is_compose_1 else json.loads(text)
        return self._models[key]

    def _run(self, words: list[str], shell: _Shell, uid: int | None) -> Output:
        user = User(uid, account.pw_gid if (account := account_of(uid)) else uid) if uid else None
        env = {
            **self._variables(shell),
            "PATH": os.environ.get("PATH", os.defpath),
            "USER": user_name(self._engine.owner),
            # The client finds no plugin at all if this folder is closed to it.
            "DOCKER_CONFIG": self._docker_config() if uid == self._engine.socket.stranger else "/nonexistent",
            "DOCKER_HOST": self._engine.socket.url,
        }
        deadline = self._deadline.part(1, at_most=_SECONDS)
        return run(words, deadline, env=env, inherit_env=False, user=user)


def _from_yaml(text: str) -> Any:
    from ruamel.yaml import YAML  # slow, and only Compose 1 needs it
    from ruamel.yaml.error import YAMLError

    try:
        return YAML(typ="safe", pure=True).load(f"%YAML 1.1\n---\n{text}")
    except YAMLError as error:
        raise ValueError from error


def _author(project: Project) -> int | None:
    """For root, another user who can edit the project. Its files can make Compose read or fetch anything."""
    if os.geteuid():
        return None
    for file in project.files:
        for path in reversed([real := Path(os.path.realpath(file)), *real.parents]):
            try:
                info = path.stat()
            except OSError:
                break
            if info.st_uid:
                return info.st_uid
            if not info.st_mode & 0o011:  # nobody but root gets further
                break
    return None


def _likelier(shell: _Shell, moved: list[tuple[str, str]]) -> list[_Shell]:
    """The shells that would put a mount back: `~/media` at /home/ann/media tells of /home/ann."""
    shells = []
    for wanted, present in moved:
        for field, value in shell._asdict().items():
            rest = wanted.removeprefix(value.rstrip("/"))
            if Path(wanted).is_relative_to(value) and present.endswith(rest):
                other = shell._replace(**{field: present.removesuffix(rest)})
                shells += [other] if os.path.isabs(other.home) and os.path.isdir(other.folder) else []
    return list(dict.fromkeys(shells))


def _profiles(described: dict[str, Any], name: str) -> set[str]:
    """Those of the services that `name` depends on."""
    names = [name]
    for each in names:
        names += [other for other in described.get(each, {}).get("depends_on") or [] if other not in names]
    profiles = {profile for each in names[1:] for profile in described.get(each, {}).get("profiles") or []}
    return set(filter(NAME.fullmatch, profiles))
