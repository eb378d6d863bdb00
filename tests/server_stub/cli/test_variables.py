import re
from datetime import timedelta
from typing import Annotated

import pytest
import typer
from typer.testing import CliRunner

from server_stub.cli.variables import FlagsAsVariables
from server_stub.store.settings import Settings, load_settings
from tests.lab.receiver import ReceiverProcess


@pytest.mark.system
def test_serve_takes_its_variables_and_a_flag_wins(fleet, db, tmp_path):
    env = {"UPDATE_RECEIVER_STALE_AFTER": "2h", "UPDATE_RECEIVER_KEEP": "3d", "UPDATE_RECEIVER_DIGEST": ""}
    with ReceiverProcess(tmp_path, "--keep", "7d", db=db, **env):
        assert fleet.change(load_settings) == Settings(timedelta(hours=2), timedelta(days=7))


def test_the_help_gives_every_flag_its_variable(command):
    text = command("serve --help")
    flags = set(re.findall(r"^  --([\w-]+)", text, re.M)) - {"help"}
    names = re.findall(r"envvar:UPDATE_RECEIVER_(\w+)", "".join(text.split()))
    assert len(flags) > 10 and flags == {name.lower().replace("_", "-") for name in names}


@pytest.mark.parametrize(
    "setting", ["PORT=tcp://db:80", "KEEP=90", "FORGET_AFTER=1h", "DIGEST=often", "PUBLIC_URL=here"]
)
def test_a_bad_value_names_its_variable(command, monkeypatch, setting):
    name, value = f"UPDATE_RECEIVER_{setting}".split("=")
    monkeypatch.setenv(name, value)
    assert name in command("serve", status=2)


@pytest.mark.parametrize(("value", "printed"), [("1", "True"), ("TRUE", "True"), ("off", "False")])
def test_a_new_switch_gets_a_variable_named_after_its_flag(value, printed):
    program = typer.Typer(add_completion=False)

    @program.command(cls=FlagsAsVariables)
    def _(on: Annotated[bool, typer.Option("--new-switch")] = False):
        print(on)

    assert CliRunner().invoke(program, env={"UPDATE_RECEIVER_NEW_SWITCH": value}).output.strip() == printed
