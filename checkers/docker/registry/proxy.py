"""The proxy that an engine pulls through, which is often set for the engine alone."""

from typing import NamedTuple

from requests.utils import should_bypass_proxies

from checkers import Deadline
from checkers.docker.inventory.connection import Connection, explained
from checkers.docker.inventory.engine import Engine


class Proxies(NamedTuple):
    http: str = ""
    https: str = ""
    exempt: str = ""

    def for_url(self, url: str) -> str | None:
        """None leaves it to the agent's environment."""
        proxy = self.https if url.startswith("https:") else self.http
        return (
            proxy
            if proxy and not should_bypass_proxies(url, f"localhost,127.0.0.0/8,{self.exempt}")
            else None
        )


def proxies_of(engine: Engine, deadline: Deadline) -> Proxies:
    """Raises CheckError."""
    with explained(engine.socket), Connection(engine.socket, deadline) as api:
        info = api.get("/info")
        return Proxies(*(str(info.get(key) or "") for key in ("HttpProxy", "HttpsProxy", "NoProxy")))
