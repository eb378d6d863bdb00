"""Asking for a real tool: a skip that names it, or in CI a failure."""

import os
import shutil
import socket
import subprocess
import time
from pathlib import Path

import pytest

_FROM_CONDA = Path(__file__).resolve().parents[2] / ".tools/bin"  # see conda-packages.txt


def missing(what):
    if os.environ.get("CI"):
        pytest.fail(f"{what} is missing; CI must have it", pytrace=False)
    pytest.skip(f"{what} is missing; `make test-deps` installs the tools")


def need(program):
    """The path of a program, given by name or by path."""
    places = f"{_FROM_CONDA}:{os.environ['PATH']}:/usr/sbin:/sbin"
    return shutil.which(program, path=places) or missing(program)


def system_only(what):
    """Call before anything that `make test` must do without."""
    if os.environ.get("UNMARKED_TEST"):  # see tests/conftest.py
        pytest.fail(
            f"This test needs {what}, so it belongs to `make test-system`. Mark it with "
            "@pytest.mark.system, or let its fixture take the fixture `system_test`.",
            pytrace=False,
        )


def need_daemon(program):
    """As `need`, for a server or a browser."""
    system_only(program)
    return need(program)


def need_root():
    system_only("root")
    if os.geteuid() != 0:
        missing("root (run the tests with sudo)")


def need_python_apt():
    """The Python that has it."""
    python = need("/usr/bin/python3")
    if subprocess.run([python, "-c", "import apt_pkg"], capture_output=True).returncode:
        missing("python3-apt")
    return python


def need_security_source():
    """Without one, a check of this machine's own packages rightly fails."""
    query = [need("apt-get"), "indextargets", "--no-release-info", "--format", "$(RELEASE)"]
    if "-security" not in subprocess.check_output(query, text=True):
        missing("a security archive among apt's sources")


def free_port():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        return probe.getsockname()[1]


def wait_for(condition, what, seconds=60):
    """The first true value of `condition()`."""
    end = time.monotonic() + seconds
    while not (value := condition()):
        assert time.monotonic() < end, f"gave up waiting for {what}"
        time.sleep(0.05)
    return value
