"""apt's own programs, kept to the agent's folder: no hook of the host runs and no lock of its is taken."""

import os
import re
import shutil
from collections.abc import Mapping
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple

from checkers import Deadline, Output, run
from checkers.apt.native.host import Host
from checkers.toolkit.hints import command
from checkers.toolkit.programs import unwrapped
from protocol.text import shorten

# Only a file can empty a list, and one given with -c is read after all of the host's.
_NO_HOOKS = "".join(
    f"#clear {tree};\n"
    for tree in (
        "APT::Update",
        "APT::Install",
        "AptCli::Hooks",
        "DPkg::Pre-Invoke",
        "DPkg::Post-Invoke",
        "DPkg::Pre-Install-Pkgs",
    )
)


class Commands(NamedTuple):
    folder: Path
    options: Mapping[str, str]
    deadline: Deadline

    @property
    def lists(self) -> Path:
        return Path(self.options["Dir::State::lists"])

    def run(
        self,
        program: str,
        *arguments: str,
        options: Mapping[str, str] | None = None,
        deadline: Deadline | None = None,
    ) -> Output:
        no_hooks = self.folder / "no-hooks.conf"
        no_hooks.write_text(_NO_HOOKS)
        settings = [f"-o{key}={value}" for key, value in {**self.options, **(options or {})}.items()]
        return run([unwrapped(program), "-c", no_hooks, *settings, *arguments], deadline or self.deadline)


def apt_command(*words: str) -> str:
    """A line for the admin's shell."""
    return command(unwrapped("apt"), *words)


def private_options(host: Host, folder: Path, lists: Path) -> dict[str, str]:
    """What makes apt read `lists` and write only into `folder`."""
    marks = folder / "extended_states"  # a plan that changes only these is saved without a question
    marks.unlink(missing_ok=True)
    with suppress(FileNotFoundError, PermissionError):
        shutil.copyfile(host.marks, marks)
    options = {
        "Dir::State::lists": str(lists),
        "Dir::State::extended_states": str(marks),
        "Dir::Cache": str(folder),
        "Dir::Cache::archives": str(folder / "archives"),
        "Dir::Cache::pkgcache": str(folder / "pkgcache.bin"),
        "Dir::Cache::srcpkgcache": "",
        "Dir::Log::Planner": "",
        "Dir::Log::Solver": "",
        "Acquire::Languages": "none",
        "APT::Color": "false",
        "quiet": "1",  # 2 would mean -y
    }
    # apt takes a sandboxed unit's mount namespace for a chroot, and turns phasing off in a chroot.
    if "INVOCATION_ID" in os.environ and not host.has_own_ischroot:
        options["Dir::Bin::ischroot"] = "/bin/false"
    return options


def messages(output: Output) -> list[str]:
    """apt's errors and warnings, without the mark before each."""
    lines = output.stderr.replace("\n  ", " ").splitlines()
    marked = (re.match(r"(?:E|W|Error|Warning): (.*)", line) for line in lines)
    return [shorten(match[1].strip(), 500) for match in marked if match]


def complaint(output: Output) -> str:
    return (" ".join(messages(output)[:3]) or output.complaint).rstrip(".")
