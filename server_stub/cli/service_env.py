"""The service's variables, so that `sudo update-receiver` means the same database and URLs as the unit."""

import os
import re
from pathlib import Path

from server_stub.cli.options import DB_VARIABLE
from server_stub.problems import Problem

ENV_FILE = Path("/etc/update-receiver.env")
# As systemd reads an EnvironmentFile: quotes may span lines, and a bare value keeps its inner spaces.
_ASSIGNMENT = re.compile(
    r"""^[ \t]*(\w+)[ \t]*=[ \t]*(?:'([^']*)'|"((?:\\.|[^"\\])*)"|((?:\\.|[^\\\n])*))""", re.M | re.S
)


def adopt_service_env(arguments: list[str]) -> None:
    """Only for root, and only where no database is named: another one is not the service's."""
    named = DB_VARIABLE in os.environ or any(word.partition("=")[0] == "--db" for word in arguments)
    if os.geteuid() != 0 or named:
        return
    try:
        text = ENV_FILE.read_text("utf-8-sig")
    except FileNotFoundError:
        return
    except (OSError, ValueError):
        raise Problem(f"cannot read {ENV_FILE}; it must be a file saved as UTF-8") from None
    for name, value in _variables(text).items():
        os.environ.setdefault(name, value)


def _variables(text: str) -> dict[str, str]:
    return {
        name: single
        or re.sub(r'\\\n|\\(["\\`$])', r"\1", double)
        or re.sub(r"\\\n|\\(.)", r"\1", bare.strip())
        for name, single, double, bare in _ASSIGNMENT.findall(text.replace("\0", ""))
    }
