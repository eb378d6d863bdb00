"""HTTP for checkers: bounded in time, size, retries and parallel requests.

This package imports requests, which is slow: import it inside `check`.
"""

from checkers.http.answer import Response, read_body, retry_after
from checkers.http.client import MAX_BYTES, Http
from checkers.http.errors import HttpError, TlsError, Unreachable, explain, host_of, origin_of
from checkers.http.tls import trusted_cas

__all__ = [
    "MAX_BYTES",
    "Http",
    "HttpError",
    "Response",
    "TlsError",
    "Unreachable",
    "explain",
    "host_of",
    "origin_of",
    "read_body",
    "retry_after",
    "trusted_cas",
]
