"""Running a checker: in this process, or through the real `agent` command."""

import json
import os
import subprocess
import sys
from pathlib import Path

from checkers import Context, Deadline
from checkers.discovery import settings_model

AGENT = Path(sys.executable).with_name("agent")


def make_checker(checker, cache, **settings):
    """An instance as the agent would make it from a config section."""
    validated = settings_model(checker).model_validate(settings)
    return checker(validated, Context(Deadline(validated.timeout), Path(cache)))


def agent_env(folder, config="", **env):
    """An environment in which the agent reads `config` and writes only under `folder`.

    It searches none of this machine's folders, unless `config` has a word on `search`.
    """
    is_other = "PYTHONPATH" in env  # an older release, or one whose built-in checkers are hidden
    (folder / "config.toml").write_text(
        config if "search" in config or is_other else f"search = []\n{config}"
    )
    return {
        **os.environ,
        "UPDATE_AGENT_CONFIG": str(folder / "config.toml"),
        "UPDATE_AGENT_STATE_DIR": str(folder / "state"),
        "UPDATE_AGENT_CACHE_DIR": str(folder / "cache"),
        **{name: str(value) for name, value in env.items()},
    }


def run_agent(folder, *arguments, config="", **env):
    return subprocess.run(
        [AGENT, *arguments], env=agent_env(folder, config, **env), capture_output=True, text=True, input=""
    )


def entry_of(name, folder, config="", **env):
    """One checker's entry in the report of `agent run --only NAME`."""
    done = run_agent(folder, "run", "--only", name, "--format", "json", config=config, **env)
    assert done.returncode in (0, 1), done.stderr
    [entry] = json.loads(done.stdout)["checkers"]
    return entry
