"""Why a message did not arrive, in our own words: those of Apprise and of the libraries quote the URL."""

import http.client
import smtplib
import socket
import ssl
from collections.abc import Iterator

import requests
from urllib3.exceptions import ProtocolError

NO_ANSWER = "the message went out, but no answer came, so it may have arrived"
UNNAMED = "the service did not take the message; check the URL against Apprise's page for that service"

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
_SMTP_REFUSALS: tuple[tuple[type[BaseException], str], ...] = (
    (smtplib.SMTPAuthenticationError, "the login ({}); check the user and password"),
    (smtplib.SMTPSenderRefused, "the sender ({}); check from= and the login"),
    (smtplib.SMTPResponseException, "the message ({}); see its log"),
)
_HTTP_REMEDIES = {
    401: "check the login or token",
    403: "check the login or token",
    404: "check the path or token",
    429: "it limits how much is sent",
}


def of_error(error: BaseException) -> str | None:
    chain = list(_chain(error))
    for kind, refused in _SMTP_REFUSALS:
        if isinstance(error, kind) and isinstance(error, smtplib.SMTPResponseException):
            return f"the mail server refused {refused.format(error.smtp_code)}"
    for kind, cause in _BY_ERROR:
        if any(isinstance(link, kind) for link in chain):
            return cause
    reasons = [link.strerror for link in chain if isinstance(link, OSError) and link.errno]
    return f"the connection failed: {reasons[-1]}" if reasons else None


def of_status(status: int) -> str:
    answer = f"HTTP {status} {http.client.responses.get(status, '')}".rstrip()
    return f"the service answered {answer}; {_HTTP_REMEDIES.get(status, 'see its log')}"


def of_recipient(code: int) -> str:
    return f"the mail server refused a recipient ({code}); check the addresses"


def is_unanswered(error: BaseException) -> bool:
    """Whether a request may have reached the service before this error."""
    return any(isinstance(link, requests.ReadTimeout | ProtocolError) for link in _chain(error))


def _chain(error: BaseException | None) -> Iterator[BaseException]:
    while error:
        yield error
        error = error.__cause__ or error.__context__
