"""Whose settings speak for a project, and what a login needs on its way."""

import base64
import os
import pwd
import re
from collections.abc import Iterable
from functools import cache
from pathlib import Path
from urllib.parse import unquote, urlsplit

from checkers.toolkit.files import unnamed_file

_LOOPBACK = re.compile(r"localhost|::1|127(\.\d+){3}")
_ADDRESS = re.compile(r"https?://([\w!$%&'()*+,.:;=@^~-]*@)?([\w.-]+|\[[\da-f:.]+\])(:\d{1,5})?(/\S*)?", re.I)


def own_home() -> Path:
    return Path(os.path.expanduser("~")).absolute()


def home_of(uid: int) -> Path | None:
    try:
        return Path(pwd.getpwuid(uid).pw_dir)
    except KeyError:
        return None


def is_stranger(uid: int) -> bool:
    """Whether the agent reads this user's project with more rights than the user has."""
    return os.geteuid() == 0 and uid != 0


def is_address(url: object) -> bool:
    try:
        return isinstance(url, str) and bool(_ADDRESS.fullmatch(url)) and urlsplit(url).port != 0
    except ValueError:
        return False


def is_in_the_clear(url: str) -> bool:
    parts = urlsplit(url)
    return parts.scheme == "http" and not _LOOPBACK.fullmatch(parts.hostname or "")


def may_carry_own_login(url: str, own_addresses: Iterable[str]) -> bool:
    """A stranger's `http://` must not expose a login that the agent's user gave for HTTPS."""
    return not is_in_the_clear(url) or any(site_of(own) == site_of(url) for own in own_addresses)


def site_of(url: str) -> tuple[str, str]:
    """The scheme, and the host with any port."""
    parts = urlsplit(url)
    return parts.scheme, parts.netloc.rpartition("@")[2].lower()


def basic(pair: bytes) -> str:
    return f"Basic {base64.b64encode(pair).decode()}"


def split_login(url: str) -> tuple[str, str | None]:
    """The address without its login, and the header for that."""
    parts = urlsplit(url)
    pair = unquote(f"{parts.username}:{parts.password or ''}").encode(errors="replace")
    return parts._replace(netloc=parts.netloc.rpartition("@")[2]).geturl(), basic(
        pair
    ) if parts.username else None


@cache
def in_memory(text: str) -> str:
    """A path to a copy, since OpenSSL would wait on a FIFO, and would open any key that root can."""
    descriptor = unnamed_file(text.replace("\\n", "\n").encode("ascii", "replace"))
    return f"/proc/self/fd/{descriptor}"
