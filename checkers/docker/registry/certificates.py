"""A registry's own CAs and client certificate, from the engine's certs.d folders."""

import hashlib
import os
import re
import ssl
import threading
from pathlib import Path
from typing import NamedTuple

import requests

from checkers import CheckError, Context
from checkers.docker.inventory.engine import Engine
from checkers.docker.registry import user_files
from checkers.toolkit.files import read_regular
from checkers.toolkit.http import trusted_cas

ETC = Path("/etc")
_MAX_FILE = 4 * 1024 * 1024
_PEM = re.compile(rb"-----BEGIN CERTIFICATE-----[\sA-Za-z0-9+/=]+-----END CERTIFICATE-----")
_writing = threading.Lock()


class Tls(NamedTuple):
    verify: bool | str = True
    cert: tuple[str, str] | None = None


def folders_for(engine: Engine, host: str) -> list[Path]:
    """The first is the one to recommend."""
    own = engine.home / ".config" / ("containers" if engine.store == "podman" else "docker")
    if engine.store == "podman":
        places = [ETC / "containers", ETC / "docker"]
    else:
        places = [ETC / "docker", ETC.parent / "var/snap/docker/current/etc/docker"]
    places = [*places, own] if engine.socket.stranger is None else [own, *places]
    return [place / "certs.d" / host for place in places]


def tls_for(engine: Engine, host: str, context: Context) -> Tls:
    try:
        folders = [folder for folder in folders_for(engine, host) if os.path.isdir(folder)]
        files = [folder / name for folder in folders for name in sorted(os.listdir(folder))]
        texts = [user_files.read(file, engine, secret=False) for file in files if file.suffix == ".crt"]
        authorities = [pem for text in texts for pem in _PEM.findall(text) if _loads(pem)]
        verify = _bundle(authorities, context) if authorities else True
    except OSError as error:
        raise CheckError(
            f"Cannot use the certificates for {host}: {error.filename}: {error.strerror}. Check that path."
        ) from None
    # A client certificate is a login, and another user's engine gets none of the agent's.
    own = engine.socket.stranger is None
    pairs = [(str(file), str(file.with_suffix(".key"))) for file in files if own and file.suffix == ".cert"]
    return Tls(verify, min(pairs, default=None))


def _loads(pem: bytes) -> bool:
    """The engine passes over a damaged certificate, where OpenSSL would refuse the whole file."""
    try:
        ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT).load_verify_locations(cadata=pem.decode())
    except (ssl.SSLError, ValueError):
        return False
    return True


def _bundle(authorities: list[bytes], context: Context) -> str:
    """The engine trusts these beside the system's, and a token service may need either."""
    system = trusted_cas(os.environ.get("REQUESTS_CA_BUNDLE") or True)
    file = system if isinstance(system, str) else requests.utils.DEFAULT_CA_BUNDLE_PATH
    own = b"\n".join(authorities)
    content = own + b"\n" + (b"" if os.path.isdir(file) else read_regular(file, _MAX_FILE))
    # Named by its CAs, so that one user's never count for another's engine.
    bundle = context.cache_dir() / f"{hashlib.sha256(own).hexdigest()[:32]}.pem"
    with _writing:
        if not bundle.exists() or bundle.read_bytes() != content:  # other requests may be reading it
            bundle.write_bytes(content)
    return str(bundle)
