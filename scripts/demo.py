"""What `make run` does: check this machine, report to a receiver of its own, and show the status."""

import json
import os
import re
import signal
import subprocess
import sys
import time
from collections.abc import Iterator
from contextlib import closing, contextmanager, suppress
from pathlib import Path

from server_stub.clock import system_clock
from server_stub.fleet.sessions import sign_in_link
from server_stub.store.schema import open_database

DATA = Path(__file__).resolve().parents[1] / ".demo"
AGENT = Path(sys.executable).with_name("agent")
RECEIVER = Path(sys.executable).with_name("update-receiver")
# Nothing of a real agent or receiver on this machine is read or changed.
ENV = {
    **{
        key: value
        for key, value in os.environ.items()
        if not key.startswith(("UPDATE_AGENT_", "UPDATE_RECEIVER_"))
    },
    "UPDATE_AGENT_CONFIG": str(DATA / "config.toml"),
    "UPDATE_AGENT_STATE_DIR": str(DATA / "state"),
    "UPDATE_AGENT_CACHE_DIR": str(DATA / "cache"),
    "UPDATE_RECEIVER_DB": str(DATA / "receiver.db"),
}


def ask_receiver(*arguments: str) -> subprocess.CompletedProcess[str]:
    return subprocess.run([RECEIVER, *arguments], env=ENV, capture_output=True, text=True)


def fresh_token(name: str, scope: str) -> str:
    """The same token each time, with a new secret, since this machine belongs to the one that reports."""
    for action in (["rotate", name], ["create", name, "--scope", scope]):
        if (done := ask_receiver("token", *action)).returncode == 0:
            return done.stdout.strip()
    sys.exit(done.stderr)


@contextmanager
def receiver() -> Iterator[str]:
    """Gives its address."""
    log = DATA / "receiver.log"
    with log.open("w") as file:
        process = subprocess.Popen([RECEIVER, "serve", "--port", "0"], env=ENV, stdout=file, stderr=file)
    try:
        while not (listening := re.search(r"Listening on (\S+)\n", log.read_text())):
            if process.poll() is not None:
                sys.exit(f"The receiver did not start:\n{log.read_text()}")
            time.sleep(0.05)
        yield listening[1]
    finally:
        process.terminate()
        process.wait()


def show_status() -> None:
    machines = json.loads(ask_receiver("status", "--json").stdout)["items"]
    machine = max(machines, key=lambda machine: machine["last_report_at"])
    print(f"\nStatus: {machine['status']}")
    if machine["check_failed"]:
        print("A check failed, so updates may be missing. Its error is above.")


def dashboard_link(url: str) -> str:
    secret = fresh_token("demo-admin", "admin")
    with closing(open_database(ENV["UPDATE_RECEIVER_DB"])) as database, database.write() as connection:
        return sign_in_link(connection, url, secret, system_clock())


def main() -> None:
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    DATA.mkdir(exist_ok=True)
    (DATA / "config.toml").touch()
    with receiver() as url:
        env = {**ENV, "UPDATE_AGENT_URL": url, "UPDATE_AGENT_TOKEN": fresh_token("demo", "report")}
        # Status 1 is a checker's error, which the report carries like any other finding.
        if (code := subprocess.run([AGENT, "run"], env=env).returncode) not in (0, 1):
            sys.exit(code)
        show_status()
        if sys.stdin.isatty() and sys.stdout.isatty():
            print(f"\nOpen the dashboard with this link, which works once:\n  {dashboard_link(url)}")
            print(f"The receiver keeps serving at {url}. Ctrl-C stops it.")
            with suppress(KeyboardInterrupt):
                signal.pause()


if __name__ == "__main__":
    try:
        main()
    except KeyboardInterrupt:
        sys.exit(130)
