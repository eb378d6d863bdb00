"""A finding as an update: its two versions, and what else a person should know."""

from datetime import datetime, timezone

from checkers import Result
from checkers.docker.findings import Finding
from checkers.docker.release import Release
from protocol.report import MAX_VERSION, Update
from protocol.text import plural, printable, shorten

_PHASING = {
    "unconfirmed": "may differ only for another platform",
    "pulled": "pulled, not recreated",
    "built": "built, not recreated",
}


def add_update(result: Result, finding: Finding) -> Update:
    container = finding.container
    assert container.reference and container.reference.tag
    tag, image = container.reference.tag, container.image
    reasons = ["pinned by digest"] if container.pinned else []
    reasons += [_PHASING[finding.change]] if finding.change in _PHASING else []
    if finding.newer_tag:
        versions = [tag, finding.newer_tag]
        reasons.insert(0, "needs a change of tag")
        reasons += ["the present tag was rebuilt too"] if finding.change == "rebuilt" else []
    else:
        stated = [
            _fitted(release.version) if release.version else None for release in (finding.old, finding.new)
        ]
        digests = (*image.digests, image.id)[0], finding.digest
        # Where the two read the same, the digest is all that tells the builds apart.
        versions = [
            version if version and stated[0] != stated[1] else f"{version or _fitted(tag)}@{_short(digest)}"
            for version, digest in zip(stated, digests, strict=True)
        ]
    return result.add(
        container.name,
        *versions,
        type="image",
        priority="normal" if finding.change else "low",
        source=container.source,
        phasing="; ".join([*reasons, *_age(finding.new)]),
        url=finding.new.url,
    )


def _fitted(version: str) -> str:
    return shorten(printable(version), MAX_VERSION - 13)


def _short(digest: str) -> str:
    return digest.partition(":")[2][:12]


def _age(release: Release) -> list[str]:
    """In whole days, so that the reports of one day stay the same."""
    if not (release.labelled and release.built):
        return []
    days = (datetime.now(timezone.utc).date() - release.built).days
    return [f"{plural(days, 'day')} old"] if days > 0 else ["new today"] if days >= -1 else []
