"""Which suites apt is set to use. Asking apt itself would take longer than the rest of the run."""

import re
from collections.abc import Iterator
from pathlib import Path

from checkers.toolkit.files import decode_anyhow

_NO = {"no", "false", "off", "0", "disable", "without"}


def enabled_suites(root: Path) -> set[str]:
    """Freexian's full archive uses Debian's own suite names, so its suites are given as `elts/NAME`."""
    folder = root / "etc/apt/sources.list.d"
    entries = [
        *(
            entry
            for file in [root / "etc/apt/sources.list", *folder.glob("*.list")]
            for entry in _lines(file)
        ),
        *(entry for file in folder.glob("*.sources") for entry in _stanzas(file)),
    ]
    return {
        f"elts/{suite}" if "extended-lts" in uri and "-" not in suite else suite for uri, suite in entries
    }


def _lines(file: Path) -> list[tuple[str, str]]:
    return re.findall(r"^[ \t]*deb[ \t]+(?:\[[^\]\n]*\][ \t]*)?(\S+)[ \t]+([^\s#]+)", _text(file), re.M)


def _stanzas(file: Path) -> Iterator[tuple[str, str]]:
    text = re.sub(r"^#.*\n?", "", _text(file), flags=re.M)
    for stanza in re.split(r"\n\n+", text):
        unfolded = re.sub(r"\n[ \t]", " ", stanza)
        fields = {key.lower(): value.strip() for key, value in re.findall(r"^([\w-]+):(.*)", unfolded, re.M)}
        if "deb" in fields.get("types", "").split() and fields.get("enabled", "yes").lower() not in _NO:
            yield from ((fields.get("uris", ""), suite) for suite in fields.get("suites", "").split())


def _text(file: Path) -> str:
    """Empty when unreadable: that can only withhold credit for longer support, never grant it."""
    try:
        return decode_anyhow(file.read_bytes())
    except OSError:
        return ""
