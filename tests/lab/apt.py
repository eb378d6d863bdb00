"""A private root for the real apt: its own dpkg status, configuration and repositories."""

import hashlib
import os
import re
import subprocess
import time
from email.utils import formatdate

from tests.lab.tools import need

DEBIAN = {"Origin": "Debian", "Label": "Debian", "Suite": "stable", "Codename": "bookworm"}
SECURITY = {
    "Origin": "Debian",
    "Label": "Debian-Security",
    "Suite": "stable-security",
    "Codename": "bookworm-security",
}


def package(name, version, arch="amd64", **fields):
    """A stanza. Underscores in a field's name become hyphens."""
    extra = {key.replace("_", "-"): value for key, value in fields.items()}
    return {"Package": name, "Version": version, "Architecture": arch, "Description": "for a test", **extra}


def _text(stanzas):
    return "".join("".join(f"{key}: {value}\n" for key, value in stanza.items()) + "\n" for stanza in stanzas)


class AptRoot:
    """Set APT_CONFIG to `config`, and apt sees nothing of the host."""

    def __init__(self, folder):
        need("apt-get")
        self.root = folder / "root"
        self.repos = folder / "repos"
        self.config = folder / "apt.conf"
        self.lists = self.root / "var/lib/apt/lists"
        self.status = self.root / "var/lib/dpkg/status"
        self.sources = self.root / "etc/apt/sources.list.d"
        self._published = time.time() - 3600
        for part in ("etc/apt/apt.conf.d", "etc/apt/preferences.d", "var/cache/apt", "var/lib/dpkg/updates"):
            (self.root / part).mkdir(parents=True)
        (self.lists / "partial").mkdir(parents=True)
        self.sources.mkdir()
        self.status.touch()
        self.config.write_text(
            f'Dir "{self.root}/";\nDir::State::status "{self.status}";\nAPT::Architecture "amd64";\n'
            'APT::Architectures { "amd64"; "i386"; };\nAPT::Machine-ID "0123456789abcdef0123456789abcdef";\n'
            'APT::Sandbox::User "root";\nAcquire::Retries "0";\nAcquire::http::Proxy "DIRECT";\n'
        )

    def install(self, *packages):
        """Make these the installed packages."""
        self.status.write_text(_text({"Status": "install ok installed", **stanza} for stanza in packages))

    def publish(self, name, release, *packages, url=None, options="trusted=yes"):
        """Make or replace a repository, and list it as a source (at `url`, if it is served)."""
        folder = self.repos / name / "dists/main"
        sums = ""
        self._published += 2  # apt goes by dates in whole seconds
        for arch in ("amd64", "i386"):
            stanzas = [p for p in packages if p["Architecture"] in (arch, "all")]
            index = _text({**p, "Filename": f"pool/{p['Package']}.deb", "Size": 1} for p in stanzas).encode()
            path = f"main/binary-{arch}/Packages"
            self._write(folder / path, index)
            sums += f"\n {hashlib.sha256(index).hexdigest()} {len(index)} {path}"
        fields = {"Date": formatdate(self._published, usegmt=True), **release, "Components": "main"}
        fields |= {"Architectures": "amd64 i386", "SHA256": sums}
        self._write(folder / "Release", _text([fields]).encode())
        # `copy:`, since with `file:` apt's lists are mere links to the repository's.
        self.add_source(name, f"deb [{options}] {url or f'copy:{self.repos}'}/{name} main main")
        return folder

    def _write(self, path, data):
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_bytes(data)
        os.utime(path, (self._published, self._published))

    def add_source(self, name, line):
        file = self.sources / f"{name}.list"
        if not file.exists() or file.read_text() != line + "\n":
            file.write_text(line + "\n")

    def configure(self, text):
        with (self.root / "etc/apt/apt.conf.d/50test").open("a") as file:
            file.write(text + "\n")

    def pin(self, name, pin, priority):
        with (self.root / "etc/apt/preferences.d/test").open("a") as file:
            file.write(f"Package: {name}\nPin: {pin}\nPin-Priority: {priority}\n\n")

    def run(self, *command):
        env = {**os.environ, "APT_CONFIG": str(self.config), "LC_ALL": "C"}
        return subprocess.run(command, env=env, capture_output=True, text=True)

    def upgradable(self):
        """What the admin sees after `apt-get update`."""
        self.run("apt-get", "update")
        return parse_upgradable(self.run("apt", "list", "--upgradable").stdout, "amd64")


def parse_upgradable(listing, native):
    """`apt list --upgradable` as {name: (installed, candidate, suites)}."""
    rows = re.findall(r"^(\S+)/(\S+) (\S+) (\S+) \[upgradable from: (\S+)\]", listing, re.M)
    return {
        name if arch in (native, "all") else f"{name}:{arch}": (old, new, suites.split(","))
        for name, suites, new, arch, old in rows
    }
