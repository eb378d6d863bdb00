"""Why a message did not arrive, in our own words: those of Apprise and of the libraries quote the URL."""

import http.client
import logging
import re
import smtplib
import socket
import ssl
import sys
import traceback
from collections.abc import Iterator

import requests
from urllib3.exceptions import ProtocolError

from protocol.text import printable, shorten
from server_stub.notify.plugin import Tracked

_FAILED_REQUEST = re.compile(r'HTTP/[\d.]+" ([45]\d\d) \S+$')  # the end of urllib3's line for a request
_BY_ERROR: tuple[tuple[type[BaseException], str], ...] = (
    (requests.exceptions.ProxyError, "the proxy cannot be used; check HTTPS_PROXY and HTTP_PROXY"),
    (socket.gaierror, "the host's name cannot be resolved; check its spelling, and DNS"),
    (ConnectionRefusedError, "the connection was refused; check the port, and that the service runs"),
    (TimeoutError, "the connection timed out; check the address, and any firewall"),
    (ssl.SSLCertVerificationError, "the certificate is not trusted; check its name, its dates and its CA"),
    (ssl.SSLError, "TLS failed; check that the port speaks TLS, or else use the URL's plain scheme"),
    (smtplib.SMTPNotSupportedError, "the mail server offers no STARTTLS or no login; check port and scheme"),
    (smtplib.SMTPServerDisconnected, "the mail server hung up; check the port, and whether it expects TLS"),
)
_SMTP_REFUSALS: dict[type, str] = {
    smtplib.SMTPAuthenticationError: "the login ({}); check the user and password",
    smtplib.SMTPSenderRefused: "the sender ({}); check from= and the login",
}
_HTTP_REMEDIES = {
    401: "check the login or token",
    403: "check the login or token",
    404: "check the path or token",
    429: "it limits how much is sent",
}


class FailureLog(logging.Handler):
    """Apprise's result says only whether all went well, but it logs while it handles each error."""

    def __init__(self, service: Tracked) -> None:
        super().__init__()
        self._service = service
        self.cause = self.detail = ""
        self.in_doubt: set[str] = set()
        for name in "apprise", "urllib3.connectionpool":
            logging.getLogger(name).addHandler(self)
            logging.getLogger(name).setLevel(logging.DEBUG)

    def emit(self, record: logging.LogRecord) -> None:
        error = sys.exc_info()[1]
        request = _FAILED_REQUEST.search(record.getMessage()) if record.name.startswith("urllib3") else None
        status = int(request[1]) if request else None
        if status == http.client.GATEWAY_TIMEOUT or _may_have_arrived(error):
            self.note_unanswered()
        elif status:
            answer = f"HTTP {status} {http.client.responses.get(status, '')}".rstrip()
            self.cause = f"the service answered {answer}; {_HTTP_REMEDIES.get(status, 'see its log')}"
        elif isinstance(error, smtplib.SMTPRecipientsRefused):
            address, (code, reply) = next(iter(error.recipients.items()))  # a mail has one recipient
            said = shorten(printable(reply.decode(errors="replace")), 200)
            self.cause = f"the mail server refused a recipient ({code}); check the addresses"
            self.detail = f"{self.detail} For {address} it said: {said}".lstrip()
        elif error:
            self.cause = self.cause or _cause_of(error)

    def note_unanswered(self) -> None:
        self.cause = "the message went out, but no answer came, so it may have arrived"
        self.in_doubt.add(self._service.current_recipient)


def _cause_of(error: BaseException) -> str:
    if isinstance(error, smtplib.SMTPResponseException):
        refused = _SMTP_REFUSALS.get(type(error), "the message ({}); see its log")
        return f"the mail server refused {refused.format(error.smtp_code)}"
    chain = list(_chain(error))
    for kind, cause in _BY_ERROR:
        if any(isinstance(link, kind) for link in chain):
            return cause
    reasons = [link.strerror for link in chain if isinstance(link, OSError) and link.errno]
    return f"the connection failed: {reasons[-1]}" if reasons else ""


def _may_have_arrived(error: BaseException | None) -> bool:
    if isinstance(error, smtplib.SMTPServerDisconnected):  # before `SMTP.data`, no mail has gone out
        return any(frame.name == "data" for frame in traceback.extract_tb(error.__traceback__))
    return any(isinstance(link, requests.ReadTimeout | ProtocolError) for link in _chain(error))


def _chain(error: BaseException | None) -> Iterator[BaseException]:
    while error:
        yield error
        error = error.__cause__ or error.__context__
