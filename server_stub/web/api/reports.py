"""Reading stored reports."""

from datetime import datetime

from fastapi import Response
from pydantic import BaseModel
from sqlalchemy import select

from protocol import Report
from server_stub.fleet.machines import no_such_machine
from server_stub.fleet.reports import history_rows, opened_report
from server_stub.store.tables import machines, reports
from server_stub.web.auth import guarded_router
from server_stub.web.dependencies import PathId, ThisReceiver
from server_stub.web.listing import AskedListing, Envelope, Rows
from server_stub.web.responses import json_response

router = guarded_router("read", tag="reports")


class StoredReport(Report):
    id: int
    machine_id: int
    received_at: datetime


class HistoryEntry(BaseModel):
    id: int
    machine_id: int
    timestamp: datetime
    dated_at: datetime
    received_at: datetime
    total_updates: int
    has_security: bool
    check_failed: bool


@router.get("/machines/{id}/reports", response_model=Envelope[HistoryEntry])
def list_reports(receiver: ThisReceiver, listing: AskedListing, id: PathId) -> Response:
    """A machine's history, the newest first."""
    sortable = {name: reports.c[name] for name in HistoryEntry.model_fields}
    rows = Rows(history_rows(id), sortable, order=[reports.c.dated_at.desc(), reports.c.id.desc()])
    with receiver.database.read() as connection:
        if not connection.scalar(select(machines.c.id).where(machines.c.id == id)):
            raise no_such_machine(id)
        return listing.respond(connection, rows)


@router.get("/reports/{id}", response_model=StoredReport)
def get_report(receiver: ThisReceiver, id: PathId) -> Response:
    """One report, as it was sent."""
    with receiver.database.read() as connection, opened_report(connection, id) as report:
        return json_response(report)
