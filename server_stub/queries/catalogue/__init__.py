"""Every query. A module in this folder that has a `QUERY` is all it takes to add one."""

import importlib
import pkgutil
from functools import cache

from server_stub.problems import NotFound
from server_stub.queries.definition import Query


@cache
def catalogue() -> dict[str, Query]:
    modules = (importlib.import_module(f"{__name__}.{one.name}") for one in pkgutil.iter_modules(__path__))
    queries: list[Query] = [module.QUERY for module in modules]
    # Those that run without being told anything come first, and the Reports page opens the first.
    queries.sort(
        key=lambda query: (any(one.mandatory for one in query.parameters), query.key != "machine_status")
    )
    return {query.key: query for query in queries}


def query_named(key: str) -> Query:
    if key not in catalogue():
        raise NotFound(f"There is no query {key!r}; the queries are {', '.join(catalogue())}.")
    return catalogue()[key]
