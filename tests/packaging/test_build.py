"""Building the packages, and running those for ARM. tests/systemd installs the others."""

import os
import shutil
import subprocess
import sys

import pytest

from tests.lab.apt import SECURITY, AptRoot, package
from tests.lab.checking import agent_env
from tests.lab.debian_root import debian_packages
from tests.lab.receiver import ReceiverProcess
from tests.lab.systemd_software import PROJECT
from tests.lab.systems import sh, write
from tests.lab.tools import need


@pytest.mark.system
@pytest.mark.parametrize(("architecture", "emulator"), [("arm64", "qemu-aarch64"), ("armhf", "qemu-arm")])
def test_a_package_for_arm_reports_under_qemu(architecture, emulator, packages, tmp_path):
    qemu, root, agent = need(emulator), tmp_path / "arm", packages[architecture]
    for deb in (*debian_packages("python3", architecture).glob("*.deb"), agent):
        sh("dpkg-deb", "--extract", deb, root)
    assert sh("dpkg-deb", "--field", agent, "Architecture") == f"{architecture}\n"
    assert len(list(root.glob("usr/lib/update-agent/pydantic_core/*.so"))) == 5
    apt = AptRoot(tmp_path)
    apt.install(package("curl", "1"))
    apt.publish("security", SECURITY, package("curl", "2"))
    # Only Python is emulated: apt is this machine's.
    main = (
        f"import sys; sys.path.insert(0, '{root}/usr/lib/update-agent'); import agent.cli; agent.cli.script()"
    )
    with ReceiverProcess(tmp_path) as receiver:
        config = f'checkers = ["apt"]\n[server]\nurl = "{receiver.url}"'
        env = agent_env(tmp_path, config, APT_CONFIG=apt.config, UPDATE_AGENT_TOKEN=receiver.token())
        sh(qemu, "-L", root, root / "usr/bin/python3", "-I", "-c", main, "run", env=env)
        assert [machine["status"] for machine in receiver.machines()] == ["security"]


@pytest.mark.parametrize(
    ("architecture", "remedy"),
    [("amd64", "Install the package dpkg"), ("aarch64", "rpm-build"), ("riscv64", "install with pip")],
)
def test_what_cannot_be_built_gets_a_remedy(architecture, remedy, tmp_path):
    command = [sys.executable, PROJECT / "packaging/build.py", "--into", tmp_path / "dist", architecture]
    done = subprocess.run(command, env={"PATH": str(tmp_path)}, capture_output=True, text=True)
    assert done.returncode == 1
    assert remedy in done.stderr and "Traceback" not in done.stderr


def test_make_passes_over_an_old_python_and_without_another_says_what_to_install(tmp_path):
    shutil.copy(PROJECT / "Makefile", tmp_path)
    old = f'#!/bin/sh\nexec {sys.executable} -c "import sys; sys.version_info = (3, 9); $2"\n'
    write(tmp_path, "bin/python3", old).chmod(0o755)
    (tmp_path / "bin/id").symlink_to(need("id"))

    def make(*arguments):
        command = [need("make"), *arguments, ".venv/bin/pip"]
        env = {"PATH": str(tmp_path / "bin")}
        return subprocess.run(command, cwd=tmp_path, env=env, capture_output=True, text=True)

    done = make()
    assert done.returncode == 2 and "dnf install python3.12" in done.stderr
    assert not (tmp_path / ".venv").exists()
    (tmp_path / "bin/python3.12").symlink_to(os.path.realpath(sys.executable))
    assert "python3.12 -m venv .venv" in make("--dry-run").stdout
