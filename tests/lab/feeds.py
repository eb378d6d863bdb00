"""Small feeds in the real layouts. Each builder gives the bytes of a file; `load` imports them.

    load(database, "kev", kev("CVE-2023-44487"))
    load(database, "debian", osv_zip(debian("CVE-2023-44487", "nghttp2", "1.52.0-1+deb12u1")))

They carry no date unless they are given one, so they are as new as their import under any clock.
"""

import gzip
import io
import json
import lzma
import tempfile
import uuid
import zipfile
import zlib
from pathlib import Path

from server_stub.clock import system_clock
from server_stub.ecosystems import feed_of
from server_stub.feeds import lookup
from server_stub.feeds.entries import NEVER
from server_stub.feeds.importing import import_feed
from server_stub.feeds.sources import variable_of
from tests.lab.web import Reply, WebServer

VECTORS = {
    "critical": "CVSS:3.1/AV:N/AC:L/PR:N/UI:N/S:U/C:H/I:H/A:H",
    "high": "CVSS:3.1/AV:N/AC:L/PR:N/UI:N/S:U/C:N/I:N/A:H",
    "medium": "CVSS:3.1/AV:N/AC:L/PR:N/UI:N/S:U/C:N/I:L/A:N",
    "low": "CVSS:3.1/AV:L/AC:L/PR:L/UI:N/S:U/C:L/I:N/A:N",
}
NOTICE = "Copyright 2012-2026 Example Inc."


def load(database, name, content, now=None, **options):
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / name
        path.write_bytes(content)
        return import_feed(database, name, path, now or system_clock(), **options)


def affected_in(connection, release, packages):
    ranges = (one for one in lookup.ranges_in(connection, release, packages) if NEVER not in one.marks)
    return lookup.described(connection, feed_of(release), ranges)


def kev(*cves, date=None, added="2023-10-10"):
    listed = [{"cveID": cve, "vulnerabilityName": f"Exploited {cve}", "dateAdded": added} for cve in cves]
    return json.dumps({"dateReleased": date, "count": len(listed), "vulnerabilities": listed}).encode()


def epss(scores, date=""):
    """`scores` maps CVEs to numbers."""
    rows = "".join(f"{cve},{score:.5f},0.50000\n" for cve, score in scores.items())
    return gzip.compress(
        f"#model_version:v1,score_date:{date}\ncve,epss,percentile\n{rows}".encode(), mtime=0
    )


def affected(release, package, fixed=None, *, introduced="0", events=None, urgency="not yet assigned"):
    events = events or [{"introduced": introduced}, *([{"fixed": fixed}] if fixed else [])]
    return {
        "package": {"name": package, "ecosystem": release},
        "ranges": [{"type": "SEMVER" if release == "npm" else "ECOSYSTEM", "events": events}],
        "ecosystem_specific": {"urgency": urgency},
    }


def debian(
    cve, package, fixed=None, *, release="Debian:12", severity="high", urgency="not yet assigned", **more
):
    """An OSV record. `more` adds or replaces its keys, such as `details`, `withdrawn` or `affected`."""
    return {
        "id": f"{release.partition(':')[0].upper()}-{cve}",
        "upstream": [cve],
        "details": f"A flaw in {package}",
        "severity": [{"type": "CVSS_V3", "score": VECTORS[severity]}] if severity else [],
        "affected": [affected(release, package, fixed, urgency=urgency)],
        **more,
    }


def alpine(cve, package, fixed, *, release="Alpine:v3.22", **more):
    return debian(cve, package, fixed, release=release, **more)


def npm(ghsa, package, fixed=None, *, cves=(), introduced="0", severity="high", **more):
    """An OSV record. As JSON, it is what is fetched singly."""
    return {
        "id": ghsa,
        "aliases": list(cves),
        "summary": f"A flaw in {package}",
        "database_specific": {"severity": {"medium": "moderate"}.get(severity, severity).upper()},
        "affected": [affected("npm", package, fixed, introduced=introduced)],
        **more,
    }


def osv_zip(*records):
    """Records with the same id become one, with all their packages."""
    merged = {}
    for record in records:
        before = merged.get(record["id"], {}).get("affected", [])
        merged[record["id"]] = {**record, "affected": before + record["affected"]}
    return zip_of({f"{id}.json": json.dumps(record) for id, record in merged.items()})


def zip_of(texts):
    file = io.BytesIO()
    with zipfile.ZipFile(file, "w") as archive:
        for name, text in texts.items():
            archive.writestr(zipfile.ZipInfo(name), text, zipfile.ZIP_DEFLATED)
    return file.getvalue()


def ubuntu_fix(cve, package, fixed=None, *, pocket="security", severity="high", status=None, title="A flaw"):
    """For `ubuntu`. With `pocket=None`, the fixed version is missing from the package's versions."""
    return cve, package, fixed, pocket, severity, status or ("fixed" if fixed else "vulnerable"), title


def ubuntu(series, *fixes, **more):
    packages, cves = {}, {}
    for cve, package, fixed, pocket, severity, status, title in fixes:
        facts = packages.setdefault(package, {"source_versions": {}, "cves": {}})
        facts["cves"][cve] = {"source_fixed_version": fixed, "status": status}
        if fixed and pocket:
            facts["source_versions"][fixed] = {"binary_packages": {package: fixed}, "pocket": pocket}
        cves[cve] = {"description": title, "cvss_severity": severity, "ubuntu_priority": "medium"}
    head = {"format": "1", "published_at": None, "release": series}
    feed = {**head, "packages": packages, "security_issues": {"cves": cves, "usns": {}}, **more}
    return lzma.compress(json.dumps(feed).encode(), preset=0)


def wordfence_range(start="*", end="*", *, start_included=True, end_included=True):
    return {
        "from_version": start,
        "from_inclusive": start_included,
        "to_version": end,
        "to_inclusive": end_included,
    }


def wordfence_record(
    slug, fixed=None, *, cve=None, type="plugin", severity="critical", ranges=None, patched=None, **more
):
    """Without `ranges`, every version below `fixed` has the flaw."""
    ranges = ranges or [wordfence_range(end=fixed or "*", end_included=not fixed)]
    patched = patched or ([fixed] if fixed else [])
    id = str(uuid.uuid5(uuid.NAMESPACE_URL, f"{slug} {fixed} {cve} {ranges}"))
    software = {
        "type": type,
        "name": slug.title(),
        "slug": slug,
        "affected_versions": {f"{each['from_version']} - {each['to_version']}": each for each in ranges},
        "patched": bool(patched),
        "patched_versions": patched,
    }
    holder = {"notice": NOTICE, "license": "Show this notice.", "license_url": "https://example.org/terms"}
    return {
        "id": id,
        "title": f"A flaw in {slug}",
        "software": [software],
        "informational": False,
        "references": [f"https://www.wordfence.com/threat-intel/vulnerabilities/id/{id}?source=api-prod"],
        "cve": cve,
        "cvss": {"vector": VECTORS[severity], "rating": severity.title()} if severity else None,
        "copyrights": {"message": "This record is subject to copyright", "defiant": holder},
        **more,
    }


def wordfence(*records):
    return json.dumps({record["id"]: record for record in records}).encode()


class Mirror(WebServer):
    """Serves `files`, each under its feed's name or as `npm/ID.json`: bytes with an ETag, or a Reply.

    With `variables` in its environment, a receiver asks nobody else.
    """

    def __init__(self, **files):
        super().__init__(self._answer)
        self.files = files
        series = (f"ubuntu-{name}" for name in ("focal", "jammy", "noble"))
        names = (
            "kev",
            "epss",
            "debian",
            "alpine",
            "npm",
            "wordfence",
            "rocky",
            "almalinux",
            "redhat",
            "packagist",
            "pypi",
            *series,
        )
        self.variables = {variable_of(name): f"{self.url}/{name}" for name in names}

    def _answer(self, request):
        content = self.files.get(request.path[1:], Reply(404))
        if not isinstance(content, bytes):
            return content
        etag = f'"{zlib.crc32(content)}"'
        return Reply(304) if request.headers["If-None-Match"] == etag else Reply(200, content, {"ETag": etag})

    def asked(self):
        return [request.path[1:] for request in self.requests]
