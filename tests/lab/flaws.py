"""Reports with inventories and source packages, and the queries that read them."""

from urllib.parse import urlencode

from protocol.inventory import Package, as_lines
from server_stub.findings.job import catch_up
from tests.lab import feeds
from tests.lab.fleet import checker, update

DEBIAN = {"id": "debian", "version_id": "12", "version_codename": "bookworm"}
JAMMY = {"id": "ubuntu", "version_id": "22.04", "version_codename": "jammy"}
ROCKY = {"id": "rocky", "version_id": "9.3"}
ALPINE = {"id": "alpine", "version_id": "3.22.1"}


def inventory(ecosystem, *packages, **fields):
    """Each package is the fields of its line."""
    return {"ecosystem": ecosystem, "packages": as_lines(Package(*one) for one in packages), **fields}


def deb(name, current, new, source_package=None, **fields):
    return update(name, current, new, **{"ecosystem": "deb", "source_package": source_package, **fields})


def apt(*updates, installed=(), **fields):
    """Its inventory has the updates' packages too."""
    own = (
        (
            one["name"],
            one["current_version"],
            one.get("source_package") or "",
            one.get("current_source_version", ""),
        )
        for one in updates
        if one["name"] not in [package[0] for package in installed]
    )
    return checker(*updates, inventory=[inventory("deb", *own, *installed, ("base-files", "12"))], **fields)


def load(fleet, **contents):
    """Imports feeds as the command does. `debian` and `npm` are lists of records."""
    for name, content in contents.items():
        packed = feeds.osv_zip(*content) if isinstance(content, list) else content
        feeds.load(fleet.database, name.replace("_", "-"), packed, fleet.now)
    catch_up(fleet.database, lambda: fleet.now)


def run(fleet, key, **parameters):
    return fleet.get(f"/api/v1/queries/{key}/run?{urlencode(parameters, doseq=True)}")


def rows(fleet, key, fields, **parameters):
    """Tuples of these fields, or the one field's values."""
    names = fields.split()
    found = [tuple(row[name] for name in names) for row in run(fleet, key, **parameters)["items"]]
    return [row[0] for row in found] if len(names) == 1 else found
