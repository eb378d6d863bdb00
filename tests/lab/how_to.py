"""Following a page of docs/how-to/: each command is run, and must print what the page shows."""

import os
import re
import subprocess
import sys
from contextlib import closing, contextmanager
from datetime import datetime, timezone
from pathlib import Path

from server_stub.findings.job import catch_up
from server_stub.store.schema import open_database
from tests.lab.fleet import Fleet
from tests.lab.tools import need

FOLDER = Path(__file__).parents[2] / "docs/how-to"
MONDAY = datetime(2027, 1, 4, 9, tzinfo=timezone.utc)


def assert_reads(text, shown):
    """In `shown`, `…` stands for any text or lines. A time's seconds may differ."""
    pattern = re.escape(shown).replace("…\\\n", "…").replace("…", ".*")
    pattern = re.sub(r":\d\dZ", r":..Z", pattern)
    assert re.fullmatch(pattern, text, re.S), f"The page shows:\n{shown}\nBut it is:\n{text}"


class Page:
    """Use in a `with`, which fails if a command or message of the page was left out.

    `run` takes a command that must succeed, and gives what it prints.
    """

    def __init__(self, name, run):
        self._run = run
        self._left = re.findall(r"^```(\w+)\n(.*?)^```", (FOLDER / name).read_text(), re.M | re.S)

    def __enter__(self):
        return self

    def __exit__(self, failure, *_):
        assert failure or self._left == []

    def block(self, holding):
        """The page's next block, which must hold this text."""
        _, text = self._left.pop(0)
        assert holding in text, text
        return text

    def follow(self, holding):
        """Runs the next block, and gives what its last command prints."""
        kind, text = self._left[0][0], self.block(holding)
        if kind == "sh":
            return self._run(text)
        steps = re.findall(r"^\$ (.*)\n((?:(?!\$ ).*\n)*)", text, re.M)
        assert steps
        for command, shown in steps:
            assert_reads(printed := self._run(command), shown)
        return printed


@contextmanager
def made_up_fleet(folder, **variables):
    """A `Fleet` at MONDAY, and a shell in `folder` with the real `update-receiver` on that fleet's clock."""

    def run(command):
        catch_up(database, lambda: fleet.now)
        env = {
            **os.environ,
            **variables,
            "PATH": f"{Path(sys.executable).parent}:{os.environ['PATH']}",
            "UPDATE_RECEIVER_DB": str(folder / "receiver.db"),
            "SUDO_USER": "ops",
            "TZ": "UTC",
            "PYTHONUNBUFFERED": "1",  # stdout and stderr in the order of a terminal
        }
        sudo = f'sudo() {{ {need("faketime")} -f "@{fleet.now:%F %T}" "$@"; }}'
        script = f"exec 2>&1; {sudo}\n{command}"
        done = subprocess.run(["bash", "-ec", script], cwd=folder, env=env, capture_output=True, text=True)
        assert done.returncode == 0, f"{command}\n{done.stdout}"
        return done.stdout

    with closing(open_database(str(folder / "receiver.db"), create=True)) as database:
        fleet = Fleet(database)
        fleet.now = MONDAY
        with fleet:
            yield fleet, run
