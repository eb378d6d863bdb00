"""The feeds that there are: where each comes from, how large it may be, and whom to credit."""

import os
import re
from datetime import timedelta
from typing import NamedTuple

from server_stub.feeds.releases import SERIES
from server_stub.problems import Problem

MB = 1_000_000
KEY_VARIABLE = "UPDATE_RECEIVER_WORDFENCE_KEY"
_OSV = "https://storage.googleapis.com/osv-vulnerabilities"


class Credit(NamedTuple):
    text: str
    url: str


class Source(NamedTuple):
    address: str
    every: timedelta
    limit: int
    """In bytes, both of the file and of what it unpacks to."""
    credit: Credit


_SOURCES = {
    "kev": Source(
        "https://www.cisa.gov/sites/default/files/feeds/known_exploited_vulnerabilities.json",
        timedelta(hours=2),
        50 * MB,
        Credit(
            "CISA's Known Exploited Vulnerabilities (CC0)",
            "https://www.cisa.gov/known-exploited-vulnerabilities-catalog",
        ),
    ),
    "epss": Source(
        "https://epss.empiricalsecurity.com/epss_scores-current.csv.gz",
        timedelta(hours=6),
        100 * MB,
        Credit("EPSS scores from FIRST", "https://www.first.org/epss"),
    ),
    "debian": Source(
        f"{_OSV}/Debian/all.zip",
        timedelta(hours=6),
        4000 * MB,
        Credit("Debian's security tracker, through OSV", "https://security-tracker.debian.org/"),
    ),
    "alpine": Source(
        f"{_OSV}/Alpine/all.zip",
        timedelta(hours=6),
        1000 * MB,
        Credit("Alpine's SecDB, through OSV (CC BY-SA 4.0)", "https://secdb.alpinelinux.org/"),
    ),
    "ubuntu-SERIES": Source(
        "https://security-metadata.canonical.com/oval/com.ubuntu.SERIES.pkg.json.xz",
        timedelta(hours=6),
        1000 * MB,
        Credit("Canonical's Ubuntu security data", "https://ubuntu.com/security/cves"),
    ),
    "npm": Source(
        f"{_OSV}/npm/",
        timedelta(days=1),
        2000 * MB,
        Credit("GitHub Advisory Database, through OSV (CC BY 4.0)", "https://github.com/advisories"),
    ),
    "wordfence": Source(
        "https://www.wordfence.com/api/intelligence/v3/vulnerabilities/production",
        timedelta(hours=12),
        1000 * MB,
        Credit(
            "Wordfence Intelligence, copyright Defiant Inc.",
            "https://www.wordfence.com/wordfence-intelligence-terms-and-conditions/",
        ),
    ),
}

CREDITS = {name.removesuffix("-SERIES"): source.credit for name, source in _SOURCES.items()}
"""What the feeds' terms ask to be shown. All of Ubuntu's series are under `ubuntu`."""


def source_of(name: str) -> Source:
    if series := re.fullmatch(f"ubuntu-({SERIES})", name):
        source = _SOURCES["ubuntu-SERIES"]
        return source._replace(address=source.address.replace("SERIES", series[1]))
    if name not in _SOURCES or not name.islower():
        raise Problem(f"no feed is named {name!r}; the names are {', '.join(_SOURCES)}, as in ubuntu-noble")
    return _SOURCES[name]


def variable_of(name: str) -> str:
    return f"UPDATE_RECEIVER_FEED_{name.upper().replace('-', '_')}"


def address_of(name: str) -> str:
    """Raises where the settings allow no request."""
    usual, variable = source_of(name).address, variable_of(name)
    if address := os.environ.get(variable, "").strip():
        if not re.fullmatch(r"https?://[^\s/?#]+\S*", address, re.I):
            raise Problem(
                f"{variable} must be an http:// or https:// address; for a file, use `feeds import`"
            )
        return address
    if name == "wordfence" and not wordfence_key():
        raise Problem(f"the wordfence feed needs the key of a free Wordfence account in {KEY_VARIABLE}")
    return usual


def wordfence_key() -> str:
    key = os.environ.get(KEY_VARIABLE, "").strip()
    if not re.fullmatch("[!-~]*", key):
        raise Problem(f"{KEY_VARIABLE} has a space or a character that no key has; copy it again")
    return key
