"""What a receiver does by the clock: the ratings that were left over, and sweeping up."""

from contextlib import suppress

from fastapi import APIRouter
from sqlalchemy import exc, exists, select

from server_stub.portions import portions
from server_stub.store.database import Database
from server_stub.store.locks import alone
from server_stub.store.tables import fixes, inventories, machine_inventories, pending_updates
from server_stub.vulnerabilities.exploited import flag_fleet
from server_stub.vulnerabilities.rating import rate
from server_stub.web.background import every
from server_stub.web.receiver import Receiver

_AT_ONCE = 500


def _rate(receiver: Receiver) -> None:
    with alone(receiver.database, "rating") as ours:
        if ours:
            rate(receiver.database)


def sweep(database: Database) -> None:
    """Deletes what no machine has any more, and mends a flag that a race with an import left wrong."""
    for shared, link in (fixes, pending_updates.c.fix_id), (inventories, machine_inventories.c.inventory_id):
        unused = ~exists().where(link == shared.c.id)
        with database.read() as connection:
            ids = connection.scalars(select(shared.c.id).where(unused)).all()
        for portion in portions(ids, _AT_ONCE):
            # On PostgreSQL, a report may just be taking one up again.
            with suppress(exc.IntegrityError), database.write_in_passing() as connection:
                connection.execute(shared.delete().where(shared.c.id.in_(portion), unused))
    flag_fleet(database)


router = APIRouter(lifespan=every(2, _rate))
router.include_router(APIRouter(lifespan=every(60, lambda receiver: sweep(receiver.database))))
