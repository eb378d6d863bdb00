"""The Python checker beside `pip list --outdated` and `pip-audit`, with 50 ms of latency."""

import json
import subprocess
import tempfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from benchmarks.figure import Figure, median_seconds, peak_megabytes
from tests.lab.checking import AGENT, agent_env
from tests.lab.pypi import Index, isolated_env, make_venv, pip, pip_audit

_NAMES = [f"lab-{number}" for number in range(50)]
_NEWER = [f"1.{minor}.0" for minor in range(1, 31)]
_AFFECTED = set(_NAMES[:4])
_RUN = [str(AGENT), "run", "--only", "python", "--format", "json"]


def measure() -> Iterator[Figure]:
    with tempfile.TemporaryDirectory() as name, Index() as index:
        folder = Path(name)
        env = isolated_env(folder / "home", index)
        venv = install_venv(folder / "venv", index, env)
        ours = agent_env(folder, f'[python]\nenvironments = ["{venv}"]\n')
        env |= {key: value for key, value in ours.items() if key.startswith("UPDATE_AGENT_")}
        index.latency = 0.05

        def agent() -> None:
            report = json.loads(subprocess.check_output(_RUN, env=env))
            assert (report["total_updates"], report["has_security"]) == (len(_NAMES), True)

        def native() -> None:
            assert len(json.loads(pip(venv, "list", "--outdated", "--format=json", env=env))) == len(_NAMES)
            assert pip_audit(venv, index, env).keys() == _AFFECTED

        seconds, baseline = median_seconds(agent, native, rounds=3)
        work = "agent run --only python, beside pip list --outdated plus pip-audit"
        yield Figure(work, seconds, "s", baseline, at_most=0.5)
        yield Figure("agent's peak memory", peak_megabytes(_RUN, env), "MB", at_most=60)


def install_venv(venv: Path, index: Any, env: dict[str, str]) -> Path:
    """Fifty packages, all outdated, and four advisories."""
    for package in _NAMES:
        index.publish(package, "1.0.0")
    pip(make_venv(venv), "install", *_NAMES, env=env)
    for package in _NAMES:
        index.publish(package, *_NEWER)
    for package in _AFFECTED:
        index.advise(package, "<1.5", "1.5.0")
    return venv
