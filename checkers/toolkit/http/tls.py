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


class TlsAdapter(HTTPAdapter):
    """Connections that trust the same CAs, which are loaded once and only when needed.

    Left alone, requests loads them for every connection, at a megabyte each.
    """

    def __init__(
        self,
        verify: bool | str,
        cert: tuple[str, str] | None = None,
        *,
        connections: int = 1,
        common_name: bool = False,
    ) -> None:
        super().__init__(pool_maxsize=connections)
        self._verify, self._cert, self._common_name = verify, cert, common_name
        self._shared: ssl.SSLContext | None = None
        self._loading = threading.Lock()

    def build_connection_pool_key_attributes(
        self, request: requests.PreparedRequest, verify: Any, cert: Any = None
    ) -> Any:
        host, pool = super().build_connection_pool_key_attributes(request, bool(self._verify), None)
        if host["scheme"] == "https":
            with self._loading:
                self._shared = self._shared or _context(self._verify, self._cert, self._common_name)
            pool["ssl_context"] = self._shared
        return host, pool

    def proxy_manager_for(self, proxy: str, **options: Any) -> Any:
        with self._loading:
            if proxy.lower().startswith("https:") and proxy not in self.proxy_manager:
                options["proxy_ssl_context"] = _context(self._verify, None, self._common_name)
            return super().proxy_manager_for(proxy, **options)

    def cert_verify(self, conn: Any, url: str, verify: Any, cert: Any) -> None:
        """The contexts hold all of this already."""


def _context(verify: bool | str, cert: tuple[str, str] | None, common_name: bool) -> ssl.SSLContext:
    context = urllib3.util.create_urllib3_context(cert_reqs=ssl.CERT_REQUIRED if verify else ssl.CERT_NONE)
    # The same rules on every Python, and those of curl and Go. From 3.13 on, the default refuses a
    # certificate for its form alone, such as a CA without key usage. Before, only a root could be trusted.
    context.verify_flags = context.verify_flags & ~ssl.VERIFY_X509_STRICT | ssl.VERIFY_X509_PARTIAL_CHAIN
    context.hostname_checks_common_name = common_name
    cas = verify if isinstance(verify, str) else requests.utils.DEFAULT_CA_BUNDLE_PATH
    try:
        if verify:
            context.load_verify_locations(*((None, cas) if os.path.isdir(cas) else (cas, None)))
        # Some systems keep their CAs only in a folder.
        if verify == trusted_cas(True) and (folder := ssl.get_default_verify_paths().capath):
            context.load_verify_locations(capath=folder)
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
