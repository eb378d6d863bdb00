"""What Composer has installed of a site, and which versions its composer.json allows."""

import json
import operator
import os
import re
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from checkers.toolkit.files import decode_anyhow, read_regular
from checkers.wordpress.inventory.site_files import real_path

_LEVELS = 4  # from the core up to the project
_MAX_BYTES = 16 * 1024 * 1024
_PACKAGE = re.compile(r"[a-z0-9][a-z0-9_.-]*/[a-z0-9_.-]+")
_CORE = re.compile(r".*/wordpress(-core|-full|-no-content)?")
_TERM = re.compile(r"(\^|~|[<>=!]*)\s*v?(\d{1,9}(?:\.\d{1,9}){0,3})(\.[*x])?(?:@\w+)?")
_TESTS = {">": operator.gt, ">=": operator.ge, "<": operator.lt, "<=": operator.le, "!=": operator.ne}


@dataclass(frozen=True)
class Project:
    folder: Path
    uid: int
    required: dict[str, str]
    dev_only: frozenset[str]
    installed: dict[Path, str]
    """By folder. Empty for Composer 1, which does not record them."""
    has_dev: bool

    def package_at(self, folder: Path, *, core: bool) -> str | None:
        """The package to ask for. That of a core is often one that only requires the core's files."""
        installed = self.installed.get(real_path(folder))
        if self.installed and not installed:
            return None
        if core:
            return next(filter(_CORE.fullmatch, self.required), installed)
        return installed or next((name for name in self.required if name.endswith(f"/{folder.stem}")), None)

    def allows(self, package: str, version: str) -> bool:
        constraint = self.required.get(package, "*")
        return any(_admits(part.strip(), _numbers(version)) for part in re.split(r"\|\|?", constraint))

    def update(self) -> tuple[str, ...]:
        return "composer", "update", "--with-dependencies", *([] if self.has_dev else ["--no-dev"])

    def require(self, package: str, version: str) -> list[str]:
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
        return ["composer", "require", "--with-dependencies", *options, f"{package}:{sign}{wanted}"]


def project_of(core: Path) -> Project | None:
    real = real_path(core)
    for folder in (real, *real.parents)[:_LEVELS]:
        manifest = _json(folder / "composer.json")
        main, dev = (_requirements(manifest.get(key)) for key in ("require", "require-dev"))
        vendor = _table(manifest.get("config")).get("vendor-dir")
        records = folder / (vendor if isinstance(vendor, str) else "vendor") / "composer"
        # A core that Composer installed has a composer.json too, which requires no package.
        if main or dev:
            record = _json(records / "installed.json")
            uid = os.stat(folder / "composer.json").st_uid
            only = frozenset(dev.keys() - main.keys())
            return Project(folder, uid, dev | main, only, _folders(record, records), record.get("dev", True))
    return None


def _folders(record: dict[str, Any], base: Path) -> dict[Path, str]:
    listed = record.get("packages")
    rows = [_table(row) for row in listed] if isinstance(listed, list) else []
    return {
        real_path(base / path): name
        for row in rows
        if isinstance(path := row.get("install-path"), str)
        and _PACKAGE.fullmatch(name := str(row.get("name")))
    }


def _requirements(section: object) -> dict[str, str]:
    return {name: str(text)[:200] for name, text in _table(section).items() if _PACKAGE.fullmatch(name)}


def _json(path: Path) -> dict[str, Any]:
    try:
        return _table(json.loads(decode_anyhow(read_regular(path, _MAX_BYTES))))
    except (OSError, ValueError, RecursionError):
        return {}


def _table(value: object) -> dict[str, Any]:
    return value if isinstance(value, dict) else {}


def _numbers(version: str) -> tuple[int, ...]:
    return (*map(int, re.findall(r"\d{1,9}", version.partition("-")[0])), 0, 0, 0, 0)[:4]


def _admits(terms: str, version: tuple[int, ...]) -> bool:
    """False too for what is no range of releases, such as a branch."""
    if terms.partition("@")[0] in ("*", ""):
        return True
    if _TERM.sub("", terms).strip(" ,"):
        return False
    for sign, text, wildcard in _TERM.findall(terms):
        bound, given = _numbers(text), text.count(".") + 1
        first_not_zero = next((place for place, number in enumerate(bound[:given], 1) if number), given)
        fixed = {"^": first_not_zero, "~": max(given - 1, 1)}.get(sign, given if wildcard else 4)
        if not (
            _TESTS[sign](version, bound)
            if sign in _TESTS
            else bound <= version and bound[:fixed] == version[:fixed]
        ):
            return False
    return True
