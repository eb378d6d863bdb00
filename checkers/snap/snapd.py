"""The three questions that snapd is asked, and the parts of its answers that count."""

from pathlib import Path
from typing import Annotated, TypeVar

from pydantic import AwareDatetime, BaseModel, Field, TypeAdapter, ValidationError

from checkers import CheckError, Deadline
from checkers.toolkit.local_api import get_json
from protocol.text import shorten

Answer = TypeVar("Answer")


class Revision(BaseModel):
    """Of one snap: the installed one, or the one that the store offers."""

    name: Annotated[str, Field(pattern=r"^[a-z0-9][a-z0-9_-]*$")]
    revision: str
    version: str = ""
    status: str = ""
    channel: str = Field(default="", alias="tracking-channel")
    devmode: bool = False
    hold: AwareDatetime | None = None
    gating_hold: AwareDatetime | None = Field(default=None, alias="gating-hold")
    inhibited: object = Field(default=None, alias="refresh-inhibit")
    failures: object = Field(default=None, alias="refresh-failures")


class Schedule(BaseModel):
    timer: str = ""
    next: AwareDatetime | None = None
    hold: AwareDatetime | None = None


class _SystemInfo(BaseModel):
    refresh: Schedule = Schedule()


class Snapd:
    """Each method raises CheckError."""

    def __init__(self, socket: Path, deadline: Deadline) -> None:
        self._socket, self._deadline = socket, deadline

    def installed(self) -> list[Revision]:
        return self._ask("/v2/snaps", list[Revision])

    def schedule(self) -> Schedule:
        return self._ask("/v2/system-info", _SystemInfo).refresh

    def candidates(self) -> list[Revision]:
        """For this, snapd asks the store."""
        return self._ask("/v2/find?select=refresh", list[Revision], "Try `snap debug connectivity`")

    def _ask(self, target: str, shape: type[Answer], remedy: str = "See `journalctl -u snapd`") -> Answer:
        try:
            status, body = get_json(self._socket, target, self._deadline.part(0.9))
        except OSError as error:
            raise CheckError(
                f"Cannot ask snapd at {self._socket}: {error}. See `systemctl status snapd.socket snapd`."
            ) from None
        result = body.get("result") if isinstance(body, dict) else None
        if status != 200:
            said = result.get("message") if isinstance(result, dict) else None
            raise CheckError(f"snapd answered: {shorten(str(said or status), 500).rstrip('.')}. {remedy}.")
        try:
            return TypeAdapter(shape).validate_python(result)
        except ValidationError:
            raise CheckError(
                f"snapd answered {target} with something unexpected. Compare with `snap refresh --list`."
            ) from None
