"""The command line as the last release took it. Each flag's effect is tested beside its feature."""

import json
import subprocess
import sys

import pytest
from typer.testing import CliRunner

from agent.commands.arguments import program
from agent.errors import UsageError
from protocol.version import __version__

RELEASED = {
    "run": ["--config", "--format", "--output", "--no-send", "--only", "--all"],
    "checkers": ["--config"],
    "doctor": ["--config"],
    "setup": ["--config", "--url", "--dry-run", "--remove"],
    "daemon": ["--config", "--interval"],
    "settle": [],
}


def ask(*words):
    return CliRunner().invoke(program, words, prog_name="update-agent")


@pytest.mark.parametrize("command", RELEASED)
@pytest.mark.parametrize("flag", ["-h", "--help"])
def test_each_command_explains_its_released_flags(command, flag):
    done = ask(command, flag)
    assert done.exit_code == 0
    assert set(RELEASED[command]) <= set(done.stdout.split())


@pytest.mark.parametrize(
    ("words", "message"),
    [
        ("run --output --no-send", "--output: expected one argument"),
        ("run --only --all", "--only: expected one argument"),
        ("run --no", "No flag --no."),
        ("run -psecret", "Too many arguments."),
        ("run --all=secret", "does not take a value"),
        ("setup --url https://example.org secret", "Too many arguments. See `update-agent setup --help`."),
        ("daemon --token=secret", "No flag --token."),
    ],
)
def test_a_slip_is_refused_and_no_stray_word_is_repeated(words, message):
    error = ask(*words.split()).exception
    assert isinstance(error, UsageError) and message in str(error) and "secret" not in str(error)


def test_flags_may_be_written_in_every_released_way(host):
    host.finds("vim", name="a")
    host.finds(name="b")
    host.finds(name="c")
    (config := host.folder / "other.toml").write_text('hostname = "named"')
    words = "--format nagios --format=JSON --only=a --only b --no-send --no-send --all --"
    done = host.run("run", f"--config={config}", *words.split())
    report = json.loads(done.stdout)
    assert (done.returncode, report["hostname"]) == (0, "named")
    assert [entry["name"] for entry in report["checkers"]] == ["a", "b"]


def test_without_a_known_command_it_exits_2(host):
    bare, unknown = host.run(), host.run("rnu")
    assert (bare.returncode, bare.stderr) == (2, "")
    assert set(RELEASED) - set(bare.stdout.split()) == {"settle"}
    assert (unknown.returncode, unknown.stdout) == (2, "")
    assert "Did you mean 'run'" in unknown.stderr


@pytest.mark.parametrize(
    "start",
    [["-m", "agent"], *(["-c", f"import agent.cli; agent.cli.{name}()"] for name in ("main", "script"))],
)
def test_every_released_entry_point_starts_the_command(start):
    shown = subprocess.check_output([sys.executable, *start, "--version"], text=True)
    assert shown == f"update-agent {__version__}\n"
