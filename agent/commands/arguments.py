"""The commands and their flags. Read with argparse, since typer would slow every run by a tenth."""

from argparse import ArgumentParser, Namespace
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import NoReturn

from agent.errors import UsageError
from agent.host.folders import SYSTEM_CONFIG
from agent.job import Format
from protocol.version import __version__


class _Parser(ArgumentParser):
    def error(self, message: str) -> NoReturn:
        raise UsageError(f"{message}. See `{self.prog} --help`.")


def read_arguments(words: Sequence[str]) -> Namespace:
    """Raises UsageError. Ends the process after `--help` and `--version`."""
    parser, commands = parsers()
    given, unknown = parser.parse_known_args(words)
    if unknown := [word for word in unknown if word != "--"]:
        # No value is repeated, as it could be a secret.
        what = f"No flag {unknown[0].partition('=')[0]}" if unknown[0][:2] == "--" else "Too many arguments"
        commands.get(given.command, parser).error(what)
    if not given.command:
        parser.print_help()
        parser.exit(2)
    return given


def parsers() -> tuple[ArgumentParser, Mapping[str, ArgumentParser]]:
    """The program's, and each command's by its name."""
    parser = _Parser(
        prog="update-agent",
        description="Finds what needs updating on this machine, and what is urgent. "
        "It never installs anything.",
        allow_abbrev=False,
    )
    parser.add_argument("--version", action="version", version=f"update-agent {__version__}")
    commands = parser.add_subparsers(dest="command", metavar="COMMAND")

    def command(name: str, purpose: str, more: str | None = None) -> ArgumentParser:
        one = commands.add_parser(name, help=purpose, description=purpose, epilog=more, allow_abbrev=False)
        one.add_argument("--config", type=Path, metavar="FILE", help=f"by default {SYSTEM_CONFIG}")
        return one

    flag = command(
        "run",
        "Check this machine, print the updates, and send the report where a server is configured.",
        "Exit status: 0 all checked, 1 a checker has an error, 2 bad usage or config, 3 not delivered.",
    ).add_argument
    forms = [form.value for form in Format]
    flag("--format", type=str.lower, choices=forms, default="table", help="how to print; by default a table")
    flag("--output", type=Path, metavar="FILE", help="replace this file, atomically, instead of printing")
    flag("--no-send", action="store_true", help="do not send the report")
    flag("--only", action="append", metavar="NAME", help="run only this checker, and do not send; may repeat")
    flag("--all", action="store_true", help="in the table, show every package and advisory")

    command("checkers", "List every checker, whether it applies to this machine, and why.")
    command(
        "doctor",
        "Try the config, permissions, checkers, server, TLS, token and clock. No report is sent.",
        "Exit status: 0 no failure, 1 a failure, 2 bad usage or config.",
    )

    flag = command(
        "setup",
        "Write the config, install the systemd units and send a first report. Safe to repeat.",
        "The token comes from UPDATE_AGENT_TOKEN, standard input or a prompt. "
        "Exit status: 0 done, 2 bad usage, config or token, 3 set up but not delivered.",
    ).add_argument
    flag("--url", help="the receiver's address, unless the config has it")
    flag("--dry-run", action="store_true", help="say what would change")
    flag("--remove", action="store_true", help="stop and remove the units; the config stays")

    flag = command(
        "daemon", "Check and send now and then on an interval, in the foreground, where there is no systemd."
    ).add_argument
    flag("--interval", metavar="DURATION", default="6h", help="the time between runs; by default 6h")

    commands.add_parser("settle", description="Wait for the package manager, in update-agent-settle.service.")
    return parser, commands.choices
