"""A flaw's page: who has it, what it is, and what fixes it."""

from collections import defaultdict
from collections.abc import Sequence
from typing import Any, Literal, NamedTuple, get_args

from fastapi import Request, Response
from sqlalchemy import Connection, select

from server_stub.feeds import lookup
from server_stub.feeds.entries import CVE, FLAW_ID, SEVERITIES, flaw_id
from server_stub.feeds.evidence import Evidence
from server_stub.feeds.state import kept
from server_stub.findings.needs import feed_notes, releases
from server_stub.fleet.affected import REMEDY_FOR, State, Verdict
from server_stub.fleet.exceptions import accepted
from server_stub.fleet.findings import fixes_of, on_machines, open_with
from server_stub.fleet.machines import ACTIVE, plain_hosts, with_any_tag
from server_stub.fleet.verdicts import verdicts
from server_stub.problems import NotFound
from server_stub.store.columns import AnyRow
from server_stub.store.tables import findings, flaws
from server_stub.web.dependencies import ThisReceiver
from server_stub.web.pages.guard import page_router
from server_stub.web.pages.links import chosen_tags, tag_filters
from server_stub.web.pages.patching import PATCHED_BY_ANSIBLE, patch_day
from server_stub.web.pages.rendering import PageNumber, page_of, render

_SIZE = 50
_MOST_FLAWS = 20  # of an advisory
_MOST_FIXES = 12
_STATES: Sequence[State] = get_args(State)  # those that have it, then unknown and not_found

router = page_router("read")


class Group(NamedTuple):
    """The machines whose first verdict has one state. Each comes with all of its verdicts."""

    state: State
    total: int
    part: slice
    shown: list[tuple[AnyRow, list[Verdict]]]


@router.get("/flaws/{given}")
def flaw_page(
    request: Request, receiver: ThisReceiver, given: str, state: Literal["", State] = "", page: PageNumber = 0
) -> Response:
    """`page` is that of the group with this `state`."""
    if not (id := flaw_id(given)):
        raise NotFound("That is no flaw's id. One is like CVE-2023-44487, GHSA-jf85-cpcp-j695 or DSA-5523-1.")
    now, which = receiver.clock(), ACTIVE & with_any_tag(chosen_tags(request))
    by_state: dict[State, list[tuple[AnyRow, list[Verdict]]]] = defaultdict(list)
    with receiver.database.read() as connection:
        flaw = Evidence(connection, id, now)
        for machine, own in verdicts(connection, flaw, which, now):
            own.sort(key=lambda verdict: _STATES.index(verdict.state))
            by_state[own[0].state].append((machine, own))
        fixed = open_with(fixes_of(flaws.c.name.in_(flaw.names))), on_machines(which)
        is_accepted = accepted(connection, now)
        pairs = select(*findings.c["package", "checker"]).where(
            *fixed, ~is_accepted, findings.c.checker.in_(PATCHED_BY_ANSIBLE)
        )
        to_patch = connection.execute(pairs.distinct().limit(_MOST_FIXES + 1)).all()
        waiting = select(findings.c.machine_id).where(*fixed)
        if accepting := set(connection.scalars(waiting.where(is_accepted))):
            accepting -= set(connection.scalars(waiting.where(~is_accepted)))
        about, feeds = _about(connection, id, flaw), feed_notes(connection, now)
    groups = []
    for name in filter(by_state.__contains__, _STATES):
        members = sorted(by_state[name], key=lambda member: member[0].hostname_key)
        part = page_of(len(members), page * (name == state), _SIZE)
        groups.append(Group(name, len(members), part, members[part]))
    having = [machine for name in _STATES[:-2] for machine, _ in by_state[name]]
    filters = [("cve", one.id) for one in about["records"]]
    filters += sorted({("checker", one.checker) for one in to_patch})
    filters += [*tag_filters(request), ("accepted", "false")]
    packages = {one.package for one in to_patch}
    return render(
        request,
        "flaw.html",
        id=id,
        counts=(len(having), len(by_state["unknown"]), len(by_state["not_found"])),
        groups=groups,
        opened=state,
        hosts=plain_hosts(machine.hostname for machine in having if machine.id not in accepting),
        accepting=accepting,
        ansible=patch_day("findings", filters, packages) if 0 < len(to_patch) <= _MOST_FIXES else None,
        remedies_for=REMEDY_FOR,
        unnamed=flaw.unnamed,
        feeds=feeds,
        **about,
    )


def _about(connection: Connection, id: str, flaw: Evidence) -> dict[str, Any]:
    """Several feeds may describe it. Those of the fleet's own releases speak first."""
    own = releases(connection)
    ranges = [one for one in flaw.ranges if one.release in own] or flaw.ranges
    names = [name for name in flaw.names if CVE.fullmatch(name)] or [id]
    told = [one.flaw for one in ranges] or [
        one for some in lookup.flaws_named(connection, names).values() for one in some
    ]
    told.sort(
        key=lambda one: (
            one.exploited,
            one.epss or 0,
            ("", *SEVERITIES).index(one.severity or ""),
            bool(one.title),
        )
    )
    records = {one.id: one for one in told}  # of each, the gravest account
    fixes = {(one.package, one.release, one.fixed or "", one.needs_pro) for one in ranges}
    return {
        "records": sorted(records.values(), key=told.index, reverse=True)[:_MOST_FLAWS],
        "record_count": len(records),
        "credited": list({one.url: one for one in told if one.notice}.values())[:_MOST_FLAWS],
        "aliases": sorted(filter(FLAW_ID.fullmatch, flaw.names - {id, *records}))[:_MOST_FLAWS],
        "in_kev": lookup.exploited_since(connection, set(records)),
        "has_kev": any(feed.current_at for feed in kept(connection) if feed.name == "kev"),
        "fixes": sorted(fixes)[:_MOST_FIXES],
        "fix_count": len(fixes),
    }
