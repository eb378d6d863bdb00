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
from checkers.toolkit.gnupg import no_socket_folders
from checkers.toolkit.programs import unwrapped
from protocol.text import redact, shorten

_HELD = re.compile(r"^(\S+) (\S+) -> (\S+) \[ignored\]$", re.M)
_PACKAGER = re.compile(r"^Packager +: .*@([\w.-]+)", re.M)
_PLAN = ("--sync", "--sysupgrade", "--print", "--print-format=%r %n %v")
_ROW = re.compile(r"^(\S+) (\S+) (\S+)(?: \[.*)?$", re.M)


class Pending(NamedTuple):
    name: str
    installed: str
    offered: str
    repository: str
    phasing: str | None = None
    """Why an upgrade leaves it out, if it does."""
    removes: tuple[str, ...] = ()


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
        usage = self._config.values(repository, "Usage")
        if usage and not {"Sync", "All"} & {*usage}:
            return self._take_over(repository)
        as_root = [] if os.geteuid() == 0 else ["fakeroot", "--"]
        if as_root and not shutil.which("fakeroot"):
            raise CheckError("pacman syncs only as root. Install fakeroot, or run the agent as root.")
        (self.path / "db.lck").unlink(missing_ok=True)  # ours, from a sync that was stopped
        try:
            done = self._run(
                [*as_root, "pacman", "--sync", "--refresh"], [repository], self._deadline.part(0.6)
            )
        except CheckError:
            return "it did not answer in time. If it is only slow, raise this checker's timeout"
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

    def source_packages(self) -> dict[str, str]:
        """The pkgbase of each installed package, which no query of pacman's prints."""
        texts = (file.read_text(errors="replace") for file in self.path.glob("local/*/desc"))
        entries = (dict(re.findall(r"^%(NAME|BASE)%\n(.+)", text, re.M)) for text in texts)
        return {entry["NAME"]: entry.get("BASE", entry["NAME"]) for entry in entries if "NAME" in entry}

    def offers(self) -> dict[str, list[tuple[str, str]]]:
        """For each package, its repositories in their order, each with its version."""
        offers: dict[str, list[tuple[str, str]]] = {}
        for repository, name, version in _ROW.findall(self._ask("--sync", "--list")):
            offers.setdefault(name, []).append((repository, version))
        return offers

    def upgrades(self, installed: dict[str, str], offers: dict[str, list[tuple[str, str]]]) -> list[Pending]:
        # Without dependencies, all that an upgrade adds is the packages that replace others.
        plan = _ROW.findall(self._ask(*_PLAN, "--nodeps", "--nodeps"))
        replaced = self._replaced([f"{source}/{name}" for source, name, _ in plan if name not in installed])
        found = []
        for repository, name, version in plan:
            removes = tuple(old for old in replaced.get(name, ()) if old in installed)
            if name in installed or removes:
                old = installed.get(name) or installed[removes[0]]
                found.append(Pending(name, old, version, repository, removes=removes))
        moving = {name for update in found for name in (update.name, *update.removes)}
        held = [row for row in _HELD.findall(self._ask("--query", "--upgrades")) if row[0] not in moving]
        return found + [Pending(name, old, new, offers[name][0][0], "held") for name, old, new in held]

    def unmet_dependencies(self, left_out: list[str]) -> str | None:
        """What pacman says against an upgrade, if anything."""
        ignored = [f"--ignore={name}" for name in left_out]
        done = self._run(["pacman", *_PLAN, *ignored], self._synced, self._deadline)
        details = re.findall(r"^:: (.*(?:required by|does not have a valid).*)$", done.stdout, re.M)
        return ("; ".join(details) or _complaint(done)) if done.code else None

    def is_of_another_publisher(self, update: Pending) -> bool:
        """Whether the packagers of the installed and of the offered build have different mail domains."""
        installed = self._ask("--query", "--info", "--", update.name)
        offered = self._ask("--sync", "--info", "--", f"{update.repository}/{update.name}")
        return _PACKAGER.findall(installed) != _PACKAGER.findall(offered)

    def _replaced(self, targets: list[str]) -> dict[str, list[str]]:
        replaced = {}
        for entry in self._ask("--sync", "--info", "--", *targets).strip().split("\n\n") if targets else []:
            fields = dict(re.findall(r"^(\w+) +: (.*)$", re.sub(r"\n +", " ", entry), re.M))
            replaced[fields["Name"]] = [re.split("[<>=]", word)[0] for word in fields["Replaces"].split()]
        return replaced

    def _take_over(self, repository: str) -> str | None:
        """pacman never syncs this one, and goes by the database that the system has."""
        files = list((self._config.database / "sync").glob(f"{repository}.db*"))
        if not files:
            return "its Usage lacks Sync, and the system has no database of it"
        (self.path / "sync").mkdir(exist_ok=True)
        for file in files:
            shutil.copyfile(file, self.path / "sync" / file.name)
        self._synced.append(repository)
        return None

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
        at = command.index("pacman")
        with no_socket_folders(lambda: [places["gpgdir"]]):
            return run([*command[:at], unwrapped("pacman"), *options, *command[at + 1 :]], deadline)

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
