"""Making text from hosts and users safe to show and to send."""

import re
from collections.abc import Iterable

# Control characters, lone surrogates, and what breaks or reorders a line.
_UNPRINTABLE = "[\x00-\x1f\x7f-\x9f\u061c\u200e\u200f\u2028-\u202e\u2066-\u2069\ud800-\udfff]"
# A name without a password can be a token, but not for SSH, where a hint needs it.
_URL_LOGIN = r"(?<=://)(?:(?<!ssh://)|(?=[^/\s@]*:))[^/\s]*@"
_URL_SECRET = (
    r"""(?i)([?&;][\w.-]{0,40}(?:token|key|secret|pass|auth|sig|credential)[\w.-]{0,40}=)[^&\s'"]+"""
)


def printable(text: str) -> str:
    """One line in which every character that a terminal would act on is spelled out, as in `\\x1b`."""
    return text if text.isprintable() else re.sub(_UNPRINTABLE, lambda match: ascii(match[0])[1:-1], text)


def printable_lines(text: str) -> str:
    """As `printable`, for text whose line breaks are meant."""
    return "\n".join(printable(line) for line in re.split(r"\r?\n", text))


def shorten(text: str, limit: int) -> str:
    """At most `limit` characters, with a visible mark where some were cut."""
    return text if len(text) <= limit else text[: limit - 1] + "…"


def redact(text: str) -> str:
    """The text without the logins and secret-looking parameters of any URL in it."""
    if "://" not in text and "=" not in text:
        return text
    return re.sub(_URL_SECRET, r"\1***", re.sub(_URL_LOGIN, "***@", text))


def plural(count: int, noun: str) -> str:
    return f"{count} {noun}{'' if count == 1 else 's'}"


def some_of(names: Iterable[str], limit: int = 10) -> str:
    """`a, b, c and 4 more`."""
    listed = list(names)
    more = f" and {len(listed) - limit} more" if len(listed) > limit else ""
    return ", ".join(listed[:limit]) + more
