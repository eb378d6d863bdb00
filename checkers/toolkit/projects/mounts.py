"""The mounts that a search stays out of. Known from the kernel's list, since touching a dead one hangs."""

import os
import re
from contextlib import suppress
from pathlib import Path

_REMOTE = re.compile(r"nfs4?|cifs|smb3|ceph|glusterfs|lustre|gpfs|beegfs|afs|9p|davfs|autofs|fuse(\..*)?")
_NO_PROJECTS = re.compile(r"overlay|aufs|fuse\.(fuse-overlayfs|lxcfs|portal|gvfsd-fuse)|proc|sysfs|devtmpfs")
_ESCAPE = re.compile(r"\\([0-7]{3})")


class Mounts:
    def __init__(self, proc: Path) -> None:
        kinds = {}
        with suppress(OSError):
            for line in os.fsdecode((proc / "self/mounts").read_bytes()).split("\n")[:-1]:
                _, point, kind, *_ = line.split(" ")
                kinds[_ESCAPE.sub(lambda match: chr(int(match[1], 8)), point)] = kind  # the last is on top
        kinds.pop("/", None)
        self.barren = {point for point, kind in kinds.items() if _NO_PROJECTS.fullmatch(kind)}
        """Containers' and the kernel's."""
        self.remote = {point for point, kind in kinds.items() if _REMOTE.fullmatch(kind)} - self.barren

    def remote_above(self, path: str) -> str | None:
        return next((point for point in sorted(self.remote) if f"{path}/".startswith(f"{point}/")), None)
