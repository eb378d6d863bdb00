"""Installs the receiver from its wheel into /opt/update-receiver, with its command and its units."""

import hashlib
import os
import shutil
from pathlib import Path
from typing import Any

from ansible.module_utils.basic import AnsibleModule
from ansible_collections.update_agent.fleet.plugins.module_utils.programs import run

_HOME = Path("/opt/update-receiver")
_STAMP = _HOME / "installed.sha256"
_UNITS = Path("/etc/systemd/system")
_BACKUP = "update-receiver-backup.service"


def _digest(wheel: str, constraints: str, extra: str) -> str:
    """A virtual environment works with only one minor version of Python."""
    contents = [Path(path).read_bytes() for path in (wheel, constraints) if os.path.exists(path)]
    python = os.path.realpath("/usr/bin/python3")
    return hashlib.sha256(b"".join([*contents, extra.encode(), python.encode()])).hexdigest()


def _install(module: Any, wheel: str, constraints: str, extra: str) -> None:
    def must(*words: str) -> None:
        done = run(*words)
        if done.code:
            module.fail_json(msg=f"`{' '.join(words)}` failed: {done.complaint}")

    os.umask(0o022)  # the service's user must read it
    # A newer release changes the database for good.
    if (_UNITS / _BACKUP).exists() and not run("update-receiver", "--help").code:
        must("systemctl", "start", _BACKUP)
    pip = (str(_HOME / "bin/python"), "-m", "pip", "install", "--quiet", "--disable-pip-version-check")
    must("/usr/bin/python3", "-m", "venv", str(_HOME))
    must(*pip, "--constraint", constraints, f"{wheel}[{extra}]")
    must(*pip, "--force-reinstall", "--no-deps", wheel)  # pip keeps another build of the same version
    must("ln", "--symbolic", "--force", str(_HOME / "bin/update-receiver"), "/usr/local/bin/")
    shipped = _HOME / "lib" / Path("/usr/bin/python3").resolve().name / "site-packages/agent/units"
    for unit in shipped.glob("update-receiver*"):
        shutil.copyfile(unit, _UNITS / unit.name)
    must("systemctl", "daemon-reload")


def main() -> None:
    names = ("wheel", "constraints", "extra")
    module = AnsibleModule({name: {"required": True} for name in names}, supports_check_mode=True)
    digest = _digest(**module.params)
    changed = not _STAMP.exists() or _STAMP.read_text() != digest
    if changed and not module.check_mode:
        _install(module, **module.params)
        _STAMP.write_text(digest)
    module.exit_json(changed=changed)


if __name__ == "__main__":
    main()
