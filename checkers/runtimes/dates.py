"""When each release's support ends. scripts/renew_runtime_dates.py writes the table."""

import json
from datetime import date
from pathlib import Path
from typing import NamedTuple

TABLE = Path(__file__).with_name("dates.json")


class Dates(NamedTuple):
    as_of: date
    ends: dict[str, date]
    """By release, such as `20` or `8.2`."""

    def end_of(self, version: str) -> date | None:
        numbers = version.split(".")
        return self.ends.get(".".join(numbers[:2])) or self.ends.get(numbers[0])


def load() -> dict[str, Dates]:
    """By product."""
    return {
        product: Dates(
            date.fromisoformat(entry["as_of"]),
            {release: date.fromisoformat(day) for release, day in entry["ends"].items()},
        )
        for product, entry in json.loads(TABLE.read_bytes())["products"].items()
    }
