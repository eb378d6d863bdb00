"""What a site has installed, read from its files as WordPress reads it."""

import errno
import os
import re
from collections import Counter
from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path
from typing import Literal

from checkers import Deadline
from checkers.wordpress.inventory.constants import Constants, php_text
from checkers.wordpress.inventory.headers import HEADER_BYTES, PLUGIN, THEME, read_headers
from checkers.wordpress.inventory.site import Site, is_packaged
from checkers.wordpress.inventory.site_files import NOTHING_THERE, SiteFiles
from checkers.wordpress.versions import satisfies

Kind = Literal["plugin", "theme"]

_VERSION = re.compile(r"[0-9][0-9A-Za-z.+-]{0,60}")
_DIRECTORY_URI = re.compile(r"(https?://)?(www\.)?(wordpress|w)\.org/(plugin|theme)s?/[^/]+/?", re.I)
_THEME_INDEXES = ("index.php", "templates/index.html", "block-templates/index.html")
_NOT_A_FILE = (*NOTHING_THERE, errno.EINVAL, errno.EISDIR)
_EMPTY_INDEX_BYTES = 30


@dataclass
class Extension:
    """A plugin or a theme. `key` and `fields` are what WordPress sends to the directory."""

    kind: Kind
    key: str
    fields: dict[str, str | bool]
    requires_php: str
    packaged: bool
    path: Path
    """Its folder, or the file of a plugin that has none."""
    broken: bool = False

    @property
    def version(self) -> str:
        return str(self.fields["Version"])

    @property
    def folder(self) -> str:
        """Its folder, or the name of a plugin that is a single file."""
        return self.key if self.kind == "theme" else self.key.removesuffix(".php").partition("/")[0]

    @property
    def updated_elsewhere(self) -> bool:
        uri = str(self.fields["UpdateURI"])
        return bool(uri) and not _DIRECTORY_URI.fullmatch(uri)


@dataclass
class Inventory:
    site: Site
    version: str | None = None
    locale: str = "en_US"
    requires_php: str = ""
    own_core: bool = False
    """Whether wordpress.org is where this core's updates come from."""
    extensions: list[Extension] = field(default_factory=list)
    not_checked: list[str] = field(default_factory=list)
    unread: list[str] = field(default_factory=list)
    """Where there may be more plugins than `extensions` has."""
    errors: list[str] = field(default_factory=list)

    @cached_property
    def per_folder(self) -> Counter[tuple[Kind, str]]:
        return Counter((extension.kind, extension.folder) for extension in self.extensions)


def take_inventory(site: Site, deadline: Deadline) -> Inventory:
    inventory = Inventory(site, errors=list(site.errors))
    if site.partly_read:
        why = "it includes a file that cannot be worked out, so define WP_CONTENT_DIR in it"
        inventory.not_checked.append(f"{site.config} (in part: {why})")
        inventory.unread.append(f"{site.path} (its wp-config.php was read in part)")
    try:
        reader = _Reader(inventory, SiteFiles(site.path, deadline))
        reader.core()
        if site.plugins:
            reader.plugins(site.plugins)
        if site.content:
            reader.themes(site.content / "themes")
        if site.must_use:
            reader.must_use(site.must_use)
    except TimeoutError:
        inventory.errors.append(f"Reading {site.path} took too long. Raise this checker's timeout.")
    except OSError as error:
        inventory.errors.append(_cannot_read(site.path, error))
    return inventory


class _Reader:
    def __init__(self, inventory: Inventory, files: SiteFiles) -> None:
        self._inventory = inventory
        self._files = files

    def core(self) -> None:
        inventory, path = self._inventory, self._inventory.site.core / "wp-includes/version.php"
        constants = Constants()
        try:
            constants.scan(php_text(self._files.read(path, HEADER_BYTES)), path, follow=False)
        except OSError as error:
            self._failed(path, error)
            return
        stated = {name: value for name, value in constants.values.items() if value}
        if not _VERSION.fullmatch(stated.get("$wp_version", "")):
            inventory.errors.append(f"{path} states no $wp_version. Restore the file from a release.")
            return
        inventory.version = stated["$wp_version"]
        inventory.locale = stated.get("$wp_local_package", inventory.locale)
        inventory.requires_php = stated.get("$required_php_version", "")
        if "$cp_version" in stated:
            inventory.not_checked.append("ClassicPress (not on wordpress.org)")
        elif is_packaged(path):
            inventory.not_checked.append("wordpress (a system package)")
        else:
            inventory.own_core = True

    def plugins(self, root: Path) -> None:
        for name in self._visible(root):
            inside = self._visible(root / name) if self._is_folder(root / name) else [""]
            for path in (root / name / file for file in inside if (file or name).endswith(".php")):
                start = self._start(path, root) or b""
                if b"plugin name:" in start.lower():
                    self._plugin(path, _key(path, root), start, root / name)

    def _plugin(self, path: Path, key: str, start: bytes, top: Path) -> None:
        found = read_headers(start, PLUGIN)
        if found["Name"] in ("", "0"):
            return
        if not satisfies(self._inventory.version or "", "6.5"):
            del found["RequiresPlugins"]
        site_wide = found.pop("SiteWide")
        fields: dict[str, str | bool] = {
            **found,
            "Network": (found["Network"] or site_wide).lower() == "true",
            "TextDomain": found["TextDomain"] or key.rpartition("/")[0],
            "Title": found["Name"],
            "AuthorName": found["Author"],
        }
        self._inventory.extensions.append(
            Extension("plugin", key, fields, found["RequiresPHP"], is_packaged(path), top)
        )

    def themes(self, root: Path) -> None:
        folders: list[Path] = []
        for folder in (root / name for name in self._visible(root) if name != "CVS"):
            if os.path.lexists(folder / "style.css"):
                folders.append(folder)
            elif self._is_folder(folder):
                inside = (folder / name for name in self._names(folder))
                folders += [sub for sub in inside if os.path.lexists(sub / "style.css")]
        starts = {_key(folder, root): self._start(folder / "style.css", root) for folder in folders}
        themes = {key: read_headers(start, THEME) for key, start in starts.items() if start is not None}
        for key, found in themes.items():
            template = _template(key, found["Template"], root)
            requires_php = found.pop("RequiresPHP")
            fields: dict[str, str | bool] = {
                **found,
                "Title": found["Name"],
                "Version": re.sub(r"<[^>]*>?", "", found["Version"]),
                "Template": template,
                "Stylesheet": key,
            }
            broken = _is_broken(key, template, themes, root)
            self._inventory.extensions.append(
                Extension("theme", key, fields, requires_php, is_packaged(root / key), root / key, broken)
            )

    def must_use(self, root: Path) -> None:
        for name in self._names(root):
            if name == "index.php" and len(self._start(root / name, root) or b"") <= _EMPTY_INDEX_BYTES:
                continue
            # A folder there is loaded by one of the files beside it, as in Bedrock.
            if name.endswith(".php") or (not name.startswith(".") and os.path.isdir(root / name)):
                self._inventory.not_checked.append(f"{name.removesuffix('.php')} (must-use plugin)")
                self._inventory.unread.append(f"{root} (must-use plugins)")

    def _start(self, path: Path, root: Path) -> bytes | None:
        try:
            return self._files.read(path, HEADER_BYTES)
        except OSError as error:
            if error.errno in _NOT_A_FILE:
                self._inventory.not_checked.append(f"{_key(path, root)} (not a regular file)")
            else:
                self._failed(path, error)
            return None

    def _is_folder(self, path: Path) -> bool:
        try:
            os.stat(f"{path}/")
        except OSError as error:
            if error.errno not in NOTHING_THERE:
                self._failed(path, error)
            elif error.errno != errno.ENOTDIR and not path.name.endswith(".php"):
                self._inventory.not_checked.append(f"{path.name} (a broken link)")
            return False
        return True

    def _visible(self, folder: Path) -> list[str]:
        return [name for name in self._names(folder) if not name.startswith(".")]

    def _names(self, folder: Path) -> list[str]:
        try:
            return self._files.names(folder)
        except OSError as error:
            if error.errno != errno.ENOENT or os.path.islink(folder):
                self._failed(folder, error)
            return []

    def _failed(self, path: Path, error: OSError) -> None:
        if isinstance(error, TimeoutError):
            raise error
        self._inventory.errors.append(_cannot_read(path, error))


def _cannot_read(path: Path, error: OSError) -> str:
    remedy = (
        "Run the agent as a user who can" if isinstance(error, PermissionError) else "Repair or remove it"
    )
    return f"Cannot read {path}: {error.strerror}. {remedy}."


def _key(path: Path, root: Path) -> str:
    """In valid UTF-8, since PHP refuses a whole request over one stray byte."""
    return os.fsencode(path.relative_to(root)).decode(errors="replace")


def _template(key: str, parent: str, root: Path) -> str:
    """The key of the parent theme, which may lie beside its child in a folder of themes."""
    beside = os.path.join(os.path.dirname(key), parent)
    if (
        parent
        and not os.path.exists(root / parent / "index.php")
        and os.path.exists(root / beside / "index.php")
    ):
        return beside
    return parent or key


def _is_broken(key: str, template: str, themes: Mapping[str, Mapping[str, str]], root: Path) -> bool:
    """Whether WordPress lists the theme as broken, and so offers no update for it."""
    if not themes[key]["Template"]:
        return not any(os.path.exists(root / key / index) for index in _THEME_INDEXES)
    if template not in themes:
        return not os.path.exists(root / template / "index.php")
    return bool(themes[template]["Template"])
