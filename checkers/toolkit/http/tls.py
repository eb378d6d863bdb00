"""Whom a connection trusts, and which certificate it shows."""

import os
import ssl
import threading
import warnings
from typing import Any

import requests
import urllib3
from requests.adapters import HTTPAdapter

from checkers.toolkit.http.errors import TlsError

# Only an explicit setting turns the check off, and the warning would land in the middle of the output.
warnings.filterwarnings("ignore", category=urllib3.exceptions.InsecureRequestWarning)


def trusted_cas(from_environment: bool | str) -> bool | str:
    """The system's CA file, where an admin adds a company's own, unless the environment names another."""
    if from_environment is not True:
        return from_environment
    return ssl.get_default_verify_paths().cafile or True


class SharedTlsAdapter(HTTPAdapter):
    """Loads each CA file once. Left alone, requests does so for every connection, at a megabyte each."""

    def __init__(self, connections: int) -> None:
        super().__init__(pool_maxsize=connections)
        self._contexts: dict[object, ssl.SSLContext] = {}
        self._loading = threading.Lock()

    def build_connection_pool_key_attributes(
        self, request: requests.PreparedRequest, verify: Any, cert: Any = None
    ) -> Any:
        host, pool = super().build_connection_pool_key_attributes(request, bool(verify), None)
        if host["scheme"] == "https":
            with self._loading:
                if (verify, cert) not in self._contexts:
                    self._contexts[verify, cert] = _context(verify, cert)
            pool["ssl_context"] = self._contexts[verify, cert]
        return host, pool

    def cert_verify(self, conn: Any, url: str, verify: Any, cert: Any) -> None:
        """The context holds all of this already. Only a proxy that speaks TLS itself needs its own."""
        if conn.proxy and conn.proxy.scheme == "https":
            super().cert_verify(conn, url, verify, None)  # type: ignore[no-untyped-call]


def _context(verify: bool | str, cert: tuple[str, str] | None) -> ssl.SSLContext:
    context = urllib3.util.create_urllib3_context(cert_reqs=ssl.CERT_REQUIRED if verify else ssl.CERT_NONE)
    cas = verify if isinstance(verify, str) else requests.utils.DEFAULT_CA_BUNDLE_PATH
    try:
        if verify:
            context.load_verify_locations(*((None, cas) if os.path.isdir(cas) else (cas, None)))
    except OSError as error:
        raise TlsError(f"Cannot load the CA file {cas}: {error.strerror}. It must be readable PEM.") from None
    try:
        if cert:
            context.load_cert_chain(*cert, password="")  # without a password, OpenSSL would ask for one
    except OSError as error:
        raise TlsError(
            f"Cannot load the client certificate {cert and cert[0]}: {error.strerror}. "
            "It and its key must be readable PEM, without a password."
        ) from None
    return context
