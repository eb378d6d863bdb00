"""The machine's default name in reports."""

import socket

from agent.host.state import recall, remember


def stable_hostname() -> str:
    """The fully qualified name. It is looked up once, since a DNS outage must not make a second machine."""
    own = socket.gethostname() or "localhost"
    if "." in own:
        return own
    if not (name := recall("hostname").get(own)):
        name = _qualified(own)
        remember("hostname", {own: name})
    return name


def _qualified(own: str) -> str:
    try:
        canonical = socket.getaddrinfo(own, None, flags=socket.AI_CANONNAME)[0][3]
    except (OSError, UnicodeError):
        return own
    # Another first label is an alias such as localhost, which many machines share.
    return canonical if canonical.lower().startswith(f"{own.lower()}.") else own
