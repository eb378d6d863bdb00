"""Reading a repository's list of tags to its end."""

from collections.abc import Callable, Iterator
from contextlib import suppress
from urllib.parse import urlencode, urljoin, urlsplit

from requests.utils import parse_header_links

from checkers import CheckError
from checkers.docker.reference import TAG
from checkers.docker.registry.endpoint import Absent, Refused
from checkers.toolkit.http import Response

_LIST = "tags/list"
_MAX_PAGES = 200
_PAGE_SIZE = 1000
_ROUND = 50  # a registry's own page size is a multiple of this


def tag_pages(registry: str, ask: Callable[[str], Response]) -> Iterator[list[str]]:
    """A tag may come twice. `ask` takes a path relative to the repository's URL. Raises CheckError."""
    size, last = {"n": _PAGE_SIZE}, None
    path = f"{_LIST}?{urlencode(size)}"
    for _ in range(_MAX_PAGES):
        try:
            response = ask(path)
        except Refused as error:
            if not size or isinstance(error, Absent):
                raise
            size, last, path = {}, None, _LIST  # some refuse pages so large
            continue
        page = _tags_of(registry, response)
        yield [tag for tag in page if TAG.fullmatch(tag)]
        if link := _link(registry, response):
            path = link
        elif not page or len(page) % _ROUND:
            return
        elif page[-1] != last:  # a full page need not have a link to the next
            last = page[-1]
            path = f"{_LIST}?{urlencode({**size, 'last': last})}"
        elif size:  # it ignores `last`, so only the whole list at once can have more
            size, last, path = {}, None, _LIST
        else:
            return
    raise CheckError(
        f"{registry} lists over {_MAX_PAGES} pages of them. "
        "Turn [docker] newer_tags off, or add the container to [docker] exclude."
    )


def _tags_of(registry: str, response: Response) -> list[str]:
    answer = response.json()
    tags = (answer["tags"] or []) if isinstance(answer, dict) and "tags" in answer else None
    if not (isinstance(tags, list) and all(isinstance(tag, str) for tag in tags)):
        raise CheckError(f"{registry} sent something other than a tag list. Check that registry.")
    return tags


def _link(registry: str, response: Response) -> str | None:
    """The path and query alone, so that a link can lead no request, and no token, to another host."""
    for link in parse_header_links(response.headers.get("Link", "")):
        if link.get("rel") == "next":
            with suppress(ValueError):
                here, target = urlsplit(response.url), urlsplit(urljoin(response.url, link["url"]))
                if target.hostname == here.hostname:
                    # After a redirect, the list's own path may be one that only the other host knows.
                    path = _LIST if target.path == here.path else f"/{target.path.lstrip('/')}"
                    return f"{path}?{target.query}"
            raise CheckError(f"{registry} continues its tag list on another host. Check that registry.")
    return None
