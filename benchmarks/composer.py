"""The Composer checker beside `composer outdated` and `composer audit`, with 50 ms of latency."""

import json
import subprocess
import tempfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from benchmarks.figure import Figure, median_seconds, peak_megabytes
from tests.lab.checking import AGENT, agent_env
from tests.lab.composer import Repository, composer, isolated_env, write_project

_DIRECT = 20
_NEWER = [f"1.{minor}.0" for minor in range(1, 31)]
_AFFECTED = {"lab/direct-0", "lab/direct-1", "lab/inner-2-0", "lab/inner-3-0"}
_RUN = [str(AGENT), "run", "--only", "composer", "--format", "json"]


def measure() -> Iterator[Figure]:
    with tempfile.TemporaryDirectory() as name, Repository() as repository:
        folder = Path(name)
        env = isolated_env(folder / "home", repository)
        app = install_shop(folder / "app", repository, env)
        ours = agent_env(folder, f'[composer]\nprojects = ["{app}"]\n')
        env |= {key: value for key, value in ours.items() if key.startswith("UPDATE_AGENT_")}
        repository.latency = 0.05

        def agent() -> None:
            report = json.loads(subprocess.check_output(_RUN, env=env))
            assert (report["total_updates"], report["has_security"]) == (5 * _DIRECT, True)

        def native() -> None:
            assert (
                len(json.loads(composer(app, "outdated", "--format=json", env=env))["installed"])
                == 5 * _DIRECT
            )
            audit = composer(app, "audit", "--format=json", env=env, ok=range(1, 256))
            assert json.loads(audit)["advisories"].keys() == _AFFECTED

        seconds, baseline = median_seconds(agent, native, rounds=3)
        work = "agent run --only composer, beside composer outdated plus composer audit"
        yield Figure(work, seconds, "s", baseline, at_most=0.5)
        yield Figure("agent's peak memory", peak_megabytes(_RUN, env), "MB", at_most=60)


def install_shop(app: Path, repository: Any, env: dict[str, str]) -> Path:
    """Twenty direct dependencies with four of their own each, all outdated, and four advisories."""
    direct = {f"lab/direct-{n}": {f"lab/inner-{n}-{m}": "^1.0" for m in range(4)} for n in range(_DIRECT)}
    needs = direct | {name: {"php": ">=7.4"} for inner in direct.values() for name in inner}
    for name, required in needs.items():
        repository.publish(name, "1.0.0", require=required, type="metapackage")
    composer(write_project(app, require=dict.fromkeys(direct, "^1.0")), "install", env=env)
    for name, required in needs.items():
        repository.publish(name, *_NEWER, require=required)
    for name in _AFFECTED:
        repository.advise(name, "<1.5.0")
    return app
