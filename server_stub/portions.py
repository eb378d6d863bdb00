"""Working through many items with only some in memory, in one statement or in one transaction."""

from collections.abc import Iterable, Iterator
from itertools import islice
from typing import TypeVar

Item = TypeVar("Item")


def portions(items: Iterable[Item], size: int) -> Iterator[list[Item]]:
    """As `itertools.batched`, which Python has only from 3.12."""
    rest = iter(items)
    return iter(lambda: list(islice(rest, size)), [])
