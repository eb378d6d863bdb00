"""The comment at the top of a plugin or a stylesheet, read by WordPress's rules."""

import re
from collections.abc import Mapping

HEADER_BYTES = 8192
PLUGIN = {
    "Name": "Plugin Name",
    "PluginURI": "Plugin URI",
    "Version": "Version",
    "Description": "Description",
    "Author": "Author",
    "AuthorURI": "Author URI",
    "TextDomain": "Text Domain",
    "DomainPath": "Domain Path",
    "Network": "Network",
    "RequiresWP": "Requires at least",
    "RequiresPHP": "Requires PHP",
    "UpdateURI": "Update URI",
    "RequiresPlugins": "Requires Plugins",
}
THEME = {
    "Name": "Theme Name",
    "Version": "Version",
    "Author": "Author",
    "Author URI": "Author URI",
    "UpdateURI": "Update URI",
    "Template": "Template",
    "RequiresPHP": "Requires PHP",
}


def read_headers(start: bytes, labels: Mapping[str, str]) -> dict[str, str]:
    lines = start.replace(b"\r", b"\n")
    return {key: header(lines, label) for key, label in labels.items()}


def header(lines: bytes, label: str) -> str:
    found = re.search(rb"(?im)^(?:[ \t]*<\?php)?[ \t/*#@]*%b:(.*)$" % label.encode(), lines)
    if not found or found[1] == b"0":  # PHP takes "0" for nothing
        return ""
    value, *comment_end = re.split(rb"\*/|\?>", found[1], maxsplit=1)
    return (value.rstrip() if comment_end else value).strip(b" \t\0\x0b").decode(errors="replace")
