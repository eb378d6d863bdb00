"""Running zypper on a private root, and reading its XML."""

import re
import shutil
from pathlib import Path
from xml.etree.ElementTree import Element, ParseError, fromstring

from checkers import CheckError, Context, Deadline, run
from checkers.toolkit.rpm.system import has_advisories, private_root
from checkers.toolkit.sysroot import inside
from protocol.text import redact, shorten

_COPIED = (
    "repos.d",
    "vars.d",
    "vendors.d",
    "multiversion.d",
    "zypp.conf.d",
    "locks",
    "zypp.conf",
    "zypper.conf",
)
_READ_IN_PLACE = (
    "etc/zypp/credentials.d",
    "etc/zypp/credentials.cat",
    "etc/products.d",
    "etc/os-release",
    "usr/etc",
)
# Done, no repositories, patches exist, a reboot is due, nothing matched. Not 106: a skipped repository.
_INFORMATIVE = {0, 6, 100, 101, 102, 103, 104}
_NOT_IN_XML = re.compile("[\x00-\x08\x0b\x0c\x0e-\x1f]")


class Failed(CheckError):
    """zypper ran, and gave up."""

    def __init__(self, cause: str) -> None:
        self.cause = shorten(redact(" ".join(cause.split())), 500).rstrip(".")
        super().__init__(f"zypper failed: {self.cause}. See whether `zypper list-updates` works.")


class Session:
    def __init__(self, root: Path, context: Context) -> None:
        self.deadline = context.deadline
        self.private = private_root(root, context)
        scratch = context.cache_dir() / "scratch"
        for folder in (scratch, self.private / "etc"):
            shutil.rmtree(folder, ignore_errors=True)
            folder.mkdir(mode=0o700)
        self._copy_configuration(root)
        self._env = {
            "ZYPP_LOCKFILE_ROOT": str(self.private),
            "ZYPP_LOGFILE": "/dev/null",
            **dict.fromkeys(("ZYPPTMPDIR", "TMPDIR"), str(scratch)),
        }
        if (own := self.private / "etc/zypp/zypp.conf").exists():
            self._env["ZYPP_CONF"] = str(own)
        self._cache = self.private / "var/cache/zypp"

    def ask(self, *arguments: str, deadline: Deadline | None = None) -> Element:
        command = ["zypper", "--non-interactive", "--xmlout", "--root", str(self.private), "--no-refresh"]
        done = run([*command, *arguments], deadline or self.deadline, env=self._env)
        try:
            stream = fromstring(_NOT_IN_XML.sub("", done.stdout))
        except ParseError:
            raise Failed(done.complaint) from None
        if done.code not in _INFORMATIVE:
            said = [*stream.iterfind(".//message[@type='error']"), *stream.iterfind("prompt/description")]
            raise Failed(" ".join(element.text or "" for element in said) or done.complaint)
        return stream

    def has_advisories(self, alias: str) -> bool:
        return has_advisories(self._cache / "raw" / alias.replace("/", "_") / "repodata/repomd.xml")

    def _copy_configuration(self, root: Path) -> None:
        settings = self.private / "etc/zypp"
        settings.mkdir()
        for name in _COPIED:
            source = inside(root, f"etc/zypp/{name}")
            if source.is_dir():
                (settings / name).mkdir()
                for file in source.iterdir():
                    if (real := inside(root, f"etc/zypp/{name}/{file.name}")).is_file():
                        shutil.copyfile(real, settings / name / file.name)
            elif source.exists():
                shutil.copyfile(source, settings / name)
        # zypper deletes the repositories of a service that it lacks, and refreshing one runs its plugin.
        for file in settings.glob("repos.d/*"):
            file.write_bytes(re.sub(rb"(?m)^[ \t]*service[ \t]*=.*$", b"", file.read_bytes()))
        for name in _READ_IN_PLACE:
            (self.private / name).unlink(missing_ok=True)
            if (source := inside(root, name)).exists():
                (self.private / name).symlink_to(source)
