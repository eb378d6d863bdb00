"""The `page` parameter of a page. It counts from 0, as in the API."""

from typing import Annotated

from fastapi import Query

PageNumber = Annotated[int, Query(ge=0)]


def page_of(total: int, page: int, size: int) -> slice:
    """A shared link may outlive its page, and then shows the last one."""
    start = min(page, max(total - 1, 0) // size) * size
    return slice(start, start + size)
