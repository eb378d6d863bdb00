"""The agent as a whole: all checkers together, and a very long report."""

import json
import os
import re
import subprocess
import tempfile
import time
from collections.abc import Iterator
from functools import partial
from pathlib import Path

from benchmarks.composer import install_shop
from benchmarks.docker import delayed, running_fleet
from benchmarks.figure import Figure, median_seconds, peak_megabytes
from benchmarks.npm import install_project
from benchmarks.python import install_venv
from tests.lab import composer, pypi
from tests.lab.checking import AGENT, agent_env
from tests.lab.fleet import checker, update
from tests.lab.npm import Registry, isolated_env
from tests.lab.web import Reply, WebServer
from tests.lab.wordpress import FakeDirectory, add_plugin, make_core

_APPLYING = ["apt", "distro", "docker", "npm", "restart", "runtimes", "wordpress"]


def measure() -> Iterator[Figure]:
    with tempfile.TemporaryDirectory() as name:
        yield from _together(Path(name))
    with tempfile.TemporaryDirectory() as name:
        yield _long_report(Path(name))


def _run(env: dict[str, str], *flags: str) -> None:
    subprocess.run([AGENT, "run", *flags], env=env, check=True, capture_output=True)


def _together(folder: Path) -> Iterator[Figure]:
    """This machine's packages, the npm and Docker benchmarks' set-ups, and a site; all servers 50 ms away."""
    apt_env = agent_env(folder)  # before the lab's proxy stands between apt and its sources
    _run(apt_env, "--only", "apt")
    with Registry() as registry, FakeDirectory() as directory, running_fleet(folder):
        npm_env = isolated_env(folder / "home", registry)
        app = install_project(folder / "app", registry, npm_env)
        registry.latency, directory.respond = 0.05, delayed(directory.respond)
        site = make_core(folder / "site")
        for number in range(20):
            add_plugin(site / "wp-content", f"plugin-{number}")
        config = f'[npm]\nglobal = false\nprojects = ["{app}"]\n'
        config += f'[wordpress]\nsites = ["{site}"]\napi_url = "{directory.url}"\n'
        env = agent_env(folder, config) | npm_env
        report = json.loads(subprocess.check_output([AGENT, "run", "--format", "json"], env=env))
        assert [entry["name"] for entry in report["checkers"]] == _APPLYING
        alone = [partial(_run, env, "--only", name) for name in _APPLYING]
        together, *each = median_seconds(partial(_run, env), *alone, rounds=15)
        slowest = _APPLYING[each.index(max(each))]
        work = f"seven checkers together on {os.cpu_count()} cores, against {slowest} alone"
        yield Figure(work, together, "s", max(each), at_most=1.3)
        yield Figure("peak memory, seven checkers", peak_megabytes([AGENT, "run"], env), "MB", at_most=60)
        whole = max(peak_pss(env) for _ in range(3))
        yield Figure("peak memory of the whole process tree (PSS), seven checkers", whole, "MB", at_most=150)
        yield _with_applications(folder, config, npm_env)


def _with_applications(folder: Path, config: str, npm_env: dict[str, str]) -> Figure:
    """The same, and the set-ups of the Composer and Python benchmarks."""
    with composer.Repository() as repository, pypi.Index() as index:
        composer_env = composer.isolated_env(folder / "composer-home", repository)
        shop = install_shop(folder / "shop", repository, composer_env)
        pip_env = pypi.isolated_env(folder / "home", index)
        venv = install_venv(folder / "venv", index, pip_env)
        repository.latency = index.latency = 0.05
        config += f'[composer]\nprojects = ["{shop}"]\n[python]\nenvironments = ["{venv}"]\n'
        env = agent_env(folder, config) | npm_env | {"COMPOSER_HOME": composer_env["COMPOSER_HOME"]}
        env = {name: value for name, value in env.items() if not name.startswith("PIP_")}
        report = json.loads(subprocess.check_output([AGENT, "run", "--format", "json"], env=env))
        assert {entry["name"] for entry in report["checkers"]} == {*_APPLYING, "composer", "python"}
        whole = max(peak_pss(env) for _ in range(3))
    return Figure("the same with Composer and Python, nine checkers", whole, "MB", at_most=150)


def peak_pss(env: dict[str, str]) -> float:
    """In megabytes, sampled every few milliseconds."""
    assert any(Path("/proc/self/task").glob("*/children")), "this kernel lists no children in /proc"
    peak = 0
    with subprocess.Popen([AGENT, "run"], env=env, stdout=subprocess.DEVNULL) as agent:
        while agent.poll() is None:
            peak = max(peak, _pss(agent.pid))
            time.sleep(0.002)
    assert agent.returncode == 0 and peak
    return peak * 1024 / 1e6


def _pss(pid: int) -> int:
    """In kB, with all its descendants. A page that they share counts once."""
    try:
        own = re.findall(r"^Pss: +(\d+)", Path(f"/proc/{pid}/smaps_rollup").read_text(), re.M)
        children = [file.read_text() for file in Path(f"/proc/{pid}/task").glob("*/children")]
    except OSError:  # it has just ended
        return 0
    return sum(map(int, own)) + sum(_pss(int(child)) for child in " ".join(children).split())


def _long_report(folder: Path) -> Figure:
    """From a checker's output through the table and the outbox to a server that takes anything."""
    with WebServer(lambda _: Reply(201, {"status": "ok", "report_id": 1, "machine_id": 1})) as server:
        runs = []
        for count in 20_000, 2_000:
            (programs := folder / str(count) / "checkers.d").mkdir(parents=True)
            found = checker(*(update(f"package-{number}") for number in range(count)))
            (programs / "many").write_text(f"#!/bin/sh\ncat <<'END'\n{json.dumps(found)}\nEND\n")
            (programs / "many").chmod(0o755)
            config = f'checkers = ["many"]\n[server]\nurl = "{server.url}"'
            runs.append(partial(_run, agent_env(programs.parent, config, UPDATE_AGENT_TOKEN="any")))
        long, short = median_seconds(*runs, rounds=5)
    return Figure("20,000 updates against 2,000", long, "s", short, at_most=12)
