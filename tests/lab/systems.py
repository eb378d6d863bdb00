"""Watching a checker at work on a system in a folder."""

import json
import os
import pickle
import re
import shlex
import shutil
import subprocess
import tempfile
from contextlib import contextmanager
from pathlib import Path

from tests.lab import hints
from tests.lab.checking import AGENT, agent_env
from tests.lab.tools import missing, need, need_root
from tests.lab.web import Reply, WebServer

NOBODY = 65534


def sh(*command, **options):
    done = subprocess.run([str(word) for word in command], capture_output=True, text=True, **options)
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout


def write(root, name, content):
    (root / name).parent.mkdir(parents=True, exist_ok=True)
    (root / name).write_bytes(content.encode() if isinstance(content, str) else content)
    return root / name


def snapshot(root):
    """Differs after any change under `root`, even one that was undone."""
    return {path: (path.lstat().st_size, path.lstat().st_ctime_ns) for path in [root, *root.rglob("*")]}


def rows(result):
    return {
        update.name: (
            update.current_version,
            update.new_version,
            update.type,
            update.priority,
            update.phasing,
        )
        for update in result.updates
    }


def speak(monkeypatch, locale):
    if locale.replace("UTF-8", "utf8") not in sh("locale", "-a").split():
        missing(f"the locale {locale} (locales-all)")
    for name in ("LANG", "LC_ALL", "LC_MESSAGES"):
        monkeypatch.setenv(name, locale)
    monkeypatch.setenv("LANGUAGE", locale[:2])


def serving(folder):
    def respond(request):
        file = folder / request.path.partition("?")[0].lstrip("/")
        return Reply(body=file.read_bytes()) if file.is_file() else Reply(404)

    return WebServer(respond)


@contextmanager
def signer(home):
    """The start of a gpg command that has a new key."""
    home.mkdir(mode=0o700)
    gpg = [need("gpg"), "--homedir", home, "--batch"]
    try:
        sh(*gpg, "--passphrase", "", "--quick-generate-key", "lab@example.com", "rsa2048", "sign")
        yield gpg
    finally:
        sh(need("gpgconf"), "--homedir", home, "--kill", "all")


def paste(hint, folder):
    """Run a hint in a shell, taking each tool's yes to the plan that it shows. Gives what was printed."""
    write(folder, "agreeing/sudo", '#!/bin/sh\nexec "$@"\n').chmod(0o755)
    for tool, yes in {"dnf": "--assumeyes", "zypper": "--non-interactive", "pacman": "--noconfirm"}.items():
        write(folder, f"agreeing/{tool}", f'#!/bin/sh\nexec {shutil.which(tool)} {yes} "$@"\n').chmod(0o755)
    done = hints.paste(hint, "", PATH=f"{folder / 'agreeing'}:{os.environ['PATH']}", ZYPP_LOGFILE="/dev/null")
    return done.stdout + done.stderr


def left_commands(hint):
    """The commands in a hint's comments, as a hint of their own."""
    return "\n".join(re.findall(r"^#   (.*)", hint, re.M))


def remedy(error):
    """The command at the end of an error."""
    return re.fullmatch(r".*(?:with|try): (.*)", error, re.S)[1]


def stand_in(monkeypatch, folder, name, *, code=0, stdout="", stderr=""):
    """A program on the PATH that always gives the same answer."""
    script = f"printf %s {shlex.quote(stdout)}; printf %s {shlex.quote(stderr)} >&2; exit {code}"
    write(folder, f"bin/{name}", f"#!/bin/sh\n{script}\n").chmod(0o755)
    monkeypatch.setenv("PATH", f"{folder / 'bin'}:{os.environ['PATH']}")


def entry_as_host(name, root, folder, code=0):
    """The entry on a read-only host with the /etc and /var/lib of `root`, without any capability."""
    need_root()
    script = """set -e
    mount -t overlay overlay -o "lowerdir=$1/etc:/etc" /etc
    mount --bind "$1/var/lib" /var/lib
    mount --bind "$2" "$2"
    mount -o remount,bind,ro /var/lib
    mount -o remount,bind,ro /
    shift 2
    exec setpriv --bounding-set=-all --no-new-privs "$@"
    """
    folder.mkdir()
    agent = [AGENT, "run", "--format=json"]
    env = agent_env(folder, f'checkers = ["{name}"]', HOME=folder)
    command = [need("unshare"), "--mount", "sh", "-c", script, "sh", root, folder, *agent]
    done = subprocess.run(command, env=env, capture_output=True, text=True)
    assert done.returncode == code, done.stdout + done.stderr
    return json.loads(done.stdout)["checkers"][0]


@contextmanager
def open_folder():
    """A folder that any user can reach, which pytest's own are not."""
    folder = Path(tempfile.mkdtemp(dir="/tmp"))
    try:
        folder.chmod(0o777)
        yield folder
    finally:
        shutil.rmtree(folder)


def as_nobody(work, home):
    """The value of `work()` in a process without root. What it imports must be loaded already."""
    need_root()
    reader, writer = os.pipe()
    if not (child := os.fork()):
        try:
            os.setgroups([])
            os.setgid(NOBODY)
            os.setuid(NOBODY)
            os.environ.update(HOME=str(home), PATH="/usr/bin:/bin")
            try:
                outcome = work()
            except Exception as error:
                outcome = error
            with open(writer, "wb") as pipe:
                pickle.dump(outcome, pipe)
        finally:
            os._exit(0)
    os.close(writer)
    with open(reader, "rb") as pipe:
        outcome = pickle.load(pipe)
    os.waitpid(child, 0)
    if isinstance(outcome, Exception):
        raise outcome
    return outcome
