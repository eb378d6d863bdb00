"""A private root for the real apt: its own dpkg status, configuration and repositories."""

import hashlib
import io
import os
import re
import subprocess
import tarfile
import time
from email.utils import formatdate
from urllib.parse import unquote, urlsplit

from tests.lab.hints import paste
from tests.lab.tools import need, need_root
from tests.lab.web import Reply

DEBIAN = {"Origin": "Debian", "Label": "Debian", "Suite": "stable", "Codename": "bookworm"}
SECURITY = {
    "Origin": "Debian",
    "Label": "Debian-Security",
    "Suite": "stable-security",
    "Codename": "bookworm-security",
}
DEBIAN_12 = {"ID": "debian", "VERSION_ID": "12", "VERSION_CODENAME": "bookworm", "PRETTY_NAME": "Debian 12"}


def package(name, version, arch="amd64", **fields):
    """A stanza. Underscores in a field's name become hyphens, and `Preinst` is that script's text."""
    extra = {key.replace("_", "-"): value for key, value in fields.items()}
    return {"Package": name, "Version": version, "Architecture": arch, "Description": "for a test", **extra}


def _text(stanzas):
    return "".join("".join(f"{key}: {value}\n" for key, value in stanza.items()) + "\n" for stanza in stanzas)


def conffile(name):
    return f"/etc/{name}.conf"


def _deb(stanza):
    """A package with no files, unless `Setting` gives the text of its configuration file."""

    def tar(**files):
        with tarfile.open(fileobj=(data := io.BytesIO()), mode="w", format=tarfile.GNU_FORMAT) as archive:
            for name, text in files.items():
                entry = tarfile.TarInfo(f"./{name}")
                entry.size, entry.mode = len(text.encode()), 0o755
                archive.addfile(entry, io.BytesIO(text.encode()))
        return data.getvalue()

    scripts = {"preinst": f"#!/bin/sh\n{stanza['Preinst']}\n"} if "Preinst" in stanza else {}
    files = {conffile(stanza["Package"]).lstrip("/"): stanza["Setting"]} if "Setting" in stanza else {}
    scripts |= {"conffiles": conffile(stanza["Package"]) + "\n"} if files else {}
    control = tar(control=_text([stanza]), **scripts)
    members = {"debian-binary": b"2.0\n", "control.tar": control, "data.tar": tar(**files)}
    return b"!<arch>\n" + b"".join(
        f"{name:16}{0:<12}{0:<6}{0:<6}{644:<8}{len(data):<10}`\n".encode() + data
        for name, data in members.items()
    )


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

    def identify(self, os_release):
        (self.root / "etc/os-release").write_text("".join(f'{k}="{v}"\n' for k, v in os_release.items()))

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
            index = _text({**p, **self._pool(name, p)} for p in stanzas).encode()
            path = f"main/binary-{arch}/Packages"
            self._write(folder / path, index)
            sums += f"\n {hashlib.sha256(index).hexdigest()} {len(index)} {path}"
        fields = {"Date": formatdate(self._published, usegmt=True), **release, "Components": "main"}
        fields |= {"Architectures": "amd64 i386", "SHA256": sums}
        self._write(folder / "Release", _text([fields]).encode())
        # `copy:`, since with `file:` apt's lists are mere links to the repository's.
        self.add_source(name, f"deb [{options}] {url or f'copy:{self.repos}'}/{name} main main")
        return folder

    def _pool(self, repository, stanza):
        data = _deb(stanza)
        digest = hashlib.sha256(data).hexdigest()
        path = f"pool/{stanza['Package']}_{digest[:8]}.deb"
        self._write(self.repos / repository / path, data)
        return {"Filename": path, "Size": len(data), "SHA256": digest}

    def _write(self, path, data):
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_bytes(data)
        os.utime(path, (self._published, self._published))

    def serve(self, request):
        """The repositories, for a `WebServer`, which may also be asked as a proxy."""
        file = self.repos / unquote(urlsplit(request.path).path).lstrip("/")
        return Reply(200, file.read_bytes()) if file.is_file() else Reply(404, "not here")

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
        return subprocess.run(command, env=env, capture_output=True, text=True, timeout=120)

    def paste(self, hint):
        """Runs a hint with the real apt, and the real dpkg kept to this root."""
        need_root()
        assert "sudo" not in hint, "sudo would drop APT_CONFIG, and so change the machine itself"
        dpkg = self.root / "bin/dpkg"
        if not dpkg.exists():
            for part in "bin", "var/log/apt", "var/lib/dpkg/info", "var/cache/apt/archives/partial":
                (self.root / part).mkdir(parents=True, exist_ok=True)
            self.status.with_name("arch").write_text("amd64\ni386\n")
            (self.status.with_name("info") / "format").write_text("1\n")
            options = f"--root={self.root} --log=/dev/null --force-script-chrootless --force-unsafe-io"
            dpkg.write_text(f'#!/bin/sh\nexec {need("dpkg")} {options} "$@"\n')
            dpkg.chmod(0o755)
        settings = self.root / "paste.conf"
        settings.write_text(
            f'#include "{self.config}";\nDir::Bin::dpkg "{dpkg}";\n'
            'DPkg::Use-Pty "false";\nDPkg::Inhibit-Shutdown "false";\n'
        )
        path = f"{dpkg.parent}:{os.environ['PATH']}:/usr/sbin:/sbin"
        # Each apt reads a whole buffer of the answers.
        return paste(hint, "y\n" * 20_000, APT_CONFIG=settings, PATH=path, LC_ALL="C")

    def mark_auto(self, *names):
        marks = ({"Package": name, "Architecture": "amd64", "Auto-Installed": 1} for name in names)
        (self.root / "var/lib/apt/extended_states").write_text(_text(marks))

    def state(self):
        """{name: (version, dpkg's status, whether it was installed automatically)}"""
        automatic = self.run("apt-mark", "showauto").stdout.split()
        stanzas = (dict(re.findall(r"^(\S+): (.*)", s, re.M)) for s in self.status.read_text().split("\n\n"))
        return {
            s["Package"]: (s["Version"], s["Status"], s["Package"] in automatic)
            for s in stanzas
            if "Version" in s
        }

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
