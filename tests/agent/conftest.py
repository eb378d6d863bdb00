import json
import os
import subprocess
import textwrap

import pytest

from tests.lab.checking import AGENT, agent_env


class Host:
    """The real `agent` command with only the checkers that a test adds."""

    def __init__(self, folder):
        self.folder = folder
        self.outbox = folder / "state/outbox"
        self.plugins = folder / "plugins"
        (folder / "checkers.d").mkdir()
        self.plugins.mkdir()
        # Hides the built-in checkers, as the first distribution of a name is the one that counts.
        self._register("update_agent", "")

    def _register(self, distribution, entry):
        info = self.plugins / f"{distribution}-0.dist-info"
        info.mkdir()
        (info / "METADATA").write_text(f"Metadata-Version: 2.1\nName: {distribution}\nVersion: 0\n")
        (info / "entry_points.txt").write_text(f"[update_agent.checkers]\n{entry}\n")

    def program(self, name, script):
        path = self.folder / "checkers.d" / name
        path.write_text(f"#!/bin/sh\n{script}\n")
        path.chmod(0o755)
        return path

    def finds(self, *updates, name="demo", **fields):
        """A checker that lists these updates, each a name or the fields that differ from a regular one's."""
        plain = {"current_version": "1", "new_version": "2", "type": "regular", "priority": "normal"}
        listed = [plain | ({"name": update} if isinstance(update, str) else update) for update in updates]
        answer = self.folder / f"{name}.json"
        answer.write_text(json.dumps({"summary": "looked", "updates": listed, **fields}))
        return self.program(name, f"cat {answer}")

    def plugin(self, name, check, top=""):
        """A Python checker with this body for `check`, and `top` at the level of its module."""
        (self.plugins / f"plugin_{name}.py").write_text(
            f"import os, subprocess, sys, time\nfrom checkers import *\n{top}\n"
            f"class It(Checker):\n    name = {name!r}\n"
            f"    def check(self):\n{textwrap.indent(check, ' ' * 8)}\n"
        )
        self._register(f"plugin_{name}", f"{name} = plugin_{name}:It")

    def env(self, config="", **env):
        return agent_env(self.folder, config, PYTHONPATH=self.plugins, **env)

    def start(self, *arguments, config="", **env):
        pipes = {"stdin": subprocess.DEVNULL, "stdout": subprocess.PIPE, "stderr": subprocess.PIPE}
        return subprocess.Popen([AGENT, *arguments], env=self.env(config, **env), text=True, **pipes)

    def run(self, *arguments, config="", **env):
        process = self.start(*arguments, config=config, **env)
        stdout, stderr = process.communicate()
        assert "Traceback" not in stderr
        return subprocess.CompletedProcess(arguments, process.returncode, stdout, stderr)

    def report(self, *arguments, config="", **env):
        """The report, with `exit` and with `entries` by name."""
        done = self.run("run", "--format", "json", *arguments, config=config, **env)
        assert done.stdout, done.stderr
        report = json.loads(done.stdout)
        return report | {
            "exit": done.returncode,
            "entries": {entry["name"]: entry for entry in report["checkers"]},
        }

    def waiting(self):
        return sorted(self.outbox.glob("*.json"))


@pytest.fixture
def host(tmp_path):
    return Host(tmp_path)


@pytest.fixture
def is_alive():
    def look(pid):
        try:
            with open(f"/proc/{int(pid)}/stat") as stat:
                return stat.read().rpartition(")")[2].split()[0] != "Z"
        except OSError:
            return False

    assert look(os.getpid())
    return look
