"""A private sync database beside the system's list of installed packages.

`pacman -Sy` on the real one would turn the admin's next `pacman -S` into a partial upgrade.
"""

import contextlib
import os
import re
import shutil
from typing import NamedTuple

from checkers import CheckError, Context, Deadline, Output, run
from checkers.pacman.config import Config
from protocol.text import redact, shorten

_UPGRADE = re.compile(r"^(\S+) (\S+) -> (\S+)( \[ignored\])?$", re.M)


class Pending(NamedTuple):
    name: str
    installed: str
    offered: str
    held: bool = False
    replaces: str | None = None


class Database:
    def __init__(self, config: Config, context: Context) -> None:
        self._config, self._deadline = config, context.deadline
        self._folder = context.cache_dir() / "private"
        self.path = self._folder / "db"
        self._synced: list[str] = []
        local = config.database / "local"
        # pacman would fill an empty folder with a new database.
        if not any(entry.is_dir() for entry in local.iterdir()):
            raise CheckError(
                f"{local} lists no package. Check DBPath in pacman.conf, and this checker's root."
            )
        self._folder.mkdir(mode=0o700, exist_ok=True)
        self.path.mkdir(exist_ok=True)
        (self.path / "local").unlink(missing_ok=True)
        (self.path / "local").symlink_to(local)
        self._copy_keyring()
        self._forget_other_servers()

    def sync(self, repository: str) -> str | None:
        """Why it failed, if it did. One at a time, so that a dead one does not cost the others."""
        as_root = [] if os.geteuid() == 0 else ["fakeroot", "--"]
        if as_root and not shutil.which("fakeroot"):
            raise CheckError("pacman syncs only as root. Install fakeroot, or run the agent as root.")
        (self.path / "db.lck").unlink(missing_ok=True)  # ours, from a sync that was stopped
        try:
            done = self._run(
                [*as_root, "pacman", "--sync", "--refresh"], [repository], self._deadline.part(0.6)
            )
        except CheckError:
            return "it did not answer in time"
        if done.code == 0:
            done = self._run(["pacman", "--sync", "--list", "--quiet"], [repository], self._deadline)
        if done.code == 0 and not re.search(r"^error: (?!failed retrieving)", done.stderr, re.M):
            self._synced.append(repository)
            return None
        # Left in place, a bad download would count as up to date from now on.
        for file in self.path.glob("sync/*"):
            if file.name.startswith(f"{repository}.db"):
                file.unlink()
        return _complaint(done)

    def installed(self) -> dict[str, str]:
        return dict(re.findall(r"^(\S+) (\S+)$", self._ask("--query"), re.M))

    def repository_of(self) -> dict[str, str]:
        """For each package, the first repository that has it."""
        rows = re.findall(r"^(\S+) (\S+) ", self._ask("--sync", "--list"), re.M)
        return {name: repository for repository, name in reversed(rows)}

    def upgrades(self) -> list[Pending]:
        rows = _UPGRADE.findall(self._ask("--query", "--upgrades"))
        return [Pending(name, old, new, bool(ignored)) for name, old, new, ignored in rows]

    def replacements(self, installed: dict[str, str]) -> list[Pending]:
        # Without dependencies, all that an upgrade adds is the packages that replace others.
        plan = self._ask("--sync", "--sysupgrade", "--nodeps", "--nodeps", "--print", "--print-format=%r/%n")
        new = [
            target for target in re.findall(r"^\S+/\S+$", plan, re.M) if target.split("/")[1] not in installed
        ]
        found = []
        for entry in self._ask("--sync", "--info", "--", *new).strip().split("\n\n") if new else []:
            fields = dict(re.findall(r"^(\w+) +: (.*)$", re.sub(r"\n +", " ", entry), re.M))
            names = (re.split("[<>=]", word)[0] for word in fields["Replaces"].split())
            if retired := next((name for name in names if name in installed), None):
                found.append(Pending(fields["Name"], installed[retired], fields["Version"], replaces=retired))
        return found

    def _ask(self, *arguments: str) -> str:
        done = self._run(["pacman", *arguments], self._synced, self._deadline)
        # Exit status 1 also means that nothing matched, so only what it says tells a failure.
        if done.code not in (0, 1) or re.search(r"^error:", done.stderr, re.M):
            raise CheckError(f"pacman failed: {_complaint(done)}. Check its database with: pacman -Dk")
        return done.stdout

    def _run(self, command: list[str], repositories: list[str], deadline: Deadline) -> Output:
        file = self._folder / "pacman.conf"
        file.write_text(self._config.text(repositories), encoding="utf-8")
        places = {
            "config": file,
            "dbpath": self.path,
            "gpgdir": self._folder / "gnupg",
            "cachedir": self._folder,
        }
        options = [
            *(f"--{name}={path}" for name, path in places.items()),
            "--logfile=/dev/null",
            "--noconfirm",
        ]
        start = command.index("pacman") + 1
        return run([*command[:start], *options, *command[start:]], deadline)

    def _forget_other_servers(self) -> None:
        """pacman keeps a database that is newer than the server's, wherever it came from."""
        record = self._folder / "synced.conf"
        wanted = self._config.text(list(self._config.repositories)).encode()
        if not record.exists() or record.read_bytes() != wanted:
            shutil.rmtree(self.path / "sync", ignore_errors=True)
            record.write_bytes(wanted)

    def _copy_keyring(self) -> None:
        """gpg takes locks and rewrites its trust database even to verify."""
        copy = self._folder / "gnupg"
        shutil.rmtree(copy, ignore_errors=True)
        copy.mkdir(mode=0o700)
        for name in ("pubring.gpg", "pubring.kbx", "trustdb.gpg"):
            with contextlib.suppress(
                FileNotFoundError, PermissionError
            ):  # a signed repository will then fail
                shutil.copyfile(self._config.keyring / name, copy / name)


def _complaint(done: Output) -> str:
    causes = [" ".join(cause.split()) for cause in re.split(r"(?m)^error: ", done.stderr)[1:]]
    return shorten(redact("; ".join(causes[:2]) or done.complaint), 400).rstrip(".")
