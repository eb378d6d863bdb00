"""Watching one sending, of which Apprise says only whether all of it worked.

This replaces methods of `smtplib` and `requests` for good, so it is only for the process of `child.py`.
"""

import hashlib
import logging
import smtplib
import sys
from collections.abc import Callable, Iterable, Mapping
from typing import Any

import requests

from protocol.text import printable, shorten
from server_stub.notify import WHOLE_URL, causes

_CUT_OFF = "the sending was cut off, so the message may have arrived"


class Witness(logging.Handler):
    """`report` gets the fields of an `Outcome` at each change, since the process may be cut off."""

    def __init__(self, service: Any, skip: Iterable[str], report: Callable[[object], None]) -> None:
        super().__init__()
        self._skip, self._report = set(skip), report
        self._took: set[str] = set()
        self._in_doubt: set[str] = set()
        self._current = [WHOLE_URL]
        self._cause = ""
        self._details: dict[str, None] = {}
        service.is_delivered, service.mark_delivered = self._is_delivered, self._mark_delivered
        _wrap(smtplib.SMTP, "sendmail", self._send_mail)
        _wrap(smtplib.SMTP, "data", self._send_data)
        _wrap(requests.Session, "send", self._send_request)
        logging.getLogger("apprise").addHandler(self)
        logging.getLogger("apprise").setLevel(logging.DEBUG)
        self._tell()

    def finish(self, sent: bool) -> None:
        if sent:
            self._took.add(WHOLE_URL)
        self._tell(set(), "" if sent else self._cause or causes.UNNAMED)

    def emit(self, record: logging.LogRecord) -> None:
        """Apprise catches every error, and logs while it handles one."""
        if error := sys.exc_info()[1]:
            self._cause = self._cause or causes.of_error(error) or ""

    def _tell(self, unfinished: Iterable[str] = (WHOLE_URL,), cause: str = _CUT_OFF) -> None:
        in_doubt = [*self._in_doubt, *unfinished]
        detail = " ".join(self._details)
        self._report({"took": list(self._took), "in_doubt": in_doubt, "cause": cause, "detail": detail})

    def _is_delivered(self, target: object, per_message: bool = False) -> bool:
        """Apprise asks this before each channel or number. A bare object stands for the whole message."""
        self._current = [WHOLE_URL if type(target) is object else _key("target", target)]
        return self._current[0] in self._skip

    def _mark_delivered(self, target: object, per_message: bool = False) -> None:
        if type(target) is not object:
            self._took.add(_key("target", target))
            self._tell()

    def _doubt(self) -> None:
        self._in_doubt.update(self._current)
        self._cause = causes.NO_ANSWER

    def _send_request(self, send: Callable[..., requests.Response], *arguments: Any, **options: Any) -> Any:
        try:
            response = send(*arguments, **options)
        except requests.RequestException as error:
            if causes.is_unanswered(error):
                self._doubt()
            raise
        if response.status_code == requests.codes.gateway_timeout:
            self._doubt()
        elif not response.ok:
            self._cause = causes.of_status(response.status_code)
        return response

    def _send_mail(
        self, send: Callable[..., Any], smtp: object, sender: str, to: list[str], mail: str
    ) -> Any:
        """One mail has several recipients if there is a Cc or Bcc, and Apprise fails it if one is refused."""
        keys = {address: _key("address", address.lower()) for address in to}
        keys = {address: key for address, key in keys.items() if key not in self._skip | self._took}
        if not keys:
            return {}
        self._current = list(keys.values())
        try:
            refused = send(smtp, sender, list(keys), mail)
        except smtplib.SMTPRecipientsRefused as error:
            self._note_refused(error.recipients)
            raise
        self._note_refused(refused)
        self._took.update(key for address, key in keys.items() if address not in refused)
        self._tell()
        return refused

    def _send_data(self, send: Callable[..., Any], *arguments: Any) -> Any:
        try:
            return send(*arguments)
        except smtplib.SMTPServerDisconnected:
            self._doubt()
            raise

    def _note_refused(self, refused: Mapping[str, tuple[int, bytes]]) -> None:
        for address, (code, reply) in refused.items():
            self._cause = causes.of_recipient(code)
            said = shorten(printable(reply.decode(errors="replace")), 200)
            self._details[f"For {address} it said: {said}"] = None


def _wrap(owner: type, name: str, wrapper: Callable[..., Any]) -> None:
    original = getattr(owner, name)
    setattr(owner, name, lambda *arguments, **options: wrapper(original, *arguments, **options))


def _key(kind: str, recipient: object) -> str:
    return hashlib.sha256(ascii((kind, recipient)).encode()).hexdigest()[:16]
