"""What a route can reach."""

from dataclasses import dataclass
from typing import Annotated

from fastapi import Depends, Path, Request

from server_stub.clock import Clock, system_clock
from server_stub.store.columns import MAX_ID
from server_stub.store.database import Database


@dataclass(frozen=True)
class Receiver:
    database: Database
    clock: Clock = system_clock


async def _receiver(request: Request) -> Receiver:
    receiver: Receiver = request.app.state.receiver
    return receiver


ThisReceiver = Annotated[Receiver, Depends(_receiver)]
PathId = Annotated[int, Path(ge=0, le=MAX_ID)]
