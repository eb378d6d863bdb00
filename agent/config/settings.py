"""The agent's own keys of the config file. Each checker brings the model of its section."""

from datetime import date, timedelta
from fnmatch import fnmatchcase
from pathlib import Path
from typing import Annotated
from urllib.parse import urlsplit

from pydantic import AfterValidator, Field

from checkers.settings import Duration, Folders, Section
from protocol.report import MAX_TAGS, REPORT_PATH, Hostname, Tag


def report_url(address: str) -> str:
    """The URL to post to, from a receiver's address with or without the endpoint's path."""
    try:
        parts = urlsplit(address.strip())
        valid = parts.scheme in ("http", "https") and parts.hostname and parts.port != 0
    except ValueError:
        valid = False
    if not valid or not parts.geturl().isprintable() or " " in parts.geturl():
        raise ValueError("must be an address such as https://updates.example.com")
    if "@" in parts.netloc or parts.query or parts.fragment:
        raise ValueError("must hold no login, ? or #; the token goes into token_file or UPDATE_AGENT_TOKEN")
    return f"{parts.scheme}://{parts.netloc}{parts.path.rstrip('/').removesuffix(REPORT_PATH)}{REPORT_PATH}"


class Server(Section):
    """Where reports go. Without a `url`, the agent only prints."""

    url: Annotated[str, AfterValidator(report_url)] | None = Field(
        default=None,
        description="The receiver's address, with or without /api/v1/report. A path prefix is kept.",
        examples=["https://updates.example.com"],
    )
    token_file: Path | None = Field(
        default=None,
        description="The file that holds the token. By default the systemd credential named token, "
        "else the file named token beside the config file.",
        examples=["/etc/update-agent/token"],
    )
    ca_file: Path | None = Field(
        default=None,
        description="The CA certificates to trust for the receiver, in place of the system's.",
        examples=["/etc/ssl/our-ca.pem"],
    )
    retry_for: Duration = Field(
        default=timedelta(seconds=60),
        description="How long a run retries before it leaves the report in the outbox. 0s tries once.",
    )


class Ignore(Section):
    """Updates to leave out of the list. The summary counts them. Repeat the table for each rule."""

    checker: str | None = Field(
        default=None, description="The checker that the rule is for. By default all.", examples=["apt"]
    )
    name: str = Field(
        min_length=1, description="The update's name. Takes * and ?. Required.", examples=["postgresql-*"]
    )
    until: date | None = Field(
        default=None,
        description="The last day on which the rule holds. By default it holds for good.",
        examples=[date(2027, 1, 31)],
    )
    reason: str | None = Field(
        default=None, description="Why, for the summary.", examples=["migration planned"]
    )

    def holds_for(self, checker: str, today: date) -> bool:
        return self.checker in (None, checker) and (self.until is None or today <= self.until)

    def matches(self, name: str) -> bool:
        return fnmatchcase(name.lower(), self.name.lower())


LATER_KEYS = {"inventory", "search", "check_found"}
"""A checker may be older than these settings, and have such a name."""


class CoreSettings(Section):
    """The keys above the first heading."""

    hostname: Hostname | None = Field(
        default=None,
        description="The machine's name in reports. By default its fully qualified name.",
        examples=["web-01"],
    )
    tags: list[Tag] = Field(
        default=[], max_length=MAX_TAGS, description="Labels to filter the fleet by.", examples=[["prod"]]
    )
    checkers: Annotated[list[str], Field(min_length=1)] | None = Field(
        default=None,
        description="The checkers to run. By default all that apply. "
        "One named here that cannot run is an error.",
        examples=[["apt", "docker"]],
    )
    inventory: bool = Field(
        default=True,
        description="Whether reports list all that is installed, so that a receiver can tell who has a flaw.",
    )
    search: Folders | None = Field(
        default=None,
        description="The folders to search for projects. Takes * and ?. By default the usual web roots, "
        "/srv, /opt, the homes and the folders of running services. [] turns the search off.",
        examples=[["/srv", "/data/apps"]],
    )
    check_found: bool = Field(
        default=False,
        description="Also check found projects for updates, which names their packages to their registries.",
    )
    server: Server = Field(default_factory=Server)
    ignore: list[Ignore] = Field(default=[])
