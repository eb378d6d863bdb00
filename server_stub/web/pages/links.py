"""Links between pages. Each keeps the chosen tags, and is relative, so that any path prefix works."""

from collections.abc import Mapping
from urllib.parse import quote, urlencode

from fastapi import Request

from server_stub.store.rows import MOST_VALUES, split_filter

_Value = str | int | list[str] | None


def root_of(request: Request) -> str:
    """By the path as the browser sent it, in which `%2F` is no folder."""
    path: bytes = request.scope.get("raw_path") or request.scope["path"].encode()
    return "../" * (path.count(b"/") - 1) or "./"


def chosen_tags(request: Request) -> list[str]:
    tags = request.query_params.getlist("tag")[:MOST_VALUES]  # more reach only the page of their error
    if _is_query(request.scope["path"][1:]):
        tags, _ = split_filter("tag", tags, ())
    return list(dict.fromkeys(filter(None, tags)))


def tag_filters(request: Request) -> list[tuple[str, str]]:
    """The chosen tags, as a query takes them."""
    return [("tag", as_wanted(tag)) for tag in chosen_tags(request)]


def as_wanted(value: str) -> str:
    """For a query's filter, in which a leading `-` would exclude it."""
    return f"\\{value}" if value.startswith("-") else value


def to(request: Request, place: str, /, **parameters: _Value) -> str:
    """`place` is below the dashboard's root, without a first slash. `tag=None` drops the chosen tags."""
    tags = [tag for _, tag in tag_filters(request)] if _is_query(place) else chosen_tags(request)
    return root_of(request) + quote(place, safe="/@:") + _query({"tag": tags, **parameters})


def to_package(request: Request, name: str) -> str:
    """A browser would take a name such as `..` for a step in the path, and no route takes a line break."""
    if name.isprintable() and {"", ".", ".."}.isdisjoint(name.split("/")):
        return to(request, f"packages/{name}")
    return to(request, "packages", name=name)


def view(request: Request, **changes: _Value) -> str:
    """A link to this page with some parameters changed, or dropped by None. It starts at the first page."""
    asked = {name: request.query_params.getlist(name) for name in request.query_params}
    return _query({**asked, "page": None, **changes}) or to(request, request.scope["path"][1:], tag=None)


def _is_query(place: str) -> bool:
    """There, a leading `-` excludes a tag."""
    return place.startswith("reports/")


def _query(parameters: Mapping[str, _Value]) -> str:
    given = {name: value for name, value in parameters.items() if value and value != [""]}
    return f"?{urlencode(given, doseq=True)}" * bool(given)
