"""The fleet page."""

from collections.abc import Sequence
from itertools import islice
from typing import Any, Literal

from fastapi import Request, Response
from sqlalchemy import ColumnElement, Connection, exists, func, select, true

from server_stub.feeds.entries import flaw_id
from server_stub.findings.needs import feed_notes
from server_stub.fleet.exceptions import accepted
from server_stub.fleet.findings import on_machines
from server_stub.fleet.machines import ACTIVE, machine_rows, with_any_tag
from server_stub.fleet.overview import beside_status, count_states, in_state, tags_in_use
from server_stub.fleet.patch_first import PatchFirst
from server_stub.fleet.search import flaws_like, hosts_like, packages_like
from server_stub.fleet.status import machine_status, trouble_rank
from server_stub.fleet.trend import RecentDays
from server_stub.store.rows import sort_terms
from server_stub.store.tables import findings, machines
from server_stub.web.dependencies import ThisReceiver
from server_stub.web.pages.guard import page_router
from server_stub.web.pages.links import chosen_tags, tag_filters, to, to_package
from server_stub.web.pages.patching import patch_day
from server_stub.web.pages.rendering import PageNumber, go_to, page_of, render

_SIZE = 50
_MOST_TAGS = 24
_LEADERS = 5
_MOST_FOUND = 12
_TO_PATCH = {
    "exploited": ("findings", {"exploited": "true", "accepted": "false"}),
    "overdue": ("overdue", {}),
    "security": ("machine_status", {"status": "security"}),
}

_State = Literal[
    "",
    "exploited",
    "overdue",
    "security",
    "stale",
    "check_failed",
    "updater_broken",
    "cloned",
    "updates",
    "ok",
]

router = page_router("read")


@router.get("/")
def fleet_page(
    request: Request,
    receiver: ThisReceiver,
    status: _State = "",
    q: str = "",
    sort: str = "",
    page: PageNumber = 0,
) -> Response:
    chosen, text, now = chosen_tags(request), q.strip(), receiver.clock()
    tagged = [with_any_tag(chosen)] if chosen else []
    recent_days: RecentDays = request.app.state.recent_days
    with receiver.database.read() as connection:
        flaws, packages = _search(connection, text)
        answer = _only_answer(request, text, flaws, packages)
        if answer and not connection.scalar(select(exists().where(ACTIVE, hosts_like(text)))):
            return go_to(answer)
        if not (fleet_size := connection.scalar(select(func.count()).select_from(machines).where(ACTIVE))):
            return render(request, "welcome.html")
        current = machine_status(connection, now)
        trouble = [trouble_rank(current), trouble_rank(current, exploited=False)]
        sortable: dict[str, Sequence[ColumnElement[Any]]] = {
            "status": trouble,
            "hostname": [machines.c.hostname_key],
            **{name: [machines.c[name]] for name in ("total_updates", "last_report_at")},
        }
        [(field, descending)] = [order] = sort_terms([sort or "status"], sortable)
        matching = [*tagged, hosts_like(text) if text else true()]
        counts = count_states(connection, current, *matching)
        beside = {one.name: one for one in beside_status(connection, now)}
        for name, holds in beside.items():
            counts[name] = (
                connection.scalar(select(func.count()).select_from(machines).where(ACTIVE, holds, *matching))
                or 0
            )
        part = page_of(counts[status], page, _SIZE)
        listed = machine_rows(current).add_columns(*machines.c["os", "security_updates"], *beside.values())
        listed = listed.where(*matching, beside.get(status, in_state(current, status)) if status else true())
        terms = (term.desc() if descending else term for term in sortable[field])
        listed = listed.order_by(*terms, *trouble, machines.c.hostname_key).slice(part.start, part.stop)
        shown: dict[str, object] = {
            "machines": connection.execute(listed).all(),
            "tags": tags_in_use(connection, current, _MOST_TAGS, also=chosen),
            "feeds": feed_notes(connection, now),
        }
        if not text:  # a search shows its results in their place
            is_accepted = accepted(connection, now)
            patch_first = PatchFirst(connection, ~is_accepted, *map(on_machines, tagged))
            leaders = list(islice(patch_first.leaders(), _LEADERS))
            shown["leaders"] = [(one, *patch_first.explain(one)) for one in leaders]
            shown["accepting"] = connection.scalar(select(exists().select_from(findings).where(is_accepted)))
            shown["trend"] = recent_days.days(connection, now)
    asked: dict[str, Any] = {
        "status": status,
        "q": text,
        "order": order,
        "ansible": None if text else _ansible(request, status),
    }
    asked |= {"found_flaws": flaws, "found_packages": packages, "most_found": _MOST_FOUND}
    totals = {"part": part, "total": counts[status], "counts": counts, "fleet_size": fleet_size}
    return render(request, "fleet.html", **asked, **totals, **shown)


def _search(connection: Connection, text: str) -> tuple[list[str], list[str]]:
    if not text:
        return [], []
    return flaws_like(connection, text, _MOST_FOUND + 1), packages_like(connection, text, _MOST_FOUND + 1)


def _only_answer(request: Request, text: str, flaws: list[str], packages: list[str]) -> str | None:
    """The link to it, if the text is its whole name."""
    if flaws == [flaw_id(text)] and not packages:
        return to(request, f"flaws/{flaws[0]}")
    if [name.lower() for name in packages] == [text.lower()] and not flaws:
        return to_package(request, packages[0])
    return None


def _ansible(request: Request, state: str) -> str | None:
    """For the lists of machines that have something to patch."""
    query, filters = _TO_PATCH.get(state, ("", {}))
    return patch_day(query, [*filters.items(), *tag_filters(request)]) if query else None
