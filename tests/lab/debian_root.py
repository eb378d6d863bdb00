"""Small Debian roots with systemd, each built once and kept in the user's cache folder."""

import fcntl
import functools
import hashlib
import os
import shutil
import subprocess
import tempfile
import uuid
from pathlib import Path

from platformdirs import user_cache_path

from tests.lab.tools import need

PACKAGES = (
    "ca-certificates dbus dnf pacman-package-manager php-cli php-mysql python3 python3-apt python3-venv "
    "sudo systemd systemd-sysv zypper"
)


def debian_root(release=None, packages=PACKAGES):
    """By default of this machine's own release. Never write to it."""
    mirror, own = _mirror()
    return built_once(release or own, packages, lambda draft: _build(draft, mirror, release or own, packages))


def debian_packages(names, architecture="amd64", root=None):
    """A flat repository of these packages of this machine's release, with what `root` lacks for them."""
    mirror, release = _mirror()

    def download(draft):
        with tempfile.TemporaryDirectory() as scratch:
            state = Path(scratch)
            (draft / "partial").mkdir(parents=True)
            (state / "lists/partial").mkdir(parents=True)
            (state / "sources.list").write_text(f"deb {mirror} {release} main\n")
            (state / "status").write_bytes((root / "var/lib/dpkg/status").read_bytes() if root else b"")
            options = {
                "APT::Architecture": architecture,
                "APT::Architectures": architecture,
                "Acquire::Languages": "none",
                "Dir::Cache": state,
                "Dir::Cache::archives": draft,
                "Dir::Etc::sourcelist": state / "sources.list",
                "Dir::Etc::sourceparts": "-",
                "Dir::State::lists": state / "lists",
                "Dir::State::status": state / "status",
            }
            (state / "apt.conf").write_text("#clear APT::Update::Post-Invoke;\n#clear APT::Architectures;\n")
            apt = [
                "apt-get",
                "-c",
                state / "apt.conf",
                *(f"-o{key}={value}" for key, value in options.items()),
            ]
            _run(*apt, "update")
            _run(*apt, "install", "--yes", "--download-only", "--no-install-recommends", *names.split())
        _run("sh", "-c", 'cd "$1" && "$0" packages . >Packages', need("apt-ftparchive"), draft)

    return built_once(f"{release}-{architecture}-packages", f"{names} {root and root.name}", download)


def built_once(name, recipe, build):
    """The folder that `build` makes, which is made anew when the text of `recipe` changes."""
    cache = user_cache_path("update-agent-tests", ensure_exists=True)
    return made_once(cache / f"{name}-{hashlib.sha256(recipe.encode()).hexdigest()[:12]}", build)


def made_once(folder, build):
    """Of the processes that ask for `folder`, the first builds it while the others wait."""
    with open(f"{folder}.lock", "w") as lock:
        fcntl.flock(lock, fcntl.LOCK_EX)
        if not folder.exists():
            draft = Path(f"{folder}.draft")
            shutil.rmtree(draft, ignore_errors=True)
            build(draft)
            draft.rename(folder)
    return folder


@functools.cache
def _mirror():
    with open("/etc/os-release") as file:
        release = dict(line.strip().partition("=")[::2] for line in file)["VERSION_CODENAME"]
    query = ["apt-get", "indextargets", "--no-release-info", "--format", "$(REPO_URI)", f"Release: {release}"]
    mirrors = subprocess.run(query, capture_output=True, text=True, check=True).stdout.split()
    assert mirrors, f"apt has no source for {release}"
    return mirrors[0], release


def _build(root, mirror, release, packages):
    options = ["--variant=minbase", f"--include={packages}"]
    options += ["--dpkgopt=force-unsafe-io", "--dpkgopt=path-exclude=/usr/share/locale/*"]
    options.append("--hook-dir=/usr/share/mmdebstrap/hooks/maybe-merged-usr")
    # In a mount namespace of its own, a build that is killed leaves nothing mounted under `root`.
    private = ["unshare", "--mount", "--pid", "--mount-proc", "--fork", "--kill-child"]
    _run(*private, need("mmdebstrap"), *options, release, root, f"deb {mirror} {release} main")
    (root / "etc/apt/sources.list").write_text("")
    (root / "etc/machine-id").write_text(f"{uuid.uuid4().hex}\n")


def _run(*command):
    env = {**os.environ, "DEBIAN_FRONTEND": "noninteractive", "LC_ALL": "C.UTF-8"}
    env["PATH"] = "/usr/sbin:/usr/bin:/sbin:/bin"
    done = subprocess.run(command, env=env, stdin=subprocess.DEVNULL, capture_output=True, text=True)
    assert done.returncode == 0, done.stdout[-2000:] + done.stderr[-2000:]
