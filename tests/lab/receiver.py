"""A real `update-receiver serve` process on a free loopback port."""

import os
import re
import signal
import subprocess
import sys
from contextlib import closing
from functools import cached_property
from pathlib import Path

import requests

from server_stub.clock import system_clock
from server_stub.fleet.tokens import create_token
from server_stub.store.schema import open_database
from tests.lab.tools import system_only, wait_for

RECEIVER = Path(sys.executable).with_name("update-receiver")


def run_receiver(db, *arguments):
    """One command, such as `status`, run to its end."""
    env = {**os.environ, "UPDATE_RECEIVER_DB": str(db)}
    return subprocess.run([RECEIVER, *arguments], env=env, capture_output=True, text=True, input="")


class ReceiverProcess:
    """Use in a `with`. `flags` go to `serve`. After `stop()`, `start()` takes the same port again."""

    def __init__(self, folder, *flags, db=None, **env):
        Path(folder).mkdir(parents=True, exist_ok=True)
        self.db = str(db or Path(folder) / "receiver.db")
        self.log = Path(folder) / "receiver.log"
        self.flags = flags
        self.env = {**os.environ, "UPDATE_RECEIVER_DB": self.db, **env}
        self.port = 0
        self.process = None

    def __enter__(self):
        return self.start()

    def __exit__(self, *_):
        self.stop()

    def start(self):
        return self.launch().await_ready()

    def launch(self):
        system_only("a receiver's process")
        with self.log.open("w") as log:
            command = [RECEIVER, "serve", "--port", str(self.port), *self.flags]
            self.process = subprocess.Popen(command, env=self.env, stdout=log, stderr=log)
        return self

    def await_ready(self):
        try:
            address = wait_for(self._address, "the receiver to listen")
            self.url, self.port = address[1], int(address[2])
            self._get("/healthz")
        except BaseException:
            self.stop(signal.SIGKILL)
            raise
        return self

    def _address(self):
        assert self.process.poll() is None, f"the receiver ended:\n{self.log.read_text()}"
        return re.search(r"Listening on (http://\S+:(\d+))\n", self.log.read_text())

    def stop(self, how=signal.SIGTERM):
        """Gives the exit status."""
        self.process.send_signal(how)
        return self.process.wait(30)

    def restart(self):
        self.stop()
        return self.start()

    def run(self, *arguments):
        """The stdout of a command that must succeed on this receiver's database."""
        done = run_receiver(self.db, *arguments)
        assert done.returncode == 0, done.stderr
        return done.stdout

    def token(self, name="agent", scope="report"):
        """The secret of a new token."""
        with closing(open_database(self.db, create=True)) as database, database.write() as connection:
            return create_token(connection, name, scope, system_clock())

    @cached_property
    def read_token(self):
        return self.token(f"reader-{self.port}", "read")

    def get(self, path):
        """The JSON of a read route."""
        return self._get(path, Authorization=f"Bearer {self.read_token}").json()

    def machines(self):
        return self.get("/api/v1/machines?size=1000")["items"]

    def _get(self, path, **headers):
        with requests.Session() as session:
            session.trust_env = False
            answer = session.get(self.url + path, headers=headers, timeout=60)
        assert answer.status_code == 200, answer.text
        return answer


class OtherReceiver(ReceiverProcess):
    """Of another release or installation. Only its own command opens its database."""

    def token(self, name="agent", scope="report"):
        return self.run("token", "create", name, "--scope", scope).strip()
