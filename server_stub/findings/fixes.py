"""What is matched with the feeds. Machines share these rows, so each is matched once."""

import json
from collections.abc import Iterable
from typing import NamedTuple

from pydantic_core import to_json
from sqlalchemy import Connection, select

from server_stub.portions import portions
from server_stub.store.columns import id_of
from server_stub.store.database import add_missing
from server_stub.store.tables import fix_advisories, fixes


class Fix(NamedTuple):
    """The way of one package from the version `current` to `new`.

    If it is `offered`, its flaws are those that `new` no longer has, and those of the `advisories`.
    If not, they are the fixable ones that `new` still has; without `new`, all that are fixable.
    With an `inventory_id` it is a container's image, whose flaws are those of the packages inside.
    """

    package: str
    release: str | None = None
    feed_name: str = ""
    current: str = ""
    stream: str = ""
    new: str | None = None
    offered: bool = False
    inventory_id: int | None = None
    advisories_json: bytes = b"[]"
    """One object for all. A report may name 400,000, and as many strings would pin the memory around them."""

    @property
    def advisories(self) -> list[str]:
        ids: list[str] = json.loads(self.advisories_json)
        return ids

    def with_advisories(self, ids: Iterable[str]) -> "Fix":
        return self._replace(advisories_json=to_json(sorted(set(ids))))

    @property
    def id(self) -> int:
        return id_of(*self[:-1], self.advisories)


def add_fixes(connection: Connection, wanted: Iterable[Fix]) -> None:
    for some in portions(wanted, 1000):
        new = {fix.id: fix for fix in some}
        for id in connection.scalars(select(fixes.c.id).where(fixes.c.id.in_(new))):
            del new[id]
        add_missing(connection, fixes, (_row(id, fix) for id, fix in new.items()))
        named = ({"fix_id": id, "advisory": name} for id, fix in new.items() for name in fix.advisories)
        add_missing(connection, fix_advisories, named)


def _row(id: int, fix: Fix) -> dict[str, object]:
    done = not (fix.release or fix.advisories)  # no feed can say anything of it
    return {"id": id, "matched": done, "rated": done, **dict(zip(Fix._fields[:-1], fix, strict=False))}
