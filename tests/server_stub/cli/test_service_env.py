import os

import pytest

from server_stub.cli import service_env

FILE = """\ufeff# UPDATE_RECEIVER_DB=commented\r
UPDATE_RECEIVER_DB=postgresql://first/fleet\r
  UPDATE_RECEIVER_DB = postgresql://db/fleet?a=b#c \r
UPDATE_RECEIVER_NOTIFY='json://a/$x
json://b'
PGPASSWORD="say \\"hi\\" \\n"
KEPT=theirs
"""


@pytest.fixture
def environ(tmp_path, monkeypatch):
    monkeypatch.setattr(service_env, "ENV_FILE", tmp_path / "env")
    service_env.ENV_FILE.write_text(FILE)
    monkeypatch.setattr(os, "geteuid", lambda: 0)
    monkeypatch.setattr(os, "environ", {"KEPT": "ours"})
    return os.environ


def test_roots_commands_take_the_services_variables(environ):
    service_env.adopt_service_env(["status"])
    assert (
        environ.items()
        >= {
            "UPDATE_RECEIVER_DB": "postgresql://db/fleet?a=b#c",
            "UPDATE_RECEIVER_NOTIFY": "json://a/$x\njson://b",
            "PGPASSWORD": 'say "hi" \\n',
            "KEPT": "ours",
        }.items()
    )


def test_another_database_gets_none_of_them(environ):
    service_env.adopt_service_env(["serve", "--db=trial.db"])
    environ["UPDATE_RECEIVER_DB"] = "trial.db"
    service_env.adopt_service_env(["serve"])
    assert "UPDATE_RECEIVER_NOTIFY" not in environ
