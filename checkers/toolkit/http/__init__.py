"""HTTP for checkers: bounded in time, size, retries and parallel requests.

This package imports requests, which is slow: import it inside `check`.
"""

from checkers.toolkit.http.answer import Response, read_body, retry_after
from checkers.toolkit.http.client import MAX_BYTES, Http
from checkers.toolkit.http.errors import (
    HttpError,
    Redirected,
    TlsError,
    Unreachable,
    explain,
    host_of,
    origin_of,
)
from checkers.toolkit.http.tls import TlsAdapter, trusted_cas

__all__ = [
    "MAX_BYTES",
    "Http",
    "HttpError",
    "Redirected",
    "Response",
    "TlsAdapter",
    "TlsError",
    "Unreachable",
    "explain",
    "host_of",
    "origin_of",
    "read_body",
    "retry_after",
    "trusted_cas",
]
