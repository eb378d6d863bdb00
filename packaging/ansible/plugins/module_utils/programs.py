"""Running a host's programs with nobody there to answer.

Like the modules, this must run on Python 3.6, which RHEL 8 and SLES 15 give to Ansible.
"""

import os
import shlex
import signal
import subprocess
import tempfile
from typing import NamedTuple

_PATH = "/usr/local/sbin:/usr/local/bin:/usr/sbin:/usr/bin:/sbin:/bin:/opt/update-agent/bin"
_ENV = {
    "LC_ALL": "C.UTF-8",
    "DEBIAN_FRONTEND": "noninteractive",
    "APT_LISTCHANGES_FRONTEND": "none",
    "UCF_FORCE_CONFFOLD": "1",
    # Its hook would restart services by its own rules.
    "NEEDRESTART_SUSPEND": "1",
    "ZYPP_LOCK_TIMEOUT": "300",
}
_KEEP_CONFIG = ("--force-confdef", "--force-confold")
_APT = ("--yes", "-oDPkg::Lock::Timeout=300", *(f"-oDpkg::Options::={flag}" for flag in _KEEP_CONFIG))
_UNATTENDED = {
    "apt": _APT,
    "apt-get": _APT,
    "dpkg": _KEEP_CONFIG,
    "dnf": ("--assumeyes",),
    "dnf5": ("--assumeyes",),
    "zypper": ("--non-interactive",),
    "systemctl": ("--no-ask-password",),
}
# It has done the work, and adds that a reboot or its own restart is due, or that it skipped a repository.
_ZYPPER_DONE = (102, 103, 106)


class Done(NamedTuple):
    code: int
    stdout: str
    stderr: str

    @property
    def complaint(self) -> str:
        lines = [line.strip() for line in (self.stdout + "\n" + self.stderr).splitlines() if line.strip()]
        return " ".join(lines[-8:]) or f"exit status {self.code}"


def run(*words: str, stdin: str = "") -> Done:
    """No shell reads `words`. A lost SSH connection stops neither the program nor the module."""
    signal.signal(signal.SIGHUP, lambda *_: None)
    env = {**os.environ, **_ENV, "PATH": f"{os.environ.get('PATH', '/usr/bin')}:{_PATH}"}
    # Files, since a daemon that a package starts would hold a pipe open.
    with tempfile.TemporaryFile() as out, tempfile.TemporaryFile() as err:
        try:
            code = subprocess.run(
                words, input=stdin.encode(), stdout=out, stderr=err, env=env, cwd="/", start_new_session=True
            ).returncode
        except OSError as error:
            return Done(127, "", f"Cannot run {words[0]}: {error.strerror}.")
        out.seek(0)
        err.seek(0)
        return Done(code, out.read().decode(errors="replace"), err.read().decode(errors="replace"))


def unattended(program: str, *words: str) -> Done:
    """A program of _UNATTENDED, which asks nothing and keeps the admin's config files."""
    name = os.path.basename(program)
    no_removal = ["--no-remove"] if name.startswith("apt") and words[0] != "update" else []
    done = run(program, *_UNATTENDED[name], *no_removal, *words)
    return done._replace(code=0) if name == "zypper" and done.code in _ZYPPER_DONE else done


def runnable(steps: "list[list[list[str]]]") -> "list[list[list[str]]]":
    """The steps of a plan that need no other programs than these."""
    return [step for step in steps if all(os.path.basename(words[0]) in _UNATTENDED for words in step)]


def shown(words: "list[str]") -> str:
    return " ".join(map(shlex.quote, words))


def apt_install(*names: str) -> Done:
    unattended("apt-get", "update")  # a source that fails may not be one that is needed
    return unattended("apt-get", "install", *names)
