"""What a route can reach."""

from typing import Annotated

from fastapi import Depends, Path, Request

from server_stub.receiver import Receiver
from server_stub.store.columns import MAX_ID


async def _receiver(request: Request) -> Receiver:
    receiver: Receiver = request.app.state.receiver
    return receiver


ThisReceiver = Annotated[Receiver, Depends(_receiver)]
PathId = Annotated[int, Path(ge=0, le=MAX_ID)]
