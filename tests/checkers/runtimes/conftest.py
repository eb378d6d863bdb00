from datetime import datetime, timezone

import pytest

from checkers.runtimes import Runtimes
from tests.lab.checking import make_checker
from tests.lab.systems import open_folder, write


@pytest.fixture
def root(monkeypatch):
    """A Debian system with one home. No socket, home or process of this machine is in it."""
    with open_folder() as folder:  # short, for the sake of a socket's path
        write(folder, "etc/os-release", "ID=debian\n")
        (folder / "home/dev").mkdir(parents=True)
        monkeypatch.setattr(Runtimes, "root", folder)
        monkeypatch.setattr("checkers.runtimes.inventory.host.homes", lambda: [folder / "home/dev"])
        monkeypatch.delenv("DOCKER_HOST", raising=False)
        monkeypatch.delenv("XDG_RUNTIME_DIR", raising=False)
        monkeypatch.setenv("HOME", str(folder / "home/dev"))
        yield folder


@pytest.fixture
def check(root, monkeypatch):
    """By default on a day when every release is past its end."""

    def run(today="2099-01-01", **settings):
        class Clock(datetime):
            @classmethod
            def now(cls, tz=None):
                return datetime.fromisoformat(today).replace(tzinfo=timezone.utc)

        monkeypatch.setattr("checkers.runtimes.check.datetime", Clock)
        checker = make_checker(Runtimes, root / "cache", **settings)
        result = checker.check()
        result.hint = checker.hint(result.updates)
        result.rows = {(u.name, u.current_version, u.source.removeprefix(f"{root}/")) for u in result.updates}
        result.not_checked = [each for each in result.not_checked if "only root" not in each]
        return result

    return run
