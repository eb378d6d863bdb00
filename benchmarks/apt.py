"""`agent run --only apt` on this machine's own packages, beside the native tools."""

import shutil
import subprocess
import tempfile
from collections.abc import Callable, Iterator
from pathlib import Path

from benchmarks.figure import Figure, median_seconds, peak_megabytes
from tests.lab.checking import AGENT, agent_env

CHECK_APT = "/usr/lib/nagios/plugins/check_apt"


def _work(*command: str | Path, env: dict[str, str] | None = None, worst: int = 0) -> Callable[[], None]:
    def run() -> None:
        done = subprocess.run(command, env=env, capture_output=True, text=True)
        assert 0 <= done.returncode <= worst, done.stdout + done.stderr

    return run


def measure() -> Iterator[Figure]:
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        warm = _work(AGENT, "run", "--only", "apt", env=agent_env(folder))
        native = _work("apt", "list", "--upgradable")
        caches = [f"-oDir::Cache::{kind}={folder / kind}" for kind in ("pkgcache", "srcpkgcache")]
        cached = _work("apt", *caches, "list", "--upgradable")

        def cold() -> None:
            shutil.rmtree(folder / "cache")
            warm()

        peak = peak_megabytes([AGENT, "run", "--only", "apt"], agent_env(folder))
        cached()
        ours, first, listing, with_cache, plugin = median_seconds(
            warm, cold, native, cached, _work(CHECK_APT, worst=2)
        )
    yield Figure("warm, against apt list --upgradable", ours, "s", listing, at_most=0.6)
    yield Figure("warm, against check_apt", ours, "s", plugin, at_most=0.2)
    yield Figure("warm, against apt list with apt's binary cache", ours, "s", with_cache)
    yield Figure(
        "first run with its refresh, against apt list with apt's binary cache", first, "s", with_cache
    )
    yield Figure("peak memory of the agent, the probe or apt-get, on a first run", peak, "MB", at_most=60)
