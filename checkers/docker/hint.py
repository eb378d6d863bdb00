"""The commands that update containers in the way that each was started, and a line for what they leave."""

from collections import defaultdict
from datetime import timedelta

from checkers import CheckError, Deadline
from checkers.docker.compose.project import NAME, PREFIX, Service, service_of
from checkers.docker.compose.recreation import Compose
from checkers.docker.findings import Finding
from checkers.docker.inventory.engine import SWARM_SERVICE, Engine
from checkers.docker.inventory.setups import Setup, dependents, read_setups
from checkers.docker.reference import parse, with_tag
from checkers.toolkit.hints import Script
from protocol.text import some_of

_CUTS_OFF = "it manages this host's network, so that your session could end halfway"


def hint(findings: list[Finding], deadline: Deadline) -> str | None:
    # A checker has a moment after its deadline to hand in what it has.
    deadline = Deadline(timedelta(seconds=deadline.remaining + 1))
    script = Script()
    by_hand: dict[str, dict[str, None]] = defaultdict(dict)
    by_engine: dict[str, list[Finding]] = defaultdict(list)
    for finding in findings:
        container = finding.container
        if finding.newer_tag:
            script.leave(f"Optional: change the tag of {container.name} to {finding.newer_tag}.")
        if not finding.change:
            continue
        if container.pinned:
            script.leave(f"Change the pinned digest of {container.name} to {finding.digest}.")
        elif SWARM_SERVICE in container.labels:
            if finding.engine.manages_swarm and NAME.fullmatch(container.name):
                update = ("service", "update", "--with-registry-auth", "--image", _tagged(finding))
                script.run(finding.engine.client("docker", *update, container.name))
            else:
                by_hand["On a Swarm manager, update"][container.name] = None
        elif service_of(container.labels) or _unit(finding.engine, container.labels):
            by_engine[finding.engine.socket.url].append(finding)
        else:
            script.run(*_pull(finding))
            by_hand["Now recreate, as each was started"][container.name] = None
    for members in by_engine.values():
        _recreate(script, members, deadline)
    for words, names in by_hand.items():
        script.leave(f"{words}: {' '.join(names)}")
    return script.text()


def _recreate(script: Script, findings: list[Finding], deadline: Deadline) -> None:
    engine = findings[0].engine
    try:
        setups = read_setups(engine.socket, deadline)
    except CheckError:
        setups = {}
    steps = _Steps(script, engine, setups, findings, deadline)
    for finding in findings:
        if setup := setups.get(finding.container.id):
            steps.add(finding, setup)
        else:
            script.run(*_pull(finding))
            script.leave(f"Left out {finding.container.name}: the engine did not say how it is set up.")


class _Steps:
    """For the containers of one engine that Compose or a systemd unit can make anew."""

    def __init__(
        self,
        script: Script,
        engine: Engine,
        setups: dict[str, Setup],
        findings: list[Finding],
        deadline: Deadline,
    ) -> None:
        self._script, self._engine, self._everything = script, engine, list(setups.values())
        self._compose = Compose(engine, self._everything, deadline)
        self._wanted = {setups.get(finding.container.id) for finding in findings if finding.change}
        self._pulled = {finding.container.reference for finding in findings}
        self._done: set[object] = set()

    def add(self, finding: Finding, setup: Setup) -> None:
        service, unit = self._compose.service_of(setup), _unit(self._engine, setup.labels)
        if (service or unit) in self._done:
            return
        self._done.add(service or unit)
        commands, obstacle = self._with_compose(service) if service else self._with_systemd(unit)
        if obstacle:
            self._script.run(*_pull(finding))
            self._script.leave(f"Not recreating {setup.name}: {obstacle}.", *commands)
        else:
            self._script.run(*_pull(finding), *commands)

    def _with_compose(self, service: Service) -> tuple[list[str], str | None]:
        replicas = self._compose.replicas(service)
        command, obstacle = self._compose.recreation(service, "-d")
        commands, obstacles = [command], [obstacle, *map(self._obstacle, replicas)]
        for each in dependents(replicas, self._everything):
            its = self._compose.service_of(each)
            stopped = each.state in ("created", "exited")
            if not its:
                if stopped:
                    self._script.leave(f"Recreate {each.name} before you start it: it needs {service.name}.")
                else:
                    obstacles.append(f"{each.name} needs this very container, and must be recreated by hand")
                continue
            again = self._compose.recreation(its, "--no-start" if stopped else "-d", "--force-recreate")
            if stopped:
                self._script.leave(
                    f"Before you start {each.name}, which needs {service.name}:", again.command
                )
                continue
            commands.append(again.command)
            if why := again.obstacle or next(
                filter(None, map(self._obstacle, self._compose.replicas(its))), ""
            ):
                obstacles.append(f"{each.name} would have to follow, but {why}")
        return list(dict.fromkeys(commands)), next(filter(None, obstacles), None)

    def _with_systemd(self, unit: str) -> tuple[list[str], str | None]:
        """The unit of a Quadlet makes its containers anew on every start."""
        engine = self._engine
        own = ["--user"] if engine.owner else []
        members = [each for each in self._everything if _unit(engine, each.labels) == unit]
        obstacles = [self._obstacle(each) for each in members if each.state == "running"]
        if any(each.has_anonymous_volume for each in members):
            obstacles.append("it would come back without its anonymous volumes")
        if others := [each.name for each in dependents(members, self._everything) if each.state == "running"]:
            obstacles.append(f"{some_of(others)} would have to follow")
        return [engine.command("systemctl", *own, "restart", unit)], next(filter(None, obstacles), None)

    def _obstacle(self, setup: Setup) -> str | None:
        if setup.state not in ("running", "restarting"):
            return f"that would start {setup.name}, which is {setup.state}"
        if setup.runs_the_hosts_network:
            return _CUTS_OFF
        if gone := setup.missing_binds:
            return f"the engine would make a folder in place of {some_of(gone)}, which is gone"
        if setup not in self._wanted and (setup.tag_has_moved or parse(setup.source) in self._pulled):
            return f"{setup.name} would get an image that is ignored or excluded for it"
        return None


def _tagged(finding: Finding) -> str:
    source, reference = finding.container.source, finding.container.reference
    assert reference and reference.tag
    return with_tag(source, reference.tag) if reference.digest else source


def _pull(finding: Finding) -> list[str]:
    """With the engine's own client, since Compose's `pull` obeys `pull_policy`."""
    if finding.change in ("built", "pulled"):
        return []
    engine, platform = finding.engine, finding.container.image.platform
    emulated = platform.architecture not in ("", engine.architecture)
    options = [f"--platform={platform}"] if emulated else []
    return [engine.client(engine.program, "pull", *options, _tagged(finding))]


def _unit(engine: Engine, labels: dict[str, str]) -> str:
    unit = labels.get("PODMAN_SYSTEMD_UNIT", "")
    by_compose = f"{PREFIX}project.working_dir" in labels
    return unit if engine.store == "podman" and NAME.fullmatch(unit) and not by_compose else ""
