"""How to start a release upgrade. It is a major change, so the hint only says it."""

import os
import re
from contextlib import suppress
from pathlib import Path

from checkers.distro.support import BUILT_ON_DEBIAN
from checkers.toolkit.files import decode_anyhow
from checkers.toolkit.hints import Script, command
from checkers.toolkit.sysroot import read_os_release

_UBUNTU_SETTINGS = "etc/update-manager/release-upgrades"


def hint(root: Path) -> str | None:
    system, script = read_os_release(root), Script()
    reason = "A release upgrade replaces and removes packages, and needs a reboot. Make a backup, then"
    if system.get("ID") != "ubuntu":  # there it is a procedure, not a command
        script.leave(f"{reason} follow the upgrade guide of {_product(system, root)}.")
        return script.text()
    if _upgrades_are_off(root):
        script.leave(f"/{_UBUNTU_SETTINGS} has Prompt=never. Set it to lts or normal first.")
    missing = not os.path.exists(root / "usr/bin/do-release-upgrade")
    install = [command("apt-get", "install", "ubuntu-release-upgrader-core")] if missing else []
    script.leave(
        f"{reason} install all updates and go one release at a time:", *install, command("do-release-upgrade")
    )
    return script.text()


def _product(system: dict[str, str], root: Path) -> str:
    """Its os-release says Debian, but Debian's guide would break it."""
    own = (name for mark, name in BUILT_ON_DEBIAN.items() if os.path.exists(root / mark))
    return next(own, system.get("NAME") or system.get("ID") or "this system")


def _upgrades_are_off(root: Path) -> bool:
    with suppress(OSError):
        settings = decode_anyhow((root / _UBUNTU_SETTINGS).read_bytes())
        return bool(re.search(r"^\s*prompt\s*[=:]\s*(never|no)\b", settings, re.I | re.M))
    return False
