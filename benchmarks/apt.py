"""`agent run --only apt` on this machine's own packages, beside the native tools."""

import shutil
import subprocess
import tempfile
from collections.abc import Callable, Iterator
from pathlib import Path

from benchmarks.figure import Figure, median_seconds, peak_megabytes
from tests.lab.apt import AptRoot, package
from tests.lab.checking import AGENT, agent_env, entry_of

CHECK_APT = "/usr/lib/nagios/plugins/check_apt"


def _work(*command: str | Path, env: dict[str, str] | None = None, worst: int = 0) -> Callable[[], None]:
    def run() -> None:
        done = subprocess.run(command, env=env, capture_output=True, text=True)
        assert 0 <= done.returncode <= worst, done.stdout + done.stderr

    return run


def measure() -> Iterator[Figure]:
    yield from _warm_and_first()
    with tempfile.TemporaryDirectory() as name:
        yield _refreshing(Path(name))
    with tempfile.TemporaryDirectory() as name:
        yield _kept_back_and_phased(Path(name))


def _refreshing(folder: Path) -> Figure:
    """What the timer does. The native tools get a folder of their own, so the machine's lists stay."""
    (folder / "lists/partial").mkdir(parents=True)
    private = [f"-oDir::State::lists={folder / 'lists'}", f"-oDir::Cache={folder}"]
    update, listing = _work("apt-get", *private, "update"), _work("apt", *private, "list", "--upgradable")
    agent = _work(AGENT, "run", "--only", "apt", env=agent_env(folder, '[apt]\nrefresh = "always"'))
    update()
    agent()
    ours, *native = median_seconds(agent, update, listing, rounds=5)
    return Figure("refreshing, against apt-get update plus apt list", ours, "s", sum(native), at_most=0.5)


def _kept_back_and_phased(folder: Path) -> Figure:
    """This machine's packages and sources, and two packages more."""
    lab = AptRoot(folder)
    shutil.copytree("/etc/apt/sources.list.d", lab.sources, dirs_exist_ok=True)
    lab.install(package("kept", "1", "all"), package("phased", "1", "all"))
    lab.status.write_bytes(lab.status.read_bytes() + Path("/var/lib/dpkg/status").read_bytes())
    kept = package("kept", "2", "all", Depends="not-offered")
    lab.publish("lab", {"Origin": "Lab"}, kept, package("phased", "2", "all", Phased_Update_Percentage=0))
    lab.config.write_text(
        f'Dir::State::status "{lab.status}";\nDir::State::lists "{lab.lists}";\nDir::Cache "{folder}";\n'
        f'Dir::Etc::sourceparts "{lab.sources}";\nDir::Bin::ischroot "/bin/false";\n'
    )
    env = agent_env(folder, APT_CONFIG=lab.config)
    _work("apt-get", "update", env=env)()
    found = entry_of("apt", folder, APT_CONFIG=lab.config)["updates"]
    assert {"kept back", "deferred 0%"} <= {update.get("phasing") for update in found}
    ours, *native = median_seconds(
        _work(AGENT, "run", "--only", "apt", env=env),
        _work("apt", "list", "--upgradable", env=env),
        _work("apt", "--simulate", "upgrade", env=env),
        rounds=3,
    )
    return Figure(
        "kept back and phased, against apt list plus apt --simulate upgrade",
        ours,
        "s",
        sum(native),
        at_most=1.2,
    )


def _warm_and_first() -> Iterator[Figure]:
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        warm = _work(AGENT, "run", "--only", "apt", env=agent_env(folder))
        uncached = [f"-oDir::Cache::{kind}=" for kind in ("pkgcache", "srcpkgcache")]
        native = _work("apt", *uncached, "list", "--upgradable")

        def cold() -> None:
            shutil.rmtree(folder / "cache")
            warm()

        peak = peak_megabytes([AGENT, "run", "--only", "apt"], agent_env(folder))
        ours, first, listing, plugin = median_seconds(warm, cold, native, _work(CHECK_APT, worst=2), rounds=7)
    yield Figure("warm, against apt list --upgradable", ours, "s", listing, at_most=0.6)
    yield Figure("warm, against check_apt", ours, "s", plugin, at_most=0.2)
    yield Figure("first run with its refresh, against apt list --upgradable", first, "s", listing)
    yield Figure("peak memory of the agent, the probe or apt-get, on a first run", peak, "MB", at_most=60)
