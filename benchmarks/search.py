"""What the search adds to a run, on a host with 200 projects and a million files."""

import json
import os
import subprocess
import tempfile
import time
from collections.abc import Iterator
from datetime import timedelta
from pathlib import Path

from benchmarks.agent import peak_pss
from benchmarks.figure import Figure, median_seconds
from checkers import Deadline
from checkers.composer import Composer
from checkers.npm import Npm
from checkers.python import Python
from checkers.toolkit.projects.search import Search
from checkers.wordpress import WordPress
from tests.lab.checking import AGENT, agent_env
from tests.lab.composer import write_project
from tests.lab.npm import put, write_package
from tests.lab.pypi import write_venv

_PROJECTS = 200
_FILES = 1_000_000
_CHECKERS = 'checkers = ["nothing", "npm", "composer", "python"]\n[npm]\nglobal = false\n'


def measure() -> Iterator[Figure]:
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        srv = _host(folder / "srv")
        on, off = _environment(folder / "on", [str(srv)]), _environment(folder / "off", [])

        def search() -> None:
            markers = {each.name: each.marker for each in (Npm, Composer, Python, WordPress)}
            one, deadline = Search([str(srv)], markers), Deadline(timedelta(seconds=120))
            assert sum(len(one.found(kind, deadline).projects) for kind in markers) == _PROJECTS
            one.close()

        def run(env: dict[str, str], found: int) -> None:
            done = subprocess.run([AGENT, "run", "--format", "json"], env=env, capture_output=True)
            assert sum(len(entry.get("found", ())) for entry in json.loads(done.stdout)["checkers"]) == found

        alone, searching, plain = median_seconds(
            search, lambda: run(on, _PROJECTS), lambda: run(off, 0), rounds=5
        )
        yield Figure("the search for 200 projects among a million files", alone, "s", at_most=1)
        yield Figure("what a run gains by that and by their inventories", searching - plain, "s", at_most=1)
        yield Figure("peak memory of that run's whole process tree (PSS)", peak_pss(on), "MB", at_most=150)


def _environment(folder: Path, places: list[str]) -> dict[str, str]:
    """With one checker that applies, and takes no time."""
    (program := folder / "checkers.d/nothing").parent.mkdir(parents=True)
    program.write_text('#!/bin/sh\necho \'{"summary": "nothing"}\'\n')
    program.chmod(0o755)
    return dict(agent_env(folder, f"search = {json.dumps(places)}\n{_CHECKERS}"))


def _host(srv: Path) -> Path:
    """Each project has 500 files of its own in 50 folders, and 1,000 uploads. The rest are its packages'."""
    for number in range(_PROJECTS):
        app = srv / f"customer-{number % 20}/app-{number}"
        packages = (_npm, _composer, _python)[number % 3](app, f"1.{number}.0")
        for part in range(50):
            _fill(app / f"src/part-{part % 7}/{part}", 10)
        for month in range(10):
            _fill(app / f"uploads/{month}", 100)
        for package in packages:
            _fill(package, -(-(_FILES // _PROJECTS - 1500) // len(packages)))
        if (app / "node_modules").exists():
            _record(app, packages)
    return srv


def _npm(app: Path, version: str) -> list[Path]:
    needs = {f"direct-{n}": {f"inner-{n}-{m}": "^1" for m in range(9)} for n in range(30)}
    write_package(app, dependencies=dict.fromkeys(needs, "^1"))
    everything: dict[str, dict[str, str]] = needs | {name: {} for inner in needs.values() for name in inner}
    return [
        put(app, name, version, dependencies=inner, description="x" * 1000)
        for name, inner in everything.items()
    ]


def _record(app: Path, packages: list[Path]) -> None:
    """What `npm install` writes last."""
    rows = {}
    for folder in packages:
        manifest = json.loads((folder / "package.json").read_text())
        name, version = manifest["name"], manifest["version"]
        rows[f"node_modules/{name}"] = {
            "version": version,
            "resolved": f"https://registry.invalid/{name}/-/{name}-{version}.tgz",
            "integrity": f"sha512-{'x' * 88}",
            "dependencies": manifest["dependencies"],
        }
    time.sleep(0.02)  # past a tick of the file system's clock
    (app / "node_modules/.package-lock.json").write_text(json.dumps({"packages": rows}, indent=2))


def _composer(app: Path, version: str) -> list[Path]:
    names = [f"lab/package-{number}" for number in range(100)]
    write_project(app, {name: {"version": version, "description": "x" * 2000} for name in names})
    (app / "vendor/autoload.php").touch()  # as `composer install` does
    return [app / "vendor" / name for name in names]


def _python(app: Path, version: str) -> list[Path]:
    names = [f"package_{number}" for number in range(50)]
    site = write_venv(app / ".venv", dict.fromkeys(names, version))
    return [site / name for name in names]


def _fill(folder: Path, files: int) -> None:
    folder.mkdir(parents=True, exist_ok=True)
    for number in range(files):
        os.mknod(f"{folder}/{number}.txt")
