"""What every route and every job works with."""

from dataclasses import dataclass, field
from threading import Event

from server_stub.clock import Clock, system_clock
from server_stub.store.database import Database


@dataclass(frozen=True)
class Receiver:
    database: Database
    clock: Clock = system_clock
    stopping: Event = field(default_factory=Event)
    """Set when it shuts down, so that a long job can stop between two steps."""
    url: str = ""
    """The dashboard's address without a last slash, for the links in messages."""
