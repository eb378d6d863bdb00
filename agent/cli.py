"""The entry point of the `agent` command."""

import gc
import os
import sys


def main() -> None:
    # Or pydantic searches every installed package for plugins, and runs them.
    os.environ["PYDANTIC_DISABLE_PLUGINS"] = "1"
    gc.disable()  # importing makes many objects and no garbage
    from agent.commands.program import run_program

    gc.freeze()
    gc.enable()
    sys.exit(int(run_program()))
