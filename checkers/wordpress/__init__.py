"""The WordPress checker. This module is imported on every run, so the work lives in its neighbours."""

from collections.abc import Container
from pathlib import Path
from typing import Annotated
from urllib.parse import urlsplit

from pydantic import AfterValidator, Field

from checkers import Applies, Checked, Deadline, ProjectChecker, Result, Settings
from checkers.wordpress.inventory.search import quick_look

__all__ = ["WordPress"]


def _full_path(pattern: str) -> str:
    if not pattern.startswith(("/", "~")) or "\0" in pattern:
        raise ValueError("must be a full path, such as /var/www/*")
    return pattern


def _web_address(url: str) -> str:
    parts = urlsplit(url)
    if parts.scheme not in ("http", "https") or not parts.hostname or parts.query or parts.fragment:
        raise ValueError("must be an address such as https://api.wordpress.org")
    return url.rstrip("/")


class WordPressSettings(Settings):
    sites: list[Annotated[str, AfterValidator(_full_path)]] = Field(
        default=[],
        description="Folders that are sites or hold sites. Takes * and ?. Empty: search the usual web roots.",
    )
    api_url: Annotated[str, AfterValidator(_web_address)] = Field(
        default="https://api.wordpress.org", description="The WordPress.org API, or a mirror of it."
    )
    run_site_code: bool = Field(
        default=False,
        description="Also run each site's PHP as its owner, never as root, to ask premium plugins' updaters.",
    )


class WordPress(ProjectChecker):
    """WordPress core, plugins and themes, and plugins that the directory has closed."""

    name = "wordpress"
    setting = "sites"
    preload = ("checkers.toolkit.http",)
    settings: WordPressSettings

    def applies(self) -> Applies:
        return Applies(True, "[wordpress] sites is set") if self.settings.sites else quick_look()

    def check_with_hint(self) -> Checked:
        from checkers.wordpress.check import check

        return check(self.settings, self.context, self.found_to_check())

    @staticmethod
    def marker(folder: str, names: Container[str]) -> str | None:
        return "wp-settings.php" if "wp-settings.php" in names else None

    def read_found(self, folder: Path, deadline: Deadline) -> Result:
        from checkers.wordpress.found import read_found

        return read_found(folder, deadline)
