"""The base of every checker's section in the config file."""

from datetime import timedelta
from typing import Annotated

from pydantic import AfterValidator, BaseModel, BeforeValidator, ConfigDict, Field

from protocol.duration import parse_duration


def _duration(value: object) -> object:
    return value if isinstance(value, timedelta) else parse_duration(str(value))


def _longer_than_zero(duration: timedelta) -> timedelta:
    if not duration:
        raise ValueError("must be longer than 0s")
    return duration


def _absolute(pattern: str) -> str:
    if not pattern.startswith(("/", "~")) or "\0" in pattern:
        raise ValueError("must be an absolute path, such as /srv/*/app")
    return pattern


Duration = Annotated[timedelta, BeforeValidator(_duration)]
Folders = list[Annotated[str, AfterValidator(_absolute)]]


class Section(BaseModel):
    """A table of the config file, in which an unknown key is an error."""

    model_config = ConfigDict(extra="forbid", frozen=True, defer_build=True)


class Settings(Section):
    """Subclass this. Each field's default and `description` go into the sample config and the reference."""

    timeout: Annotated[Duration, AfterValidator(_longer_than_zero)] = Field(
        default=timedelta(seconds=120), description="How long the check may take."
    )
