"""The entry point of the `agent` command."""

import gc
import os
import sys


def main() -> None:
    # Or pydantic runs the plugins of whatever else is installed, and shows them the config.
    os.environ["PYDANTIC_DISABLE_PLUGINS"] = "1"
    # What is imported stays to the end, so looking for garbage in it is wasted time.
    gc.disable()
    from agent.commands.program import run_program

    gc.freeze()
    gc.enable()
    sys.exit(run_program())


script = main  # the name that installed commands call
