"""Asking a credential helper, as the user whose engine it is."""

import contextlib
import json
import os
import re
import shutil
import tempfile
from collections.abc import Iterator
from pathlib import Path

from checkers import CheckError, Deadline, Output, User, run
from checkers.docker.inventory import sockets
from checkers.docker.inventory.engine import Engine, account_of
from checkers.docker.registry.user_files import variables
from checkers.toolkit.trust import distrust

_SECONDS = 15
_GNUPG_FILES = ("pubring.kbx", "pubring.gpg", "trustdb.gpg", "private-keys-v1.d", "gpg.conf")


def ask_helper(helper: str, server: str, engine: Engine, deadline: Deadline) -> tuple[str, str] | None:
    """The user and the secret that it keeps for `server`. Raises CheckError."""
    program = f"docker-credential-{helper}"
    path = _trusted(program)
    output = _run(path, server, engine, deadline, {})
    read_only = _is_read_only(engine.home)
    if _failed(output) and read_only:
        with contextlib.suppress(OSError), _writable_gnupg(engine) as folder:
            output = _run(path, server, engine, deadline, {"GNUPGHOME": folder})
    if _failed(output):
        leaks = re.search(r"secret\W?\s*[:=]", output.complaint, re.IGNORECASE)
        said = f"exit status {output.code}" if leaks else output.complaint.rstrip(".")
        remedy = (
            f"The agent sees {engine.home} read-only. If the helper must write there, "
            "add ReadWritePaths= for its folder with: systemctl edit update-agent.service"
            if read_only
            else "Make it answer without a terminal, where it cannot ask for a passphrase."
        )
        raise CheckError(f"{program} failed: {said}. {remedy}")
    if output.code:
        return None
    try:
        answer = {key.lower(): value for key, value in json.loads(output.stdout).items()}
        return (str(answer["username"]), str(answer["secret"])) if answer["secret"] else None
    except (ValueError, KeyError, AttributeError, RecursionError):
        raise CheckError(f"{program} printed something other than a login. Repair it.") from None


def _failed(output: Output) -> bool:
    return bool(output.code) and "credentials not found" not in output.stdout + output.stderr


def _trusted(program: str) -> str:
    path = shutil.which(program) if re.fullmatch(r"[\w.-]+", program) else None
    if not path:
        raise CheckError(f"{program} is not on the agent's PATH. Install it there.")
    try:
        flaw = distrust(path)
    except OSError as error:
        flaw = f"{error.filename}: {error.strerror}"
    if flaw:
        raise CheckError(f"{program} was not run: {flaw}.")
    return os.path.abspath(path)


def _run(path: str, server: str, engine: Engine, deadline: Deadline, env: dict[str, str]) -> Output:
    deadline = deadline.part(0.5, at_most=_SECONDS)
    if (uid := engine.socket.stranger) is None:
        return run([path, "get"], deadline, stdin=server, env=env)
    user = User(uid, account.pw_gid if (account := account_of(uid)) else uid)
    env = {"HOME": str(engine.home), "XDG_RUNTIME_DIR": str(sockets.RUN / "user" / str(uid)), **env}
    return run([path, "get"], deadline, stdin=server, user=user, env=env, inherit_env=False)


def _is_read_only(folder: Path) -> bool:
    try:
        return bool(os.statvfs(folder).f_flag & os.ST_RDONLY)
    except OSError:
        return False


@contextlib.contextmanager
def _writable_gnupg(engine: Engine) -> Iterator[str]:
    """GnuPG, which `pass` runs, puts locks and sockets beside its keys. Its agent ends with this folder."""
    real = Path(variables(engine).get("GNUPGHOME") or engine.home / ".gnupg")
    real.stat()
    folder = tempfile.mkdtemp(prefix="gnupg-")
    try:
        for name in _GNUPG_FILES:
            if os.path.exists(real / name):
                os.symlink(real / name, Path(folder, name))
        if engine.socket.stranger is not None:
            os.chown(folder, engine.socket.stranger, -1)
        yield folder
    finally:
        shutil.rmtree(folder, ignore_errors=True)
