"""The entry point of the `agent` command."""

import os
import sys


def main() -> None:
    # Or pydantic runs the plugins of whatever else is installed, and shows them the config.
    os.environ["PYDANTIC_DISABLE_PLUGINS"] = "1"
    from agent.commands.program import run_program

    sys.exit(run_program())


script = main  # the name that installed commands call
