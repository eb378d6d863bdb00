"""A form changes things once, however often a double click or a reload sends it, and to whichever receiver.

Each page has a CSRF value of its own. So the same values, sent to the same place, are the same form.
"""

import hmac
import secrets
from base64 import urlsafe_b64encode
from collections.abc import Callable
from dataclasses import dataclass, field
from datetime import timedelta
from typing import Any, TypeVar, cast

from fastapi import HTTPException, Request
from sqlalchemy import Connection, select
from starlette.datastructures import FormData

from protocol.duration import rough_duration
from server_stub.fleet.tokens import hash_secret
from server_stub.receiver import Receiver
from server_stub.store.columns import AnyRow
from server_stub.store.tables import sent_forms

SECRET_SHOWN_FOR = timedelta(minutes=10)

Outcome = TypeVar("Outcome")


@dataclass(frozen=True)
class SentForm:
    receiver: Receiver
    cookie: str = field(repr=False)
    path: str
    fields: FormData = field(repr=False)

    def sign(self, purpose: str) -> bytes:
        """Takes the cookie and the form, neither of which the database has."""
        content = ascii((purpose, self.path, self.fields.multi_items()))
        return hmac.digest(hash_secret(f"form {self.cookie}"), content.encode(), "sha256")

    @property
    def key(self) -> dict[str, Any]:
        return {"session_hash": hash_secret(self.cookie), "hash": self.sign("key")}

    def record(self, connection: Connection) -> "AnyRow | None":
        return connection.execute(select(sent_forms.c.outcome).filter_by(**self.key)).first()

    def was_taken(self) -> bool:
        with self.receiver.database.read() as connection:
            return self.record(connection) is not None


async def read_form(request: Request, cookie: str) -> SentForm:
    fields = await request.form(max_files=0)
    request.state.form = SentForm(request.app.state.receiver, cookie, request.scope["path"], fields)
    return form_of(request)


def form_of(request: Request) -> SentForm:
    return cast(SentForm, request.state.form)


def once(request: Request, change: Callable[[Connection], Outcome]) -> Outcome:
    """Makes the change in a write transaction, or else gives what it gave the first time.

    That is stored as JSON for as long as the session, so it must hold no secret. A change that raises
    leaves no record, and may be sent again."""
    form = form_of(request)
    with form.receiver.database.write() as connection:
        if earlier := form.record(connection):
            return cast(Outcome, earlier.outcome)
        outcome = change(connection)
        connection.execute(sent_forms.insert().values(outcome=outcome, **form.key))
        return outcome


def once_with_secret(request: Request, issue: Callable[[Connection, str], object]) -> str:
    """Gives `issue` 256 unguessable bits as text, and returns them.

    A browser drops the answer to the first of two clicks, so the second must show the same secret.
    It is worked out again from a stored salt, and is itself stored nowhere."""
    form = form_of(request)
    now = form.receiver.clock().timestamp()

    def bits(salt: str) -> str:
        return urlsafe_b64encode(form.sign(salt)).decode().rstrip("=")

    def change(connection: Connection) -> tuple[str, float]:
        issue(connection, bits(salt := secrets.token_hex(32)))
        return salt, now

    salt, issued_at = once(request, change)
    if abs(now - issued_at) > SECRET_SHOWN_FOR.total_seconds():
        raise sent_before(
            f"Its secret is shown only for {rough_duration(SECRET_SHOWN_FOR)}; if it is lost, make a new one"
        )
    return bits(salt)


def sent_before(why_no_secret: str) -> HTTPException:
    return HTTPException(409, f"This form was sent before, and nothing was done again. {why_no_secret}.")
