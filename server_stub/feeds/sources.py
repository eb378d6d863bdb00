"""The feeds that there are, and the address and key with which each is fetched."""

import os
import re
from datetime import timedelta

from server_stub.ecosystems import ecosystems
from server_stub.ecosystems.base import MB, Credit, Ecosystem, Source
from server_stub.problems import Problem

SCORES = ("kev", "epss")
"""The feeds that say how dangerous a flaw is, and nothing of packages."""

_ECOSYSTEMS = {one.feed: one for one in ecosystems().values()}
SOURCES = {
    "kev": Source(
        "https://www.cisa.gov/sites/default/files/feeds/known_exploited_vulnerabilities.json",
        Credit(
            "CISA's Known Exploited Vulnerabilities (CC0)",
            "https://www.cisa.gov/known-exploited-vulnerabilities-catalog",
        ),
        50 * MB,
        timedelta(hours=2),
        "kev",
    ),
    "epss": Source(
        "https://epss.empiricalsecurity.com/epss_scores-current.csv.gz",
        Credit("EPSS scores from FIRST", "https://www.first.org/epss"),
        100 * MB,
        layout="epss",
    ),
    **{name: one.source for name, one in _ECOSYSTEMS.items()},
}


def _family(name: str) -> str:
    return re.sub("-[a-z]{3,20}$", "-SERIES", name)


def described_by(name: str) -> Ecosystem | None:
    return _ECOSYSTEMS.get(_family(name))


def source_of(name: str) -> Source:
    if not name.islower() or not (source := SOURCES.get(_family(name))):
        raise Problem(
            f"no feed is named {name!r}; the names are {', '.join(SOURCES)}; a SERIES is like noble"
        )
    return source._replace(address=source.address.replace("SERIES", name.partition("-")[2]))


def variable_of(name: str) -> str:
    return f"UPDATE_RECEIVER_FEED_{name.upper().replace('-', '_')}"


def address_of(name: str) -> str:
    """Raises where the settings allow no request."""
    source, variable = source_of(name), variable_of(name)
    if address := os.environ.get(variable, "").strip():
        if not re.fullmatch(r"https?://[^\s/?#]+\S*", address, re.I):
            raise Problem(
                f"{variable} must be an http:// or https:// address; for a file, use `feeds import`"
            )
        return address
    if source.key_variable and not key_of(name):
        raise Problem(f"the {name} feed needs the key of a free account in {source.key_variable}")
    return source.address


def key_of(name: str) -> str:
    variable = source_of(name).key_variable
    key = os.environ.get(variable, "").strip() if variable else ""
    if not re.fullmatch("[!-~]*", key):
        raise Problem(f"{variable} has a space or a character that no key has; copy it again")
    return key
