"""Builds the agent's packages, for any processor and every supported Python, on any Linux machine."""

import argparse
import hashlib
import os
import shutil
import sys
import tempfile
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import NamedTuple

import wheels
from contents import lay_out
from tools import INTERPRETERS, PROJECT, PYTHONS, filled, put, run

_LEVEL = os.environ.get("XZ_LEVEL") or "6"


def _pack_deb(root: Path, version: str, architecture: str, package: Path) -> None:
    files = sorted(path for path in root.rglob("*") if path.is_file())
    control = filled(
        "debian/control",
        version=version,
        architecture=architecture,
        size=str(sum(file.stat().st_size // 1024 + 1 for file in files)),
        pythons=" | ".join(f"python{each}" for each in PYTHONS),
    )
    put(root / "DEBIAN/control", control)
    put(root / "DEBIAN/md5sums", _checksums("md5", files, root))
    watched = ("/usr/bin/python3", *INTERPRETERS)
    put(root / "DEBIAN/triggers", "".join(f"interest-noawait {path}\n" for path in watched))
    for script in ("postinst", "prerm", "postrm"):
        put(root / "DEBIAN" / script, filled(f"debian/{script}"), 0o755)
    run("dpkg-deb", "--root-owner-group", "-Zxz", f"-z{_LEVEL}", "--build", root, package)


def _pack_rpm(root: Path, version: str, architecture: str, package: Path) -> None:
    spec = root.with_name("update-agent.spec")
    put(spec, filled("rpm/update-agent.spec", version=version, pythons=" or ".join(INTERPRETERS)))
    macros = {
        "staged": root,
        "_topdir": root.with_name("rpm"),
        "_dbpath": root.with_name("rpmdb"),
        "_rpmdir": package.parent,
        "_rpmfilename": package.name,
        "_binary_payload": f"w{_LEVEL}.xzdio",
        "_buildhost": "localhost",
    }
    defined = (f"--define={name} {value}" for name, value in macros.items())
    run("rpmbuild", "-bb", f"--target={architecture}-linux", *defined, spec)


class Format(NamedTuple):
    pack: Callable[[Path, str, str, Path], None]
    file_name: str
    tool: str
    remedy: str


DEB = Format(_pack_deb, "update-agent_{}_{}.deb", "dpkg-deb", "dpkg (on RHEL, from EPEL)")
RPM = Format(_pack_rpm, "update-agent-{}-1.{}.rpm", "rpmbuild", "rpm (on RHEL and SLES, rpm-build)")
# By the package manager's name for an architecture: the format, and the wheels' name for the processor.
TARGETS = {
    "amd64": (DEB, "x86_64"),
    "arm64": (DEB, "aarch64"),
    "armhf": (DEB, "armv7l"),
    "x86_64": (RPM, "x86_64"),
    "aarch64": (RPM, "aarch64"),
}


def build(architectures: Sequence[str], folder: Path) -> None:
    for form in dict.fromkeys(TARGETS[architecture][0] for architecture in architectures):
        if not shutil.which(form.tool):
            sys.exit(f"{form.tool} is missing. Install the package {form.remedy}.")
    os.umask(0o022)  # setup refuses code that a group can write to
    folder.mkdir(parents=True, exist_ok=True)
    with tempfile.TemporaryDirectory() as scratch:
        portable = wheels.portable(Path(scratch, "portable"))
        processors = {TARGETS[architecture][1] for architecture in architectures}
        native = {each: wheels.native(Path(scratch, "native"), each) for each in processors}
        for architecture in dict.fromkeys(architectures):
            form, processor = TARGETS[architecture]
            root = Path(scratch, architecture, "root")
            version = lay_out(root, [*portable, *native[processor]])
            package = root.with_name(form.file_name.format(version, architecture))
            form.pack(root, version, architecture, package)
            # So that a pattern with the architecture finds one file.
            for earlier in folder.glob(form.file_name.format("*", architecture)):
                earlier.unlink()
            print(shutil.move(package, folder), flush=True)
            packages = sorted([*folder.glob("update-agent*.deb"), *folder.glob("update-agent*.rpm")])
            put(folder / "SHA256SUMS", _checksums("sha256", packages, folder))


def _checksums(algorithm: str, files: Sequence[Path], base: Path) -> str:
    sums = (hashlib.new(algorithm, file.read_bytes(), usedforsecurity=False).hexdigest() for file in files)
    return "".join(f"{digest}  {file.relative_to(base)}\n" for digest, file in zip(sums, files, strict=True))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("architectures", nargs="*", help=f"of {', '.join(TARGETS)}; by default all")
    parser.add_argument("--into", type=Path, default=PROJECT / "dist", metavar="FOLDER")
    asked = parser.parse_args()
    if unknown := [name for name in asked.architectures if name not in TARGETS]:
        sys.exit(f"Packages are for {', '.join(TARGETS)}. On {unknown[0]}, install with pip.")
    try:
        build(asked.architectures or list(TARGETS), asked.into)
    except OSError as error:
        sys.exit(f"Cannot build into {asked.into}: {error}")


if __name__ == "__main__":
    main()
