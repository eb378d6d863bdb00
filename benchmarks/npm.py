"""The npm checker beside `npm outdated` and `npm audit`, on a loopback registry with 50 ms of latency."""

import json
import subprocess
import tempfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from benchmarks.figure import Figure, median_seconds, peak_megabytes
from tests.lab.checking import AGENT, agent_env
from tests.lab.npm import Registry, isolated_env, npm, write_package
from tests.lab.web import Reply

_DIRECT = 40
_NEWER = [f"1.{minor}.0" for minor in range(1, 31)]
_AFFECTED = ("direct-0", "direct-1", "inner-2-0", "inner-3-0")
_HUGE = [f"/direct-{number}" for number in range(_DIRECT - 4, _DIRECT)]
_RUN = [str(AGENT), "run", "--only", "npm", "--format", "json"]


def measure() -> Iterator[Figure]:
    with tempfile.TemporaryDirectory() as name, Registry() as registry:
        folder = Path(name)
        env = isolated_env(folder / "home", registry)
        app = install_project(folder / "app", registry, env)
        ours = agent_env(folder, f'[npm]\nglobal = false\nprojects = ["{app}"]\n')
        env |= {key: value for key, value in ours.items() if key.startswith("UPDATE_AGENT_")}
        subprocess.check_output(_RUN, env=env)
        registry.latency = 0.05

        def agent() -> None:
            report = json.loads(subprocess.check_output(_RUN, env=env))
            assert (report["total_updates"], report["has_security"]) == (_DIRECT + 2, True)

        def native() -> None:
            assert len(json.loads(npm(app, "outdated", "--json", env=env, ok=(1,)))) == _DIRECT
            assert json.loads(npm(app, "audit", "--json", env=env, ok=(1,)))["vulnerabilities"].keys() >= {
                *_AFFECTED
            }

        seconds, baseline = median_seconds(agent, native)
        yield Figure(
            "agent run --only npm, beside npm outdated plus npm audit", seconds, "s", baseline, at_most=0.5
        )
        yield Figure("agent's peak memory", peak_megabytes(_RUN, env), "MB", at_most=60)
        huge = _huge_packument()
        registry.intercept = lambda request: Reply(200, huge) if request.path in _HUGE else None
        yield Figure(
            f"the same, with 4 packuments of {len(huge) / 1e6:.0f} MB",
            peak_megabytes(_RUN, env),
            "MB",
            at_most=60,
        )


def install_project(app: Path, registry: Any, env: dict[str, str]) -> Path:
    """Forty direct dependencies with five of their own each, all outdated, and four advisories."""
    needs = {f"direct-{n}": {f"inner-{n}-{m}": "^1.0.0" for m in range(5)} for n in range(_DIRECT)}
    for name, inner in needs.items():
        registry.publish(name, "1.0.0", dependencies=inner)
        for each in inner:
            registry.publish(each, "1.0.0")
    npm(write_package(app, dependencies=dict.fromkeys(needs, "^1.0.0")), "install", env=env)
    for name in {*needs, *_AFFECTED}:
        registry.publish(name, *_NEWER, dependencies=needs.get(name, {}))
    for name in _AFFECTED:
        registry.advise(name, "<1.5.0")
    return app


def _huge_packument() -> bytes:
    """Shaped like the largest on the public registry: thousands of prereleases, each a full manifest."""
    texts = [
        f"1.{minor}.0{label}" for minor in range(400) for label in ("", *(f"-canary.{n}" for n in range(9)))
    ]
    manifest = {"engines": {"node": ">=14"}, "devDependencies": {f"tool-{n}": "^1.2.3" for n in range(220)}}
    return json.dumps(
        {"dist-tags": {"latest": "1.399.0"}, "versions": dict.fromkeys(texts, manifest)}
    ).encode()
