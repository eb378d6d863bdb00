"""The command that updates containers, in the way that each was started."""

import os
import re
import shlex
import shutil
from collections import defaultdict

from checkers.docker.findings import Finding
from checkers.docker.inventory.engine import SWARM_SERVICE
from checkers.docker.reference import with_tag

_COMPOSE = "com.docker.compose."
_NAME = re.compile(r"\w[\w.@-]*", re.ASCII)


def hint(findings: list[Finding]) -> str | None:
    steps: list[str] = []
    projects: dict[str, list[Finding]] = defaultdict(list)
    by_hand: dict[str, list[str]] = defaultdict(list)
    for finding in findings:
        container = finding.container
        if finding.newer_tag:
            steps.append(_pull(finding, finding.newer_tag))
            by_hand["Change the tag of"].append(container.name)
        if not finding.change:
            continue
        if container.pinned:
            steps.append(_pull(finding))
            by_hand["Change the pinned digest of"].append(container.name)
        elif SWARM_SERVICE in container.labels:
            if finding.engine.manages_swarm and _NAME.fullmatch(container.name):
                update = ("service", "update", "--with-registry-auth", "--image", _tagged(finding))
                steps.append(finding.engine.client("docker", *update, container.name))
            else:
                by_hand["On a Swarm manager, update"].append(container.name)
        elif compose := _compose(finding):
            projects[compose].append(finding)
        else:
            steps += [] if finding.change == "built" else [_pull(finding)]
            if restart := _restart_unit(finding):
                steps.append(restart)
            else:
                by_hand["Now recreate"].append(container.name)
    for compose, members in projects.items():
        if to_pull := _services([member for member in members if member.change != "built"]):
            steps.append(f"{compose} pull {to_pull}")
        steps.append(f"{compose} up -d --no-deps {_services(members)}")
    # An echo, since an interactive zsh would take a comment for arguments.
    steps += [shlex.join(["echo", f"{words}: {' '.join(names)}"]) for words, names in by_hand.items()]
    return " && ".join(dict.fromkeys(steps)) or None


def _tagged(finding: Finding, tag: str | None = None) -> str:
    source, reference = finding.container.source, finding.container.reference
    assert reference and reference.tag
    return with_tag(source, tag or reference.tag) if tag or reference.digest else source


def _pull(finding: Finding, tag: str | None = None) -> str:
    return finding.engine.client(finding.engine.program, "pull", _tagged(finding, tag))


def _restart_unit(finding: Finding) -> str | None:
    """The unit of a Quadlet makes its container anew on every start."""
    engine, labels = finding.engine, finding.container.labels
    unit = labels.get("PODMAN_SYSTEMD_UNIT", "")
    if engine.store != "podman" or not _NAME.fullmatch(unit) or f"{_COMPOSE}project" in labels:
        return None
    if engine.socket.stranger is not None:
        runtime = {"XDG_RUNTIME_DIR": f"/run/user/{engine.socket.stranger}"}
        return engine.command("systemctl", "--user", "restart", unit, env=runtime)
    return engine.command("systemctl", *(["--user"] if os.geteuid() else []), "restart", unit)


def _compose(finding: Finding) -> str | None:
    """The start of a command for the container's project, unless its files are not on this host."""
    labels = {key.removeprefix(_COMPOSE): value for key, value in finding.container.labels.items()}
    folder = labels.get("project.working_dir", "")
    files, env_files = (
        [os.path.join(folder, name) for name in labels.get(f"project.{key}", "").split(",") if name]
        for key in ("config_files", "environment_file")
    )
    if not (
        files
        and os.path.isabs(folder)
        and labels.get("oneoff") != "True"
        and all(_NAME.fullmatch(labels.get(key, "")) for key in ("project", "service"))
        and all(path.isprintable() and _may_exist(path) for path in (folder, *files, *env_files))
    ):
        return None
    options = ["-p", labels["project"]]
    options += [word for file in files for word in ("-f", file)]
    options += [word for file in env_files for word in ("--env-file", file)]
    engine = finding.engine
    if "io.podman.compose.version" in labels or "io.podman.compose.config-hash" in labels:
        return engine.command("podman-compose", *options)
    if folder != os.path.dirname(files[0]):
        options += ["--project-directory", folder]
    if labels.get("version", "").startswith("1.") and shutil.which("docker-compose"):
        return engine.client("docker-compose", *options)
    return engine.client("docker", "compose", *options)


def _may_exist(path: str) -> bool:
    try:
        os.stat(path)
    except OSError as error:
        return isinstance(error, PermissionError)
    return True


def _services(findings: list[Finding]) -> str:
    return shlex.join(sorted({finding.container.labels[f"{_COMPOSE}service"] for finding in findings}))
