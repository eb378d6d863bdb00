"""The project as it reaches a host: a package, a wheel, a clone, and the guide's own commands."""

import re
import shutil
import sys
from pathlib import Path

from tests.lab.systems import sh
from tests.lab.tools import need

PROJECT = Path(__file__).resolve().parents[2]
CONSTRAINTS = PROJECT / "constraints.txt"


def build_deb(folder):
    need("dpkg-deb")
    return Path(sh(sys.executable, PROJECT / "packaging/build_deb.py", folder).strip())


def copy_project(folder):
    """What a clone would hold if the working tree were committed."""
    listed = sh(need("git"), "ls-files", "-z", "--cached", "--others", "--exclude-standard", cwd=PROJECT)
    for name in filter(None, listed.split("\0")):
        if (PROJECT / name).is_file():
            (folder / name).parent.mkdir(parents=True, exist_ok=True)
            shutil.copy(PROJECT / name, folder / name)
    return folder


def download_wheels(folder):
    """All that pip needs to build and install the receiver without a network, for /usr/bin/python3."""
    pip = [sys.executable, "-m", "pip", "--python", "/usr/bin/python3", "download", "--quiet"]
    sh(*pip, "--constraint", CONSTRAINTS, "--dest", folder, f"{PROJECT}[receiver]", "hatchling", "editables")
    return folder


def snippet(page, holding):
    """The one fenced block of a page under docs/ that holds this text."""
    blocks = re.findall(r"^```\w*\n(.*?)^```", (PROJECT / "docs" / page).read_text(), re.M | re.S)
    [block] = [block for block in blocks if holding in block]
    return block
