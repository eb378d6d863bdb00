"""A small Debian root with systemd, built once and kept in the user's cache folder."""

import fcntl
import hashlib
import os
import shutil
import subprocess

from platformdirs import user_cache_path

from tests.lab.tools import need

PACKAGES = (
    "ca-certificates dbus dnf pacman-package-manager php-cli php-mysql python3 python3-apt python3-venv "
    "sudo systemd systemd-sysv zypper"
)


def debian_root():
    """Of this machine's own release, so that a package built here fits its Python. Never write to it."""
    mirror, release = _mirror()
    cache = user_cache_path("update-agent-tests", ensure_exists=True)
    root = cache / f"{release}-{hashlib.sha256(PACKAGES.encode()).hexdigest()[:12]}"
    with open(cache / "root.lock", "w") as lock:
        fcntl.flock(lock, fcntl.LOCK_EX)
        if not root.exists():
            draft = cache / "draft"
            shutil.rmtree(draft, ignore_errors=True)
            _build(draft, mirror, release)
            draft.rename(root)
    return root


def _mirror():
    with open("/etc/os-release") as file:
        release = dict(line.strip().partition("=")[::2] for line in file)["VERSION_CODENAME"]
    query = ["apt-get", "indextargets", "--no-release-info", "--format", "$(REPO_URI)", f"Release: {release}"]
    mirrors = subprocess.run(query, capture_output=True, text=True, check=True).stdout.split()
    assert mirrors, f"apt has no source for {release}"
    return mirrors[0], release


def _build(root, mirror, release):
    # In a mount namespace of its own, a build that is killed leaves nothing mounted under `root`.
    private = ["unshare", "--mount", "--pid", "--fork", "--kill-child"]
    _run(*private, need("debootstrap"), "--variant=minbase", release, root, mirror)
    (root / "etc/dpkg/dpkg.cfg.d/quick").write_text("force-unsafe-io\npath-exclude=/usr/share/locale/*\n")
    install = f"apt-get update && apt-get install -y --no-install-recommends {PACKAGES} && apt-get clean"
    _run(*private, "chroot", root, "sh", "-c", f"mount -t proc proc /proc && {install}")
    (root / "etc/apt/sources.list").write_text("")
    for index in (root / "var/lib/apt/lists").glob("*_*"):
        index.unlink()


def _run(*command):
    env = {**os.environ, "DEBIAN_FRONTEND": "noninteractive", "LC_ALL": "C.UTF-8"}
    env["PATH"] = "/usr/sbin:/usr/bin:/sbin:/bin"
    done = subprocess.run(command, env=env, stdin=subprocess.DEVNULL, capture_output=True, text=True)
    assert done.returncode == 0, done.stdout[-2000:] + done.stderr[-2000:]
