"""A registry's own CAs and client certificate, from the engine's certs.d folders."""

import os
from pathlib import Path
from typing import NamedTuple

import requests

from checkers import CheckError, Context
from checkers.docker.inventory.engine import Engine
from checkers.toolkit.files import read_regular
from checkers.toolkit.http import trusted_cas

ETC = Path("/etc")
_MAX_FILE = 4 * 1024 * 1024


class Tls(NamedTuple):
    verify: bool | str = True
    cert: tuple[str, str] | None = None


def tls_for(engine: Engine, host: str, context: Context) -> Tls:
    own = engine.socket.stranger is None
    under = Path("containers" if engine.store == "podman" else "docker", "certs.d", host)
    folders = [engine.home / ".config" / under, ETC / under] if own else [ETC / under]
    try:
        files = [folder / name for folder in folders if os.path.isdir(folder) for name in os.listdir(folder)]
        authorities = [file for file in sorted(files) if file.suffix == ".crt"]
        verify = (
            _bundle(authorities, context.cache_dir() / f"{engine.program}-{host}.pem")
            if authorities
            else True
        )
    except OSError as error:
        raise CheckError(
            f"Cannot use the certificates for {host}: {error.filename}: {error.strerror}. Check that path."
        ) from None
    # A client certificate is a login, and another user's engine gets none of the agent's.
    pairs = [(str(file), str(file.with_suffix(".key"))) for file in files if own and file.suffix == ".cert"]
    return Tls(verify, min(pairs, default=None))


def _bundle(authorities: list[Path], bundle: Path) -> str:
    """The engine trusts these beside the system's, and a token service may need either."""
    system = trusted_cas(os.environ.get("REQUESTS_CA_BUNDLE") or True)
    files = [*authorities, Path(system if isinstance(system, str) else requests.utils.DEFAULT_CA_BUNDLE_PATH)]
    content = b"\n".join(read_regular(file, _MAX_FILE) for file in files if not os.path.isdir(file))
    if not bundle.exists() or bundle.read_bytes() != content:  # another engine's requests may be reading it
        bundle.write_bytes(content)
    return str(bundle)
