"""Which tool manages an RPM system, and the private root that the tool is given in its place.

Even to list updates, dnf and zypper write under their root: locks, logs, keys, state.
"""

import hashlib
import os
import re
import shutil
from pathlib import Path

from checkers.base import Applies, CheckError, Context
from checkers.toolkit.hints import command
from checkers.toolkit.process import run
from checkers.toolkit.rpm.inventory import MODULAR_QUERY_FORMAT, QUERY_FORMAT, Installed, read_builds
from checkers.toolkit.stamp import stamp
from checkers.toolkit.sysroot import HOST, family, inside, read_os_release, root_option

DATABASE = "usr/lib/sysimage/rpm"
"""Where a private root has it."""
_PLACES = (DATABASE, "var/lib/rpm")
_MAIN_FILES = ("rpmdb.sqlite", "Packages.db", "Packages")
_SMALLEST_ADVISORY = 200  # bytes of XML
_SUSE = {"suse", "opensuse", "sles"}
_RED_HAT = {"fedora", "rhel", "centos"}
_NOT_RPM = {"debian", "ubuntu", "arch", "alpine", "gentoo"}


def manages(tool: str, root: Path) -> Applies:
    """Whether `tool`, dnf or zypper, is what updates the system. Being installed does not make it so."""
    if root != HOST:
        return Applies(True, f"root is set to {root}")
    ids = family(read_os_release(root))
    if ids & _NOT_RPM or not any(_has_database(HOST / place) for place in _PLACES):
        return Applies(False, "this host's packages are not RPMs")
    native = "zypper" if ids & _SUSE else "dnf"
    if not (shutil.which(native) or shutil.which("dnf5")) and not ids & (_SUSE | _RED_HAT):
        native = "zypper" if shutil.which("zypper") else "another tool"
    return Applies(tool == native, f"this host's packages are RPMs, managed by {native}")


def private_root(root: Path, context: Context) -> tuple[Path, Installed]:
    """A root in the cache that holds only a copy of the system's RPM database, and what that lists."""
    # Debian's rpm keeps its database in the home folder.
    configured = run(["rpm", "--eval", "%_dbpath"], context.deadline).stdout.strip().lstrip("/")
    places = dict.fromkeys([configured, *_PLACES])
    source = next((path for place in places if _has_database(path := inside(root, place))), None)
    if not source:
        raise CheckError(
            f"There is no RPM database under {root}. Set root to the top folder of an RPM system."
        )
    cache = context.cache_dir()
    private, copy = cache / "root", cache / "root" / DATABASE
    private.mkdir(mode=0o700, exist_ok=True)
    _mirror(source, copy)
    for place in places:
        link = private / place
        if link.parent.is_symlink():  # to the system's own folder, from a run with another %_dbpath
            link.parent.unlink()
        if link != copy and not link.is_symlink():
            shutil.rmtree(link, ignore_errors=True)
            link.parent.mkdir(parents=True, exist_ok=True)
            link.symlink_to(os.path.relpath(copy, link.parent))
    # zypper takes a damaged database for an empty one, and so finds nothing to update.
    query = ["--query", "--all", "--nodigest", "--nosignature", "--queryformat"]
    modular = "MODULARITYLABEL" in run(["rpm", "--querytags"], context.deadline).stdout.split()
    query.append(MODULAR_QUERY_FORMAT if modular else QUERY_FORMAT)
    done = run(["rpm", "--dbpath", copy, *query], context.deadline)
    if done.code != 0 or not done.stdout or "error:" in done.stderr:
        cause = done.complaint if done.stderr else "it lists no package"
        rebuild = command("rpm", *root_option("--root", root), "--rebuilddb")
        raise CheckError(
            f"Cannot read the RPM database in {source}: {cause}. Restore it from a backup, or try: {rebuild}"
        )
    return private, read_builds(done.stdout)


def has_advisories(repomd: Path) -> bool:
    """Whether a repository's index names a list of advisories that is not empty."""
    try:
        entry = re.search(rb'(?s)<data type="updateinfo"(.*?)(?:</data>|$)', repomd.read_bytes())
    except FileNotFoundError:
        return False
    sizes = (
        re.findall(rb"<open-size>(\d+)", entry[1]) + re.findall(rb"<size>(\d+)", entry[1]) if entry else []
    )
    return bool(entry) and (not sizes or int(sizes[0]) >= _SMALLEST_ADVISORY)


def _has_database(folder: Path) -> bool:
    if os.path.isdir(folder) and not os.access(folder, os.X_OK):
        return folder.name == "rpm"  # there but unreadable, which the check will explain
    return any(os.path.isfile(folder / name) for name in _MAIN_FILES)


def _mirror(source: Path, copy: Path) -> None:
    """An unchanged copy is left alone, so that the tool can keep its index of it."""
    for _ in range(3):
        if copy.is_dir() and _content(copy) == _content(source):
            return
        shutil.rmtree(copy, ignore_errors=True)
        copy.mkdir(parents=True)
        before = stamp(files := _data_files(source))
        for file in files:
            shutil.copyfile(file, copy / file.name)
        if stamp(_data_files(source)) == before:
            return
    raise CheckError(f"{source} keeps changing: packages are being installed. Run again when that is done.")


def _content(database: Path) -> dict[str, bytes]:
    digests = {}
    for file in _data_files(database):
        digest = hashlib.sha256()
        with file.open("rb") as data:
            while block := data.read(1 << 20):
                digest.update(block)
        digests[file.name] = digest.digest()
    return digests


def _data_files(database: Path) -> list[Path]:
    """As against locks and shared memory."""
    return [
        file
        for file in sorted(database.iterdir())
        if not file.name.startswith((".", "__db"))
        and not file.name.endswith("-shm")
        and file.is_file()
        and file.stat().st_size
    ]
