"""How urgent an advisory makes an update, for every registry alike."""

from protocol.report import Priority, UpdateType

_SEVERITIES = {"info": 0, "low": 1, "moderate": 2, "medium": 2, "high": 3, "critical": 4}
_MODERATE, _HIGH = _SEVERITIES["moderate"], _SEVERITIES["high"]
_PRIORITIES: tuple[Priority, ...] = ("low", "low", "normal", "high", "critical")  # by severity


def severity(word: object) -> int:
    """Higher is worse. An advisory that does not say counts as high."""
    return _SEVERITIES.get(str(word).lower(), _HIGH)


def grade(worst: int, cured: int = 0) -> tuple[UpdateType, Priority]:
    """From the worst severity that a package has, and the worst that its update cures.

    A flaw that stays is never critical, since that would keep a host red with nothing to install.
    """
    return "security" if cured >= _MODERATE else "regular", _PRIORITIES[max(cured, min(worst, _HIGH))]
