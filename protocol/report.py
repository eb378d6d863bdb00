"""The body of `POST /api/v1/report` and its answer."""

import re
from datetime import date, datetime, timezone
from typing import Annotated, Any, Literal, get_args

from pydantic import (
    AfterValidator,
    BaseModel,
    BeforeValidator,
    Field,
    ValidationError,
    ValidatorFunctionWrapHandler,
    WrapValidator,
    model_validator,
)

REPORT_PATH = "/api/v1/report"
MAX_BODY_BYTES = 8 * 1024 * 1024

MAX_NAME = 255
MAX_CHECKER_NAME = 100
MAX_VERSION = 100
MAX_PHASING = 100
MAX_URL = 2000
MAX_REASON = 1000
MAX_RUN_ID = 64
MAX_ADVISORY = 100
MAX_TAG = 100
MAX_TAGS = 50
MAX_USED_BY = 10
MAX_INTEGER = 2**31 - 1

UpdateType = Literal["security", "regular", "plugin", "theme", "core", "image", "distro"]
Priority = Literal["critical", "high", "normal", "low"]
PRIORITIES: tuple[Priority, ...] = get_args(Priority)  # the most urgent first
Exposure = Literal["listening", "running"]

_SLICE = 50
_BASIC_TIME = re.compile(r"(\d{4})(\d\d)(\d\d)T(\d\d)(\d\d)(\d\d)")


def _iso_8601(value: object) -> object:
    """Left alone, pydantic would take a number, or text that looks like one, as Unix time."""
    if isinstance(value, datetime):
        return value
    if isinstance(value, str):
        extended = _BASIC_TIME.sub(r"\1-\2-\3T\4:\5:\6", value, count=1)
        if re.match(r"\d{4}-\d\d-\d\d", extended):
            return extended
    raise ValueError("must be an ISO 8601 time, such as 2026-02-25T10:15:00Z")


def _in_utc(time: datetime) -> datetime:
    try:
        return time.astimezone(timezone.utc) if time.tzinfo else time.replace(tzinfo=timezone.utc)
    except OverflowError:
        raise ValueError("must lie between the years 1 and 9999") from None


def _not_blank(text: str) -> str:
    if text.isspace():
        raise ValueError("must not be blank")
    return text


def _unknown_if_blank(version: str) -> str:
    return version if version.strip() else "unknown"


def _none_if_invalid(value: object, validate: ValidatorFunctionWrapHandler) -> Any:
    try:
        return validate(value)
    except ValidationError:
        return None


# Marks a field that the contract lacks. Another agent may use the same name for something else,
# and its report is still valid, so a value of another shape is dropped like any unknown field.
_EXTENSION = WrapValidator(_none_if_invalid)


def _in_slices(items: object, validate: ValidatorFunctionWrapHandler) -> Any:
    """Stops at the first slice with a fault. Left alone, pydantic would build millions of errors."""
    if not isinstance(items, list) or len(items) <= _SLICE:
        return validate(items)
    valid = []
    for start in range(0, len(items), _SLICE):
        try:
            valid += validate(items[start : start + _SLICE])
        except ValidationError:
            break
    else:
        return valid
    # Models pass as they are, and give the faults their places in the whole list.
    return validate(valid + items[start : start + _SLICE])


Count = Annotated[int, Field(strict=True, ge=0, le=MAX_INTEGER)]
Tag = Annotated[str, Field(min_length=1, max_length=MAX_TAG)]
RunId = Annotated[str, Field(min_length=1, max_length=MAX_RUN_ID)]
AdvisoryId = Annotated[str, Field(min_length=1, max_length=MAX_ADVISORY)]
Name = Annotated[str, Field(max_length=MAX_NAME)]
Version = Annotated[str, Field(max_length=MAX_VERSION)]
Time = Annotated[datetime, BeforeValidator(_iso_8601), AfterValidator(_in_utc)]
Hostname = Annotated[str, Field(min_length=1, max_length=MAX_NAME), AfterValidator(_not_blank)]


class Update(BaseModel):
    """One thing that needs updating."""

    name: str = Field(min_length=1, max_length=MAX_NAME)
    current_version: str = Field(max_length=MAX_VERSION)
    new_version: Annotated[str, Field(max_length=MAX_VERSION), AfterValidator(_unknown_if_blank)]
    type: UpdateType
    priority: Priority
    source: str | None = Field(default=None, max_length=MAX_NAME)
    phasing: str | None = Field(default=None, max_length=MAX_PHASING)
    url: Annotated[Annotated[str, Field(max_length=MAX_URL)] | None, _EXTENSION] = None
    ecosystem: Annotated[Version | None, _EXTENSION] = None
    """That of `Inventory`, where its feed describes both versions: not for a vendor's build, and of a
    kernel's packages only for the image that would replace the running one."""
    source_package: Annotated[Name | None, _EXTENSION] = None
    """What it is built from, or a plugin's slug. This and the next two are absent where they add nothing."""
    current_source_version: Annotated[Version | None, _EXTENSION] = None
    new_source_version: Annotated[Version | None, _EXTENSION] = None
    advisories: Annotated[Annotated[list[AdvisoryId], Field(fail_fast=True)] | None, _EXTENSION] = None
    """The ids of what it fixes, as far as the host's own tools know them: CVE-…, GHSA-…, RHSA-…."""
    exposure: Annotated[Exposure | None, _EXTENSION] = None
    """Whether a process that has it loaded faces the network, or just runs. Its absence proves nothing."""
    used_by: Annotated[Annotated[list[Name], Field(max_length=MAX_USED_BY)] | None, _EXTENSION] = None
    """A few of the services behind `exposure`, each as `nginx (:443)` or `cron`."""
    automatic: Annotated[Annotated[bool, Field(strict=True)] | None, _EXTENSION] = None
    """Whether the host's automatic updates will install it."""

    @property
    def is_security(self) -> bool:
        """Whether this update alone makes a report's `has_security` true."""
        return self.type == "security" or self.priority == "critical"

    @property
    def urgency(self) -> tuple[bool, int]:
        """A sort key that puts the most urgent first."""
        return not self.is_security, PRIORITIES.index(self.priority)


class IgnoredUpdate(Update):
    """One that a rule of the host took out of the list. It is still pending, and colours nothing."""

    reason: str | None = Field(default=None, max_length=MAX_REASON)
    until: date | None = None


class System(BaseModel):
    """The ids of os-release, and `uname -r`."""

    id: Version
    version_id: Version | None = None
    version_codename: Version | None = None
    id_like: Name | None = None
    kernel: Name | None = None


class Inventory(BaseModel):
    """All that is installed of one kind, in the places that have just the same."""

    ecosystem: Version
    """One of `protocol.inventory.Ecosystem`. Another is listed, and matched with no feed."""
    sources: list[Name] = Field(default=[], fail_fast=True)
    """Projects or sites, as in `Update.source`, or containers' names. None for the system itself."""
    system: System | None = None
    """A container's own. Otherwise it is its checker's, or the report's."""
    packages: str
    """A line for each `protocol.inventory.Package`."""


class AutomaticUpdates(BaseModel):
    """The state of what installs updates by itself, such as unattended-upgrades."""

    enabled: bool = Field(strict=True)
    last_success_at: Time | None = None
    next_run_at: Time | None = None
    failure: str | None = Field(default=None, max_length=MAX_REASON)
    """Why it installs nothing although it is on, with the remedy."""


class CheckerResult(BaseModel):
    """What one checker found. With an `error`, `updates` may be only a part of what is pending."""

    name: str = Field(min_length=1, max_length=MAX_CHECKER_NAME)
    summary: str
    error: str | None = None
    update_hint: str | None = None
    updates: Annotated[list[Update], WrapValidator(_in_slices)] = []
    ignored: Annotated[Annotated[list[IgnoredUpdate], WrapValidator(_in_slices)] | None, _EXTENSION] = None
    update_command: Annotated[str | None, _EXTENSION] = None
    """`update_hint` again, under the name that Update Wall reads."""
    duration_ms: Annotated[Count | None, _EXTENSION] = None
    system: Annotated[System | None, _EXTENSION] = None
    """Where it checked another root than the machine's own, that root's."""
    inventory: Annotated[Annotated[list[Inventory], WrapValidator(_in_slices)] | None, _EXTENSION] = None
    """Absent where the checker gives none. An empty list says that it looked, and nothing is installed."""
    not_inventoried: Annotated[Annotated[list[Name], Field(fail_fast=True)] | None, _EXTENSION] = None
    """The places that `inventory` lacks, each as `name (why)`."""
    found: Annotated[Annotated[list[Name], Field(fail_fast=True)] | None, _EXTENSION] = None
    """The places of `inventory` that a search came upon, and that were not checked for updates."""
    automatic_updates: Annotated[AutomaticUpdates | None, _EXTENSION] = None

    @model_validator(mode="before")
    @classmethod
    def _as_other_agents_send_it(cls, data: Any) -> Any:
        if not isinstance(data, dict):
            return data
        return {
            **data,
            "error": None if data.get("error") == "" else data.get("error"),
            "update_hint": data.get("update_command" if data.get("update_hint") is None else "update_hint"),
            "updates": [] if data.get("updates") is None else data["updates"],
        }


class Report(BaseModel):
    """The state of one machine at one time."""

    hostname: Hostname
    timestamp: Time
    total_updates: Count
    has_security: bool = Field(strict=True)
    checkers: Annotated[list[CheckerResult], Field(min_length=1), WrapValidator(_in_slices)]
    tags: Annotated[Annotated[list[Tag], Field(max_length=MAX_TAGS)] | None, _EXTENSION] = None
    os: Annotated[Name | None, _EXTENSION] = None
    system: Annotated[System | None, _EXTENSION] = None
    agent_version: Annotated[Version | None, _EXTENSION] = None
    run_id: Annotated[RunId | None, _EXTENSION] = None
    previous_run_id: Annotated[RunId | None, _EXTENSION] = None
    """That of the report which this agent made before. Two machines under one name make two chains."""

    @property
    def check_failed(self) -> bool:
        return any(checker.error for checker in self.checkers)


class Receipt(BaseModel):
    """The body of the 201 that says a report is stored."""

    status: Literal["ok"]
    report_id: int = Field(strict=True)
    machine_id: int = Field(strict=True)
