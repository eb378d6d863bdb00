"""The envelope of every list: its paging, links, sorting, choice of fields and ETag."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Annotated, Any, Generic, TypeVar
from urllib.parse import urlencode

from fastapi import Depends, Query, Request, Response
from pydantic import BaseModel, Field
from sqlalchemy import Connection

from protocol.report import MAX_INTEGER
from server_stub.store.rows import Records, Rows, any_of, chosen_fields
from server_stub.web.responses import tagged_json

__all__ = ["AskedListing", "Envelope", "Listing", "Repeatable", "Rows", "any_of"]

DEFAULT_SIZE = 100
MAX_SIZE = 1000

Item = TypeVar("Item")


class Page(BaseModel):
    number: int
    size: int
    total: int


class Envelope(BaseModel, Generic[Item]):
    items: list[Item]
    page: Page
    links: dict[str, str] = Field(
        default_factory=dict,
        description="`first`, `prev`, `next` and `last`, relative to the request. Only with other pages.",
    )
    warnings: list[str] = Field(
        default_factory=list, description="Only where the list may not be the whole truth."
    )


@dataclass(frozen=True)
class Listing:
    """Which part of a list the caller wants."""

    page: int = 0
    size: int = DEFAULT_SIZE
    sort: Sequence[str] = ()
    fields: Sequence[str] = ()
    request: Request | None = None

    def fetch(self, connection: Connection, rows: Rows | Records) -> dict[str, Any]:
        """The page with every field, for a caller that shows it or adds to it."""
        start = self.page * self.size
        items, total = rows.page(connection, self.sort, slice(start, start + self.size))
        return {"items": items, "page": {"number": self.page, "size": self.size, "total": total}}

    def respond(self, connection: Connection, rows: Rows | Records) -> Response:
        return self.answer(self.fetch(connection, rows), rows.fields)

    def answer(self, envelope: dict[str, Any], offered: Sequence[str]) -> Response:
        """For a route that changes what `fetch` gave. `offered` are the fields that its items then have."""
        fields = chosen_fields(self.fields, offered)
        content = {**envelope, "items": [{name: one[name] for name in fields} for one in envelope["items"]]}
        headers = {}
        if links := self._links(envelope["page"]["total"]):
            content["links"] = links
            headers["Link"] = ", ".join(f'<{link}>; rel="{relation}"' for relation, link in links.items())
        return tagged_json(self.request, content, headers)

    def _links(self, total: int) -> dict[str, str]:
        """Each is a query string alone: behind a proxy, the receiver does not know its own address."""
        last = max(total - 1, 0) // self.size
        if self.request is None or self.page == last == 0:
            return {}
        kept = [pair for pair in self.request.query_params.multi_items() if pair[0] != "page"]
        pages = {"first": 0, "prev": min(self.page - 1, last), "next": self.page + 1, "last": last}
        return {
            relation: "?" + urlencode([*kept, ("page", number)])
            for relation, number in pages.items()
            if 0 <= number <= last
        }


def _no_values() -> list[str]:
    """Not `list` itself, whose signature pydantic would work out anew, and slowly, on each request."""
    return []


Repeatable = Annotated[
    list[str], Query(default_factory=_no_values, description="May repeat. A leading `-` excludes the value.")
]


async def _listing(
    request: Request,
    sort: Annotated[list[str], Query(default_factory=_no_values, description="`field` or `field,desc`.")],
    fields: Annotated[
        list[str], Query(default_factory=_no_values, description="`a,b` keeps, `-a,-b` drops.")
    ],
    page: Annotated[int, Query(ge=0, le=MAX_INTEGER, description="Counts from 0.")] = 0,
    size: Annotated[int, Query(ge=1, le=MAX_SIZE)] = DEFAULT_SIZE,
) -> Listing:
    return Listing(page, size, sort, fields, request)


AskedListing = Annotated[Listing, Depends(_listing)]
