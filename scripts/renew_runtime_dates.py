"""Write the runtimes checker's table of dates anew, from endoflife.date or the mirror in the argument."""

import json
import sys
from datetime import date, timedelta
from pathlib import Path

from checkers import CheckError, Deadline
from checkers.runtimes.dates import TABLE
from checkers.runtimes.products import PRODUCTS
from checkers.toolkit.http import Http

API = "https://endoflife.date/api/v1"
NOTICE = (
    "From endoflife.date, under the licence in dates.LICENSE. Each as_of says how old a product's dates are."
)


def dates_of(http: Http, url: str) -> dict[str, object]:
    """`eolFrom` ends the free security fixes of these products. A release without one is left out."""
    response = http.request("GET", url)
    if response.status != 200:
        raise CheckError(f"{url} answered HTTP {response.status}. Check the address, or try again later.")
    answer = response.json()
    try:
        releases = [release for release in answer["result"]["releases"] if release["eolFrom"]]
        ends = {release["name"]: str(date.fromisoformat(release["eolFrom"])) for release in releases}
        if ends:
            return {"as_of": str(date.fromisoformat(answer["generated_at"][:10])), "ends": ends}
    except (LookupError, TypeError, ValueError):
        pass
    raise CheckError(f"{url} answered without dates. See whether its format has changed.")


def renew(api: str, table: Path) -> None:
    """Writes nothing unless every product is answered. Raises CheckError."""
    http = Http(Deadline(timedelta(minutes=5)))
    products = {each.id: dates_of(http, f"{api.rstrip('/')}/products/{each.id}") for each in PRODUCTS}
    table.write_text(json.dumps({"notice": NOTICE, "products": products}, indent=2) + "\n")


if __name__ == "__main__":
    try:
        renew(sys.argv[1] if sys.argv[1:] else API, TABLE)
    except CheckError as error:
        sys.exit(str(error))
