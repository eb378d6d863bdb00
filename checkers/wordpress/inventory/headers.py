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
    "SiteWide": "Site Wide Only",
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
_LINE = re.compile(rb"\n(?:[ \t]*<\?(?i:php))?[ \t/*#@]*([A-Za-z][A-Za-z ]*):(.*)")


def read_headers(start: bytes, labels: Mapping[str, str]) -> dict[str, str]:
    lines = _LINE.findall(b"\n" + start.replace(b"\r", b"\n"))
    first = {label.lower(): rest for label, rest in reversed(lines)}
    return {key: _value(first.get(label.lower().encode(), b"")) for key, label in labels.items()}


def _value(rest: bytes) -> str:
    if rest == b"0":  # PHP takes "0" for nothing
        return ""
    value, *comment_end = re.split(rb"\*/|\?>", rest, maxsplit=1)
    return (value.rstrip() if comment_end else value).strip(b" \t\0\x0b").decode(errors="replace")
