"""A release is what a feed describes as a whole: `Debian:12`, `Ubuntu:jammy`, `npm`, `wordpress-plugin`."""

import re

from protocol.report import System

WORDPRESS = ("wordpress-core", "wordpress-plugin", "wordpress-theme")
SERIES = "[a-z]{3,20}"


def release_of(ecosystem: str, system: System | None) -> str | None:
    """None where no feed describes it. A derivative has builds of its own, and testing no number."""
    if ecosystem == "npm" or ecosystem in WORDPRESS:
        return ecosystem
    if system is None:
        return None
    number, codename = system.version_id or "", system.version_codename or ""
    match ecosystem, system.id:
        case "deb", "debian" if re.fullmatch("[0-9]{1,3}", number):
            return f"Debian:{number}"
        case "deb", "ubuntu" if re.fullmatch(SERIES, codename):
            return f"Ubuntu:{codename}"
        case "apk", "alpine" if branch := re.fullmatch(r"([0-9]+\.[0-9]+)(\.[0-9]+)?", number):
            return f"Alpine:v{branch[1]}"
    return None


def feed_of(release: str) -> str:
    if release in WORDPRESS:
        return "wordfence"
    family, _, series = release.lower().partition(":")
    return f"ubuntu-{series}" if family == "ubuntu" else family
