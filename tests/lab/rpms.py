"""Real RPM packages, repositories with advisories, and a private root, for dnf and zypper."""

import re
import shutil
from dataclasses import dataclass
from pathlib import Path

from tests.lab.systems import sh, signer, write
from tests.lab.tools import missing, need, need_root


def nevra(package):
    """The five parts of `name-[epoch:]version-release.arch`."""
    name, epoch, version, release, arch = re.fullmatch(
        r"(.+)-(?:(\d+):)?([^-]+)-([^-]+)\.([^.]+)", package
    ).groups()
    return name, epoch or "0", version, release, arch


def build(folder, packages):
    """Empty packages from `{nevra: extra spec lines}`. Gives each one's file."""
    need_root()
    if sh("uname", "-m").strip() != "x86_64":
        missing("an x86_64 machine (for the packages of two architectures)")
    specs = {}
    for number, (package, extra) in enumerate(packages.items()):
        name, epoch, version, release, arch = nevra(package)
        spec = folder / f"{number}.spec"
        spec.write_text(
            f"Name: {name}\nVersion: {version}\nRelease: {release}\nSummary: s\nLicense: MIT\n"
            + (f"Epoch: {epoch}\n" if epoch != "0" else "")
            + ("" if "Vendor:" in extra else "Vendor: Lab\n")
            + extra.partition("%package")[0]
            + "\n%description\n%files\n"
            + "".join(extra.partition("%package")[1:])
        )
        specs.setdefault(arch, []).append(spec)
    for arch, files in specs.items():
        sh(need("rpmbuild"), "-bb", "--nodeps", "--target", arch, "--define", f"_topdir {folder}", *files)
    return {package: folder / "RPMS/{4}/{0}-{2}-{3}.{4}.rpm".format(*nevra(package)) for package in packages}


@dataclass
class Advisory:
    id: str
    type: str
    severity: str
    packages: list
    extra: str = ""
    cves: tuple = ()

    def xml(self):
        cves = "".join(f'<reference href="x" id="{cve}" title="t" type="cve"/>' for cve in self.cves)
        rows = "".join(
            '<package name="{}" epoch="{}" version="{}" release="{}" arch="{}">'.format(*nevra(package))
            + f"<filename>{package}.rpm</filename>{self.extra}</package>"
            for package in self.packages
        )
        return (
            f'<update from="lab@example.com" status="stable" type="{self.type}" version="1">'
            f"<id>{self.id}</id><title>t</title><severity>{self.severity}</severity>"
            f'<issued date="2026-01-01 00:00:00"/><description>d</description><references>{cves}'
            '<reference href="x" id="17" title="t" type="bugzilla"/></references>'
            f"<pkglist><collection>{rows}</collection></pkglist></update>"
        )


def repository(folder, files, advisories=()):
    folder.mkdir(parents=True, exist_ok=True)
    for file in files:
        shutil.copy(file, folder)
    sh(need("createrepo_c"), "--no-database", folder)
    if advisories:
        info = folder / "updateinfo.xml"
        info.write_text(f"<updates>{''.join(advisory.xml() for advisory in advisories)}</updates>")
        sh(need("modifyrepo_c"), info, folder / "repodata")
    return folder


def sign(repo, home):
    """Sign a repository's metadata with a new key. Gives the public key's file."""
    with signer(home) as gpg:
        sh(*gpg, "--armor", "--detach-sign", repo / "repodata/repomd.xml")
        sh(*gpg, "--armor", "--output", repo / "repodata/repomd.xml.key", "--export")
    return repo / "repodata/repomd.xml.key"


@dataclass
class Root:
    """A system in a folder, set up for both dnf and zypper."""

    path: Path

    def rpm(self, *arguments):
        return sh(need("rpm"), "--root", self.path, *arguments)

    def install(self, files):
        self.rpm("--install", "--justdb", "--nodeps", "--oldpackage", *files)

    def write(self, name, text):
        return write(self.path, name, text)

    def add_repository(self, name, url, extra="gpgcheck=0"):
        text = f"[{name}]\nname=The {name} of the lab\nbaseurl={url}\nenabled=1\nautorefresh=1\n{extra}\n"
        self.write(f"etc/yum.repos.d/{name}.repo", text)
        self.write(f"etc/zypp/repos.d/{name}.repo", text + "type=rpm-md\n")

    def installed(self):
        return set(self.rpm("--query", "--all").split())

    def offer(self, files, advisories=(), extra="", name="more"):
        """A further repository, beside the root."""
        folder = repository(self.path.parent / name, files, advisories)
        self.add_repository(name, folder.as_uri(), f"gpgcheck=0\n{extra}")
        return folder

    def remove_repository(self, name):
        for file in self.path.glob(f"etc/**/{name}.repo"):
            file.unlink()

    def copy(self, path):
        return Root(Path(shutil.copytree(self.path, path, symlinks=True)))


INSTALLED = {
    "lab-release-9-1.noarch": "Provides: system-release = 9\nProvides: system-release(releasever) = 9",
    "current-1-1.noarch": "",
    "epoch-2.0-1.noarch": "",
    "older-epoch-2:1.0-1.noarch": "",
    "glibc-2.34-1.x86_64": "",
    "glibc-2.34-1.i686": "",
    "python3.11-3.11.2-1.el9.x86_64": "",
    "retired-1-1.noarch": "",
    "hidden-fix-7-1.x86_64": "",
    "fixed-before-2-1.x86_64": "",
    "webserver-1.9-1.x86_64": "",
    "kernel-5.14-1.x86_64": "Provides: installonlypkg(kernel)\nProvides: multiversion(kernel)",
    "kernel-5.14-2.x86_64": "Provides: installonlypkg(kernel)\nProvides: multiversion(kernel)",
    "vendor-tool-1-1.noarch": "",
}
OFFERED = {
    "epoch-1:1.0-1.noarch": "",
    "older-epoch-1:9.0-1.noarch": "",
    "glibc-2.34-2.x86_64": "",
    "glibc-2.34-2.i686": "",
    "python3.11-3.11.10-1.el9.x86_64": "",
    "successor-2-1.noarch": "Obsoletes: retired < 2\nProvides: retired = 2",
    "hidden-fix-7.1-1.x86_64": "",
    "hidden-fix-7.2-1.x86_64": "",
    "fixed-before-3-1.x86_64": "",
    "webserver-1.10-1.x86_64": "",
    "not-installed-1-1.noarch": "",
}
OTHERS = {
    "vendor-tool-2-1.noarch": "",
    "kernel-5.14-3.x86_64": INSTALLED["kernel-5.14-1.x86_64"],
    "current-2-1.noarch": "Requires: nothing-provides-this",
    "current-3-1.noarch": "Vendor: Elsewhere",
    "current-4-1.noarch": "Obsoletes: older-epoch",
    "current-5-1.noarch": "Requires: python3.11 >= 3.11.10",
    "current-6-1.noarch": "Conflicts: older-epoch",
    "current-7-1.noarch": "",
    "current-1-2.noarch": "ModularityLabel: m:3:1:c",
    "webserver-1.9-2.x86_64": "",
    "lab-release-10-1.noarch": "Provides: system-release(releasever) = 10\n"
    "Provides: system-release(releasever_minor) = 1",
}
ADVISORIES = [
    Advisory("RLSA-2026:1", "security", "Moderate", ["glibc-2.34-2.x86_64", "glibc-2.34-2.i686"]),
    Advisory("FEDORA-2026-0a1b2c3d4e", "security", "Low", ["hidden-fix-7.1-1.x86_64"]),
    Advisory("LAB-3", "security", "Critical", ["fixed-before-2-1.x86_64"]),
    Advisory("LAB-4", "security", "Critical", ["webserver-1.10-1.x86_64"]),
    Advisory("LAB-5", "bugfix", "Critical", ["python3.11-3.11.10-1.el9.x86_64"]),
    Advisory("LAB-6", "security", "Important", ["kernel-5.14-2.x86_64"]),
]


def fix(package):
    return Advisory("X-1", "security", "Low", [package])


@dataclass
class World:
    files: dict
    updates: Path
    root: Root


def world(folder):
    """A root with one package for each known trap, a repository with advisories and one without."""
    files = build(folder, INSTALLED | OFFERED | OTHERS)
    released = [files[package] for package in INSTALLED | OFFERED]
    updates = repository(folder / "updates", released, ADVISORIES)
    vendor = repository(folder / "vendor", [files["vendor-tool-2-1.noarch"]])
    root = Root(folder / "root")
    root.write("etc/os-release", "ID=lab\nVERSION_ID=9\n")
    root.write("etc/dnf/dnf.conf", "[main]\nskip_if_unavailable=True\n")
    root.write("etc/zypp/zypp.conf", "[main]\nmultiversion = provides:multiversion(kernel)\n")
    root.install(files[package] for package in INSTALLED)
    root.add_repository("updates", updates.as_uri())
    root.add_repository("vendor", vendor.as_uri())
    return World(files, updates, root)
