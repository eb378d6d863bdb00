"""The order of versions, as rpm has it."""

import re

Key = tuple[tuple[int, int, str], ...]
_TILDE, _END, _CARET, _LETTERS, _NUMBER = range(5)


def version_key(version: str) -> Key:
    """A sort key for one version or release: numbers count as numbers, and ~ comes before all."""
    parts = [
        (_NUMBER, int(part), "")
        if part.isdigit()
        else ({"~": _TILDE, "^": _CARET}.get(part, _LETTERS), 0, part)
        for part in re.findall(r"[0-9]+|[a-zA-Z]+|[~^]", version)
    ]
    return (*parts, (_END, 0, ""))


def evr_key(evr: str) -> tuple[Key, Key, Key]:
    """A sort key for `[epoch:]version[-release]`."""
    epoch, _, rest = evr.rpartition(":")
    version, _, release = rest.partition("-")
    return version_key(epoch or "0"), version_key(version), version_key(release)
