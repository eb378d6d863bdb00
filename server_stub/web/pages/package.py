"""A package's page: why it matters, who needs it and by when, who has which version, and what to run."""

from collections.abc import Sequence
from itertools import islice
from typing import Literal

from fastapi import Request, Response
from sqlalchemy import func, select

from protocol import UpdateType
from server_stub.findings.needs import feed_notes
from server_stub.fleet.findings import flaws_of
from server_stub.fleet.installed import LACKS_INVENTORY
from server_stub.fleet.machines import ACTIVE, machine_rows, plain_hosts, with_any_tag
from server_stub.fleet.overview import count_states
from server_stub.fleet.packages import Package
from server_stub.fleet.patch_first import PatchFirst
from server_stub.fleet.status import machine_status
from server_stub.store.columns import AnyRow
from server_stub.store.tables import findings, machines
from server_stub.web.dependencies import ThisReceiver
from server_stub.web.pages.guard import page_router
from server_stub.web.pages.links import chosen_tags, tag_filters
from server_stub.web.pages.patching import PATCHED_BY_ANSIBLE, patch_day
from server_stub.web.pages.rendering import PageNumber, page_of, render
from server_stub.web.pages.sections import in_steps

_SIZE = 50
_MOST_FLAWS = 10
_MOST_COMMANDS = 5
_MOST_VERSIONS = 60

router = page_router("read")


@router.get("/packages")
@router.get("/packages/{name:path}")
def package_page(
    request: Request,
    receiver: ThisReceiver,
    name: str,
    type: Literal["", UpdateType] = "",
    page: PageNumber = 0,
) -> Response:
    now, which = receiver.clock(), ACTIVE & with_any_tag(chosen_tags(request))
    with receiver.database.read() as connection:
        package = Package(connection, now, name, which, *[findings.c.type == type] * bool(type))
        needing, status = package.needing(), machine_status(connection, now)
        part = page_of(len(needing), page, _SIZE)
        ids = [row.machine_id for row in needing[part]]
        facts = {row.id: row for row in connection.execute(machine_rows(status, machines.c.id.in_(ids)))}
        rows = package.findings_on(ids)
        patch_first = PatchFirst(connection, package.own, ~package.is_accepted)
        hostnames = select(*machines.c["id", "hostname"]).where(which).order_by(machines.c.hostname_key)
        versions = package.versions(_MOST_VERSIONS + 1)
        shown = {
            "rows": [(facts[id], step) for id in ids for step in in_steps(rows[id])],
            "leaders": [(one, *patch_first.explain(one)) for one in list(islice(patch_first.leaders(), 5))],
            "worst": connection.execute(flaws_of(package.fix_ids()).limit(2 * _MOST_FLAWS)).all(),
            "ignoring": 0 if needing else package.ignoring(),
            "commands": package.commands(_MOST_COMMANDS),
            "hostnames": dict(connection.execute(hostnames).all()),
            "counts": count_states(connection, status, which),
            "unseen": connection.scalar(select(func.count()).where(which, LACKS_INVENTORY)),
            "feeds": feed_notes(connection, now),
            "ansible": _ansible(request, package, needing, type),
        }
    return render(
        request,
        "package.html",
        name=package.name,
        sources=package.sources,
        type=type,
        needing=needing,
        part=part,
        hosts=plain_hosts(row.hostname for row in needing if row.listed or not row.accepted),
        versions=versions[:_MOST_VERSIONS],
        more_versions=len(versions) > _MOST_VERSIONS,
        most_flaws=_MOST_FLAWS,
        **shown,
    )


def _ansible(request: Request, package: Package, needing: Sequence[AnyRow], type: str) -> str | None:
    """Where it is a security fix on some machines, for just those. A project's package may share its name."""
    checkers = {name: listed for name, listed in package.checkers().items() if name in PATCHED_BY_ANSIBLE}
    filters = [("package", source) for source in package.sources]
    filters += [*(("checker", name) for name in sorted(checkers)), *tag_filters(request)]
    if any(checkers.values()) and not type:
        return patch_day("findings", [*filters, ("accepted", "false")], package.sources)
    if not checkers or any(row.accepted for row in needing):  # which the other query cannot leave out
        return None
    return patch_day("pending_updates", [*filters, *[("type", type)] * bool(type)], package.sources)
