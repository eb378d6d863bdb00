"""The WordPress checker. This module is imported on every run, so the work lives in its neighbours."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Annotated
from urllib.parse import urlsplit

from pydantic import AfterValidator, Field

from checkers import Applies, Checker, Context, Result, Settings
from checkers.wordpress.search import quick_look
from protocol import Update

if TYPE_CHECKING:
    from checkers.wordpress.hint import Step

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


class WordPress(Checker):
    """WordPress core, plugins and themes, and plugins that the directory has closed."""

    name = "wordpress"
    _uses_http = True
    settings: WordPressSettings

    def __init__(self, settings: Settings, context: Context) -> None:
        super().__init__(settings, context)
        self._steps: list[Step] = []

    def applies(self) -> Applies:
        return Applies(True, "[wordpress] sites is set") if self.settings.sites else quick_look()

    def check(self) -> Result:
        from checkers.wordpress.survey import survey

        result, self._steps = survey(self.settings, self.context.deadline)
        return result

    def hint(self, updates: Sequence[Update]) -> str | None:
        from checkers.wordpress.hint import hint

        wanted = {id(update) for update in updates}
        return hint([step for step in self._steps if id(step.update) in wanted])
