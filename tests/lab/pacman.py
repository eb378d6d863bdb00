"""Real pacman packages and repositories, and a private root."""

import io
import tarfile
from dataclasses import dataclass
from pathlib import Path

from tests.lab.systems import sh, write
from tests.lab.tools import need, need_root


def _tar(path, members):
    with tarfile.open(path, "w:gz") as archive:
        for name, text in members.items():
            member = tarfile.TarInfo(name)
            member.size = len(text.encode())
            archive.addfile(member, io.BytesIO(text.encode()))
    return path


def package(folder, name, version, arch="x86_64", **fields):
    """An empty package. `fields` may be replaces, depends and groups."""
    keys = {"depends": "depend", "groups": "group"}
    info = {
        "pkgname": name,
        "pkgver": version,
        "arch": arch,
        **{keys.get(k, k): v for k, v in fields.items()},
    }
    folder.mkdir(parents=True, exist_ok=True)
    text = "".join(f"{key} = {value}\n" for key, value in info.items())
    return _tar(folder / f"{name}-{version}-{arch}.pkg.tar.gz", {".PKGINFO": text})


def repository(folder, packages):
    """Named after its folder, from `(name, version, fields)`."""
    entries = {}
    for name, version, fields in packages:
        file = package(folder, name, version, **fields)
        entry = {"filename": file.name, "name": name, "version": version, "arch": "x86_64", **fields}
        entry["csize"] = file.stat().st_size
        entries[f"{name}-{version}/desc"] = "".join(f"%{k.upper()}%\n{v}\n\n" for k, v in entry.items())
    _tar(folder / f"{folder.name}.db", entries)
    return folder


@dataclass
class Root:
    path: Path

    def configure(self, repositories, options=""):
        """From `{name: server}`."""
        text = f"[options]\nArchitecture = x86_64\nSigLevel = Never\n{options}\n"
        text += "".join(f"[{name}]\nServer = {server}\n" for name, server in repositories.items())
        return write(self.path, "etc/pacman.conf", text)

    def installed(self):
        return dict(line.split() for line in self.pacman("--query").splitlines())

    def options(self):
        places = {"root": ".", "dbpath": "var/lib/pacman", "config": "etc/pacman.conf"}
        places |= {"logfile": "log", "cachedir": "var", "hookdir": "etc", "gpgdir": "var"}
        return ["--noconfirm", *(f"--{name}={self.path / place}" for name, place in places.items())]

    def pacman(self, *arguments):
        return sh(need("pacman"), *self.options(), *arguments)


def world(folder):
    """A root with one package for each known trap, and its two repositories."""
    need_root()
    core = [
        ("current", "1-1", {}),
        ("epoch", "1:1.0-1", {"arch": "any"}),
        ("older-epoch", "1:9.0-1", {}),
        ("glibc", "2.40-2", {}),
        ("python3.11", "3.11.10-1", {"depends": "new-dependency"}),
        ("new-dependency", "1-1", {}),
        ("successor", "2-1", {"replaces": "retired<2"}),
        ("c++utilities", "2-1", {"groups": "frozen"}),
    ]
    multilib = [("lib32-glibc", "2.40-2", {}), ("current", "2-1", {})]
    servers = {
        name: repository(folder / name, packages).as_uri()
        for name, packages in {"core": core, "multilib": multilib}.items()
    }
    installed = {"current": "1-1", "epoch": "2.0-1", "older-epoch": "2:1.0-1", "python3.11": "3.11.2-1"}
    installed |= {"glibc": "2.40-1", "lib32-glibc": "2.40-1", "retired": "1-1", "from-aur": "1-1"}
    root = Root(folder / "root")
    root.configure({})
    (root.path / "var/lib/pacman").mkdir(parents=True)
    grouped = package(folder / "old", "c++utilities", "1-1", groups="frozen")
    root.pacman("--upgrade", grouped, *(package(folder / "old", *entry) for entry in installed.items()))
    root.configure(servers)
    return root, servers
