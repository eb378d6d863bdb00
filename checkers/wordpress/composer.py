"""What Composer has installed of a site, and which versions its composer.json allows."""

import json
import os
import re
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from checkers import CheckError
from checkers.toolkit import composer_versions
from checkers.toolkit.files import decode_anyhow, read_regular
from checkers.wordpress.inventory.site_files import real_path

_LEVELS = 4  # from the core or the plugins' folder up to the project
_MAX_BYTES = 16 * 1024 * 1024
_PACKAGE = re.compile(r"[a-z0-9][a-z0-9_.-]*/[a-z0-9_.-]+")
_CORE = re.compile(r".*/wordpress(-core|-full|-no-content)?")


@dataclass(frozen=True)
class Project:
    folder: Path
    uid: int
    required: dict[str, str]
    dev_only: frozenset[str]
    installed: dict[Path, str]
    """By folder. Empty for Composer 1, which does not record them."""
    has_dev: bool
    asked_by: dict[str, dict[str, str]]
    """What each installed package requires."""

    def package_at(self, folder: Path, *, core: bool) -> str | None:
        """The package to ask for. That of a core is often one that only requires the core's files."""
        installed = self.installed.get(real_path(folder))
        if self.installed and not installed:
            return None
        if core:
            return next(filter(_CORE.fullmatch, self.required), installed)
        return installed or next((name for name in self.required if name.endswith(f"/{folder.stem}")), None)

    def allows(self, package: str, version: str) -> bool:
        return in_range(version, self.required.get(package, "*"))

    def held_by(self, package: str, version: str) -> list[str]:
        """The other packages that rule this version out."""
        return [
            name for name, asked in self.asked_by.items() if not in_range(version, asked.get(package, ""))
        ]

    def update(self) -> tuple[str, ...]:
        return self._composer("update", *([] if self.has_dev else ["--no-dev"]))

    def require(self, package: str, version: str) -> tuple[str, ...]:
        """In the section and the style that the project has for it."""
        old = self.required[package].strip()
        sign = (
            ""
            if re.fullmatch(r"=?v?[\d.]+", old)
            else "~"
            if re.match(r"~.*\..*\.|\d+\.\d+\.\*", old)
            else "^"
        )
        wanted = f"{version}.0" if sign == "~" and version.count(".") == 1 else version
        options = ["--dev"] * (package in self.dev_only) + ["--update-no-dev"] * (not self.has_dev)
        return self._composer("require", *options, f"{package}:{sign}{wanted}")

    def _composer(self, action: str, *arguments: str) -> tuple[str, ...]:
        return "composer", f"--working-dir={self.folder}", action, "--with-dependencies", *arguments


def projects_above(start: Path) -> list[Project]:
    """Nearest first. Raises CheckError for one that Composer has installed but that cannot be read."""
    real = real_path(start)
    return list(filter(None, map(_project_in, (real, *real.parents)[:_LEVELS])))


def in_range(version: str, constraint: str) -> bool:
    parsed = composer_versions.parse(version.partition("-")[0]) or composer_versions.Version((0, 0, 0, 0))
    return composer_versions.accepts(constraint, parsed)


def _project_in(folder: Path) -> Project | None:
    manifest = _json(file := folder / "composer.json")
    if not manifest and os.path.lexists(file) and os.path.lexists(folder / "composer.lock"):
        raise CheckError(f"Cannot read {file}, which may have installed it. Repair that file.")
    main, dev = (_requirements(manifest.get(key)) for key in ("require", "require-dev"))
    if not main and not dev:  # a core that Composer installed has a composer.json too
        return None
    vendor = _table(manifest.get("config")).get("vendor-dir")
    records = folder / (vendor if isinstance(vendor, str) else "vendor") / "composer"
    record = _json(records / "installed.json")
    listed = record.get("packages")
    rows = {
        name: row
        for row in map(_table, listed if isinstance(listed, list) else [])
        if _PACKAGE.fullmatch(name := str(row.get("name")))
    }
    paths = {name: row.get("install-path") for name, row in rows.items()}
    return Project(
        folder,
        os.lstat(file).st_uid,  # a link must not lend the folder its target's owner
        required=dev | main,
        dev_only=frozenset(dev.keys() - main.keys()),
        installed={real_path(records / path): name for name, path in paths.items() if isinstance(path, str)},
        has_dev=record.get("dev", True),
        asked_by={name: _requirements(row.get("require")) for name, row in rows.items()},
    )


def _requirements(section: object) -> dict[str, str]:
    return {name: str(text)[:200] for name, text in _table(section).items() if _PACKAGE.fullmatch(name)}


def _json(path: Path) -> dict[str, Any]:
    try:
        return _table(json.loads(decode_anyhow(read_regular(path, _MAX_BYTES))))
    except (OSError, ValueError, RecursionError):
        return {}


def _table(value: object) -> dict[str, Any]:
    return value if isinstance(value, dict) else {}
