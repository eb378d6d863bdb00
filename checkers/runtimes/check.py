"""One check: find the runtimes on the host and in its containers, and look up the end of each."""

from datetime import date, datetime, timedelta, timezone
from pathlib import Path

from checkers import Deadline, Result
from checkers.runtimes import dates
from checkers.runtimes.inventory.containers import in_containers
from checkers.runtimes.inventory.host import on_the_host
from checkers.runtimes.products import Found
from protocol.text import plural

_WARNING = timedelta(days=90)


def check(root: Path, deadline: Deadline) -> Result:
    result, table = Result(), dates.load()
    found = [*on_the_host(root, deadline.part(0.6), result), *in_containers(root, deadline.part(0.5), result)]
    today = datetime.now(timezone.utc).date()
    for runtime in found:
        _judge(runtime, table[runtime.product.id], today, result)
    if found:
        as_of = min(table[runtime.product.id].as_of for runtime in found)
        result.notes.append(f"{plural(len(found), 'runtime')} found, with dates as of {as_of}")
    else:
        result.headline = "no runtime found that is not the distribution's"
    return result


def _judge(runtime: Found, known: dates.Dates, today: date, result: Result) -> None:
    product, version, place = runtime
    if not (end := known.end_of(version)):
        result.not_checked.append(f"{product.name} {version} in {place} (no date is on record for it)")
    elif end - today <= _WARNING:
        longest = max(known.ends, key=lambda release: known.ends[release])
        result.add(
            product.name,
            version,
            longest if known.ends[longest] - today > _WARNING else "a newer release",
            type="distro",
            priority="high",
            source=place,
            phasing=f"support {'ended' if end < today else 'ends'} on {end}",
            url=f"https://endoflife.date/{product.id}",
        )
