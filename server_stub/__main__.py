"""The `update-receiver` command. A plain install has it too, but not the libraries behind it."""

import sys
from importlib.util import find_spec

from server_stub.problems import how_to_install


def main() -> None:
    needed = "alembic", "fastapi", "httptools", "sqlalchemy", "typer", "uvicorn"
    if missing := [name for name in needed if not find_spec(name)]:
        sys.exit(f"update-receiver: cannot import {', '.join(missing)}. {how_to_install('receiver')}")

    from server_stub.cli.program import run

    run()


if __name__ == "__main__":
    main()
