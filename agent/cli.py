"""The entry points of the `agent` command."""

import atexit
import contextlib
import gc
import importlib
import os
import sys


def main() -> None:
    """For `python -m agent`, whose process may belong to a profiler or a debugger."""
    sys.exit(_run())


def script() -> None:
    """For the installed commands. Spares them Python's freeing of every module, a twentieth of a check."""
    status = None

    @atexit.register  # before all other handlers, so it runs after them
    def leave() -> None:
        if status is not None:
            for stream in sys.stdout, sys.stderr:
                with contextlib.suppress(OSError):
                    stream.flush()
            os._exit(status)

    status = _run()
    sys.exit(status)


def _run() -> int:
    # Or pydantic searches every installed package for plugins, and runs them.
    os.environ["PYDANTIC_DISABLE_PLUGINS"] = "1"
    gc.disable()  # importing makes many objects and no garbage
    # From the bottom up: deep in other imports, Python 3.11 maps and frees its stack a thousand times.
    for layer in "protocol", "checkers":
        importlib.import_module(layer)
    from agent.commands.program import run_program

    gc.freeze()
    gc.set_threshold(50_000)  # nor does a check make much
    gc.enable()
    return int(run_program())
