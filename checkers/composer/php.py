"""The PHP that a project's packages must fit: the host's, unless the project's settings pretend another."""

import os
import re
import shutil
from contextlib import suppress

from checkers import CheckError, Deadline, run
from checkers.composer.config import Layer
from checkers.toolkit import composer_versions as versions
from checkers.toolkit.owned_files import table
from checkers.toolkit.projects.model import Package, Release
from checkers.toolkit.trust import distrust

_DESCRIBE = """echo "\\n", PHP_MAJOR_VERSION, ".", PHP_MINOR_VERSION, ".", PHP_RELEASE_VERSION, ",",
implode(",", get_loaded_extensions());"""

Platform = dict[str, object]
"""As Composer's setting of that name. Empty when nothing is known, which then restricts nothing."""


def host_platform(deadline: Deadline) -> Platform:
    program = shutil.which("php", path=f"{os.environ.get('PATH', '')}:/usr/local/bin:/usr/bin".lstrip(":"))
    with suppress(CheckError, OSError):
        if program and not distrust(program):
            answer = run([program, "-r", _DESCRIBE], deadline, inherit_env=False)
            version, *extensions = answer.stdout.rpartition("\n")[2].lower().replace(" ", "-").split(",")
            if versions.parse(version):
                return {"php": version, **{f"ext-{name}": True for name in extensions}}
    return {}


def project_platform(host: Platform, layers: list[Layer]) -> Platform:
    return host | next((table(one.config, "platform") for one in layers if "platform" in one.config), {})


def unmet(platform: Platform, package: Package, release: Release) -> str | None:
    """An extension that the installed release needs too is taken to be there, wherever the project runs."""
    php = versions.parse(platform.get("php"))
    for name, constraint in release.requires.items():
        if name in ("php", "php-64bit") and php and not versions.accepts(constraint, php):
            return f"php {constraint}"
        is_new = re.fullmatch(r"ext-[^/]+", name) and name not in package.requires
        if is_new and "ext-core" in platform and not platform.get(name):
            return name
    return None
