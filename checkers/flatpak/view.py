"""Asking flatpak about an installation through a private view of it.

Even to list, flatpak writes its caches into an installation. The view has a copy of the remotes' settings
and keys, links to what is installed, and caches of its own.
"""

import hashlib
import os
import re
import shutil
from pathlib import Path
from typing import NamedTuple

from checkers import CheckError, Context, Deadline, run
from checkers.flatpak.inventory import Installation, key_file
from checkers.toolkit.sysroot import unusable

_REF = r"([\w.-]+)/([\w-]+)/([\w.-]+)"
_INSTALLED = re.compile(rf"^{_REF}\t(.*)\t(\w+)\t(.*)\t(.*)\t(.*)$", re.M)
_OFFERED = re.compile(rf"^((?:app|runtime)/{_REF})\t(\w+)", re.M)


class Ref(NamedTuple):
    kind: str
    name: str
    arch: str
    branch: str
    origin: str
    commits: tuple[str, ...]
    """The installed one. That of an OCI image has a second name."""
    version: str
    runtime: str
    """What an application runs on, as `name/arch/branch`."""
    has_ended: bool

    def __str__(self) -> str:
        return f"{self.kind}/{self.name}/{self.arch}/{self.branch}"


class Offer(NamedTuple):
    commit: str
    has_ended: bool
    successor: str | None


class View:
    """It and its methods raise CheckError."""

    def __init__(self, installation: Installation, context: Context) -> None:
        real = installation.folder.absolute()
        self._folder = context.cache_dir() / hashlib.sha256(os.fsencode(real)).hexdigest()[:12]
        try:
            self._config = key_file(real / "repo/config")
            self._mirror(real)
        except OSError as error:
            raise unusable(error) from None

    def installed(self, deadline: Deadline) -> list[Ref]:
        # The version comes from the application, and the options may quote its maintainer.
        columns = "--columns=ref,origin,active,version,runtime,options"
        refs = []
        for line in self._flatpak(deadline, "list", "--all", columns).split("\n"):
            if row := _INSTALLED.match(line):
                name, arch, branch, origin, commit, version, runtime, text = row.groups()
                options = text.split(",")
                kind = "runtime" if "runtime" in options else "app"
                commits = commit, *re.findall(r",alt-id=(\w{12})", text)
                refs.append(Ref(kind, name, arch, branch, origin, commits, version, runtime, ",eol" in text))
        return refs

    def offers(self, remote: str, arch: str, deadline: Deadline) -> dict[str, Offer]:
        """By ref."""
        options = "--all", f"--arch={arch}", "--columns=ref,commit,options"
        listing = self._flatpak(deadline, "remote-ls", *options, "--", remote)
        rows = list(_OFFERED.finditer(listing))
        offers = {}
        for row, end in zip(rows, [*(row.start() for row in rows[1:]), None], strict=False):
            remarks = listing[row.end() : end]  # the reason for an end of life can have several lines
            successor = re.search(r"eol-rebase=(?:app|runtime)/([\w.-]+)", remarks)
            offers[row[1]] = Offer(row[5], "eol" in remarks, successor[1] if successor else None)
        return offers

    def why_unasked(self, remote: str) -> str | None:
        keys = self._config.get(f'remote "{remote}"')
        if not keys or not keys.get("url"):
            return "it has no remote"
        return f"the remote {remote} is disabled" if keys.get("xa.disable") in ("true", "1") else None

    def is_masked(self, ref: Ref) -> bool:
        """A mask is `[kind/]name[/arch[/branch]]`. A part that is empty or left out matches anything."""
        for mask in filter(None, self._config.get("core", {}).get("xa.masked", "").split(";")):
            parts = mask.split("/") if mask.startswith(("app/", "runtime/")) else ["", *mask.split("/")]
            patterns = (re.escape(part or "*").replace(r"\*", ".*") for part in parts)
            if all(map(re.fullmatch, patterns, ref[:4])):
                return True
        return False

    def _mirror(self, real: Path) -> None:
        repo = self._folder / "repo"
        for name in "objects", "tmp", "refs/heads", "refs/mirrors":
            (repo / name).mkdir(parents=True, exist_ok=True)
        self._folder.chmod(0o700)  # a remote's address can hold a login
        for name in "app", "runtime", "repo/refs/remotes":
            (self._folder / name).unlink(missing_ok=True)
            if (real / name).is_dir():
                (self._folder / name).symlink_to(real / name)
        for pattern in "config", "*.trustedkeys.gpg", "*.cookies.txt":
            for stale in repo.glob(pattern):
                stale.unlink()
            for file in (real / "repo").glob(pattern):
                shutil.copyfile(file, repo / file.name)

    def _flatpak(self, deadline: Deadline, action: str, *arguments: str) -> str:
        own = dict.fromkeys(
            ("FLATPAK_USER_DIR", "HOME", "XDG_CACHE_HOME", "XDG_DATA_HOME"), str(self._folder)
        )
        done = run(["flatpak", action, "--user", *arguments], deadline, env=own)
        if done.code:
            raise CheckError(done.complaint.removeprefix("error: ").rstrip("."))
        return done.stdout
