"""A real PostgreSQL server in a temporary folder, reachable only through a socket in that folder."""

import itertools
import os
import shutil
import subprocess
import tempfile
from pathlib import Path

import psycopg

from tests.lab.tools import need, need_daemon


def _program(name):
    installed = sorted(Path("/usr/lib/postgresql").glob(f"*/bin/{name}"))
    return installed[-1] if installed else need(name)


def _name(url):
    return psycopg.conninfo.conninfo_to_dict(url)["dbname"]


class Postgres:
    """Use in a `with`. `durable=False` skips the flushes to disk, which only a benchmark needs."""

    def __init__(self, *, durable=False):
        self._durable = durable
        self._numbers = itertools.count()
        self._user = "nobody" if os.geteuid() == 0 else None  # the server refuses to run as root

    def __enter__(self):
        need_daemon(_program("initdb"))
        # Not under pytest's folders: another user cannot enter those, and a socket's path must be short.
        self.folder = Path(tempfile.mkdtemp(prefix="postgres-"))
        try:
            if self._user:
                shutil.chown(self.folder, self._user)
            self._run("initdb", "--no-sync", "--auth=trust", "-U", "lab", "-E", "UTF8", "--locale=C.UTF-8")
            self.start()
        except BaseException:
            shutil.rmtree(self.folder)
            raise
        return self

    def __exit__(self, *_):
        if (self.folder / "data/postmaster.pid").exists():
            self.stop("immediate")
        shutil.rmtree(self.folder)

    def start(self):
        options = f"-k {self.folder} -p 5432 -c listen_addresses= -c fsync={'on' if self._durable else 'off'}"
        self._run("pg_ctl", "start", "--wait", "--log", self.folder / "log", "-o", options)

    def stop(self, mode="fast"):
        self._run("pg_ctl", "stop", "--wait", "--mode", mode)

    def new_database(self, folder=None):
        """The URL of an empty database. Its files may be in a `folder` of their own."""
        name = f"fleet_{next(self._numbers)}"
        if folder:
            if self._user:
                shutil.chown(folder, self._user)
            self._execute(f"CREATE TABLESPACE {name} LOCATION '{folder}'")
        self._execute(f"CREATE DATABASE {name} TABLESPACE {name if folder else 'DEFAULT'}")
        return self._url(name)

    def copy_database(self, url):
        """The URL of a copy, which is the same each time. Nobody may have the original open."""
        name = f"{_name(url)}_copy"
        self._execute(f"CREATE DATABASE {name} TEMPLATE {_name(url)} STRATEGY FILE_COPY")
        return self._url(name)

    def drop_database(self, url):
        self._execute(f"DROP DATABASE {_name(url)} WITH (FORCE)")

    def _url(self, name):
        return f"postgresql://lab@/{name}?host={self.folder}&port=5432"

    def _execute(self, statement):
        with psycopg.connect(self._url("postgres"), autocommit=True) as connection:
            connection.execute(statement)

    def _run(self, name, *arguments):
        command = [_program(name), "-D", self.folder / "data", *arguments]
        done = subprocess.run(command, user=self._user, cwd=self.folder, capture_output=True, text=True)
        assert done.returncode == 0, done.stdout + done.stderr
