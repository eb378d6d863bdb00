"""The project as it reaches a host: a package, a wheel, a clone, and the guide's own commands."""

import os
import re
import shutil
import subprocess
import sys
from pathlib import Path

from tests.lab.debian_root import built_once
from tests.lab.systems import sh
from tests.lab.tools import missing, need

PROJECT = Path(__file__).resolve().parents[2]
CONSTRAINTS = PROJECT / "constraints.txt"
RELEASE, LAST_RELEASE = "8dd4bf8", "a816eae"
_PIP = [sys.executable, "-m", "pip", "--quiet"]
_DOWNLOAD = """
import pathlib, sys, build, wheels
folder = pathlib.Path(sys.argv[1])
wheels.portable(folder)
for processor in {processor for _, processor in build.TARGETS.values()}:
    wheels.native(folder, processor)
"""


def build_packages(folder, *architectures, project=PROJECT):
    """Gives their files."""
    need("dpkg-deb"), need("rpmbuild")
    quick = {"XZ_LEVEL": "0", "PIP_NO_INDEX": "1", "PIP_FIND_LINKS": str(package_wheels())}
    command = [sys.executable, project / "packaging/build.py", "--into", folder, *architectures]
    return [Path(line) for line in sh(*command, env=os.environ | quick).splitlines()]


def package_wheels():
    """All that building the packages takes from the registry."""

    def download(draft):
        sh(sys.executable, "-c", _DOWNLOAD, draft, cwd=PROJECT / "packaging")
        next(draft.glob("update_agent-*")).unlink()
        sh(*_PIP, "download", "--dest", draft, "hatchling")
        sh(*_PIP, "download", "--dest", draft, "--constraint", CONSTRAINTS, "packaging")

    return built_once(
        "package-wheels", _dependencies() + (PROJECT / "packaging/tools.py").read_text(), download
    )


def released_source(commit=RELEASE):
    def export(draft):
        if subprocess.run([need("git"), "cat-file", "-e", commit], cwd=PROJECT).returncode:
            missing("the project's history (git fetch --unshallow)")
        draft.mkdir()
        sh("sh", "-c", f'git -c tar.umask=022 archive {commit} | tar -xC "$0"', draft, cwd=PROJECT)

    return built_once(f"source-{commit}", commit, export)


def released_install(commit=RELEASE):
    """For PYTHONPATH, with the commands in bin/. It uses the libraries that the tests have."""

    def install(draft):
        sh(*_PIP, "install", "--no-deps", "--target", draft, released_source(commit))

    return built_once(f"install-{commit}", commit + sys.executable, install)


def last_packages():
    """A folder with the last release's .deb and .rpm for x86-64, built by its own code."""

    def build(draft):
        need("dpkg-deb"), need("rpmbuild")
        script = released_source(LAST_RELEASE) / "packaging/build.py"
        sh(sys.executable, script, "--into", draft, "amd64", "x86_64", env=os.environ | {"XZ_LEVEL": "0"})

    return built_once("packages", LAST_RELEASE, build)


def released_deb(system, python):
    """The first release's, built in a container of the kind `system`, whose Python has that version."""

    def build(draft):
        source, wheels = released_source(), draft / "wheels"
        target = ["--only-binary=:all:", "--python-version", python, "--dest", wheels]
        sh(*_PIP, "download", *target, "--constraint", source / "constraints.txt", source, "hatchling")
        with system() as builder:
            builder.copy(source, "/root/source")
            builder.copy(wheels, "/root/wheels")
            builder.sh(
                "cd /root/source; python3 -m venv .venv; export PIP_NO_INDEX=1 PIP_FIND_LINKS=/root/wheels\n"
                ".venv/bin/python packaging/build_deb.py"
            )
            builder.fetch("/root/source/dist", draft)
        shutil.rmtree(wheels)

    return next(built_once("released-deb", RELEASE + python, build).glob("*.deb"))


def copy_project(folder):
    """What a clone would hold if the working tree were committed."""
    listed = sh(need("git"), "ls-files", "-z", "--cached", "--others", "--exclude-standard", cwd=PROJECT)
    for name in filter(None, listed.split("\0")):
        if (PROJECT / name).is_file():
            (folder / name).parent.mkdir(parents=True, exist_ok=True)
            shutil.copy(PROJECT / name, folder / name)
    return folder


def commit_project(folder):
    """As `copy_project`, in a repository of one commit."""
    git = ["git", "-C", copy_project(folder), "-c", "user.name=Lab", "-c", "user.email=lab@example.com"]
    for step in (["init"], ["add", "."], ["commit", "--no-gpg-sign", "--no-verify", "--message=All"]):
        sh(*git, *step)
    return folder


def build_wheel(clone, folder):
    """By way of the source archive."""
    sh(sys.executable, "-m", "uv", "build", "--out-dir", folder, clone)
    [wheel] = folder.glob("*.whl")
    return wheel


def download_wheels(folder):
    """All that pip needs to build and install the receiver without a network, for /usr/bin/python3."""
    return shutil.copytree(receiver_wheels(), folder, dirs_exist_ok=True)


def receiver_wheels(project=PROJECT):
    def download(draft):
        pip = [*_PIP, "--python", "/usr/bin/python3", "download", "--constraint", project / "constraints.txt"]
        sh(*pip, "--dest", draft, f"{project}[receiver]", "hatchling", "editables")

    return built_once("receiver-wheels", _dependencies(project), download)


def development_wheels(python):
    """All that `make run` and `make test` take from the registry, for this version of Python."""

    def download(draft):
        target = ["--only-binary=:all:", "--python-version", python, "--dest", draft]
        sh(*_PIP, "download", *target, "-c", CONSTRAINTS, f"{PROJECT}[dev]", "hatchling", "editables")

    return built_once("development-wheels", python + _dependencies(), download)


def _dependencies(project=PROJECT):
    declared = (project / "pyproject.toml").read_text().partition("\n[tool.")[0]
    return (project / "constraints.txt").read_text() + declared


def commands(page):
    """The shell blocks of a page under docs/, and the commands in its sentences and tables."""
    text = (PROJECT / "docs" / page).read_text()
    inline = re.findall(r"`((?:sudo|curl|journalctl|make) [^`]+)`", text)
    return {
        *re.findall(r"^```(?:ba)?sh\n(.*?)^```", text, re.M | re.S),
        *(c.replace("\\|", "|") for c in inline),
    }


def command(page, holding):
    """The shortest of them that holds this text."""
    return min((each for each in commands(page) if holding in each), key=len)


def snippet(page, holding):
    """The one fenced block of a page under docs/ that holds this text."""
    blocks = re.findall(r"^```\w*\n(.*?)^```", (PROJECT / "docs" / page).read_text(), re.M | re.S)
    [block] = [block for block in blocks if holding in block]
    return block
