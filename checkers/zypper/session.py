"""Running zypper on a private root, and reading its XML."""

import os
import re
import shutil
from pathlib import Path
from xml.etree.ElementTree import Element, ParseError, fromstring

from checkers import CheckError, Context, Deadline, run
from checkers.toolkit.files import unnamed_file
from checkers.toolkit.gnupg import no_socket_folders
from checkers.toolkit.hints import command
from checkers.toolkit.programs import unwrapped
from checkers.toolkit.rpm.system import has_advisories, private_root
from checkers.toolkit.sysroot import inside, root_option
from protocol.text import redact, shorten

# Each with the setting of zypp.conf that can move it.
_COPIED = {
    "repos.d": "reposdir",
    "vars.d": "varsdir",
    "vendors.d": "vendordir",
    "multiversion.d": "multiversiondir",
    "locks": "locksfile.path",
    "systemCheck": "solver.checkSystemFile",
    "systemCheck.d": "solver.checkSystemFileDir",
}
_CREDENTIALS = {"credentials.d": "credentials.global.dir", "credentials.cat": "credentials.global.file"}
_PLACES = {"configdir", "servicesdir", "cachedir", "metadatadir", "solvfilesdir", "packagesdir"}
_SETTING = re.compile(rb"(?m)^[ \t]*([\w.]+)[ \t]*=[ \t]*(.*?)\s*?$")
_READ_IN_PLACE = ("etc/products.d", "etc/os-release", "usr/etc")
# Done, no repositories, patches exist, a reboot is due, nothing matched. Not 106: a skipped repository.
_INFORMATIVE = {0, 6, 100, 101, 102, 103, 104}
# Prompt 11 asks about an unsigned file, which the error after it calls a failed signature.
_COMPLAINTS = ("prompt[@id='11']/text", ".//message[@type='error']", "prompt/description")
_NOT_IN_XML = re.compile("[\x00-\x08\x0b\x0c\x0e-\x1f]")


def zypper_command(root: Path, *words: str) -> str:
    """A line for the admin's shell."""
    return command(unwrapped("zypper"), *root_option("--root", root), *words)


class Failed(CheckError):
    """zypper ran, and gave up."""

    def __init__(self, cause: str) -> None:
        self.cause = shorten(redact(" ".join(cause.split())), 500).rstrip(".")
        super().__init__(f"zypper failed: {self.cause}. See whether `zypper list-updates` works.")


class Session:
    def __init__(self, root: Path, context: Context) -> None:
        self.root, self.deadline = root, context.deadline
        self.private, self.installed = private_root(root, context)
        scratch = context.cache_dir() / "scratch"
        for folder in (scratch, self.private / "etc"):
            shutil.rmtree(folder, ignore_errors=True)
            folder.mkdir(mode=0o700)
        self._copy_configuration(root)
        self._env = {
            "ZYPP_LOCKFILE_ROOT": str(self.private),
            **dict.fromkeys(("ZYPPTMPDIR", "TMPDIR"), str(scratch)),
        }
        if (own := self.private / "etc/zypp/zypp.conf").exists():
            self._env["ZYPP_CONF"] = str(own)
        self._cache = self.private / "var/cache/zypp"

    def ask(self, *arguments: str, deadline: Deadline | None = None) -> Element:
        start = [
            unwrapped("zypper"),
            "--non-interactive",
            "--xmlout",
            "--root",
            str(self.private),
            "--no-refresh",
        ]
        # Only its log names the homes that it makes up for gpg. An address in there may hold a secret.
        with open(unnamed_file(b""), "rb") as log, no_socket_folders(lambda: self._gpg_homes(log.read())):
            env = self._env | {"ZYPP_LOGFILE": f"/proc/{os.getpid()}/fd/{log.fileno()}"}
            done = run([*start, *arguments], deadline or self.deadline, env=env)
        try:
            stream = fromstring(_NOT_IN_XML.sub("", done.stdout))
        except ParseError:
            raise Failed(done.complaint) from None
        if done.code not in _INFORMATIVE:
            said = [element for path in _COMPLAINTS for element in stream.iterfind(path)]
            raise Failed(" ".join(element.text or "" for element in said) or done.complaint)
        return stream

    def has_advisories(self, alias: str) -> bool:
        return has_advisories(self._cache / "raw" / alias.replace("/", "_") / "repodata/repomd.xml")

    def offered(self, alias: str) -> list[str]:
        """The names in a repository, from the index that zypper writes for shell completion."""
        index = self._cache / "solv" / alias.replace("/", "_") / "solv.idx"
        return re.findall(r"(?m)^([^\t\n]+)\t", index.read_text(errors="replace"))

    def _gpg_homes(self, log: bytes) -> set[str]:
        ours = re.escape(self._env["TMPDIR"]) + r"/[\w./-]+"
        return set(re.findall(rf"createForOpenPGP\(({ours})\)", os.fsdecode(log)))

    def _copy_configuration(self, root: Path) -> None:
        """Into the usual places, wherever the system's zypp.conf has put it."""
        settings = self.private / "etc/zypp"
        settings.mkdir()
        for name in ("zypp.conf", "zypp.conf.d", "zypper.conf"):
            _copy(root, f"etc/zypp/{name}", settings / name)
        moved = _take_out_places([*settings.glob("zypp.conf"), *sorted(settings.glob("zypp.conf.d/*.conf"))])
        folder = moved.get("configdir", "etc/zypp")
        for name, setting in _COPIED.items():
            _copy(root, moved.get(setting, f"{folder}/{name}"), settings / name)
        # zypper deletes the repositories of a service that it lacks, and refreshing one runs its plugin.
        for file in settings.glob("repos.d/*"):
            file.write_bytes(re.sub(rb"(?m)^[ \t]*service[ \t]*=.*$", b"", file.read_bytes()))
        links = {name: name for name in _READ_IN_PLACE}
        for name, setting in _CREDENTIALS.items():
            links[f"etc/zypp/{name}"] = moved.get(setting, f"etc/zypp/{name}")
        for name, place in links.items():
            (self.private / name).unlink(missing_ok=True)
            if (source := inside(root, place)).exists():
                (self.private / name).symlink_to(source)


def _copy(root: Path, name: str, target: Path) -> None:
    source = inside(root, name)
    if source.is_dir():
        target.mkdir()
        for file in source.iterdir():
            if (real := inside(root, f"{name}/{file.name}")).is_file():
                shutil.copyfile(real, target / file.name)
    elif source.exists():
        shutil.copyfile(source, target)


def _take_out_places(files: list[Path]) -> dict[str, str]:
    """Removes from our copies the settings that name a place, and gives their values."""
    places, moved = {*_PLACES, *_COPIED.values(), *_CREDENTIALS.values()}, {}

    def take(line: re.Match[bytes]) -> bytes:
        if (key := line[1].decode()) not in places:
            return line[0]
        if line[2]:
            moved[key] = os.fsdecode(line[2])
        return b""

    for file in files:
        file.write_bytes(_SETTING.sub(take, file.read_bytes()))
    return moved
