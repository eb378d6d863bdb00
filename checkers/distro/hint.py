"""The command that starts a release upgrade."""

import os
from pathlib import Path

from checkers.toolkit.sysroot import read_os_release


def hint(root: Path) -> str | None:
    # Elsewhere a release upgrade is a procedure, not a command.
    ubuntu = read_os_release(root).get("ID") == "ubuntu"
    if ubuntu and os.path.exists(root / "usr/bin/do-release-upgrade"):
        return "sudo do-release-upgrade"
    return None
