"""The commands and their flags. Each command imports what only it needs, and returns its exit status."""

from itertools import pairwise
from pathlib import Path
from typing import Annotated, Any, NoReturn

import typer
from typer.core import TyperCommand, TyperOption

from agent.commands.unit_status import tell_systemd
from agent.config.loading import load_config
from agent.errors import UsageError
from agent.host.folders import SYSTEM_CONFIG
from agent.job import Exit, Format, run_job
from agent.output.destination import write_output
from protocol.version import __version__


class _Command(TyperCommand):
    """Never repeats a stray word, which could be a secret, and never takes a flag for another's value."""

    allow_extra_args = True
    ignore_unknown_options = True

    def parse_args(self, ctx: Any, args: list[str]) -> list[str]:
        def refuse(why: str) -> NoReturn:
            raise UsageError(f"{why.rstrip('.')}. See `{ctx.command_path} --help`.")

        valued = {one.opts[0] for one in self.params if isinstance(one, TyperOption) and not one.is_flag}
        for flag, value in pairwise([*args, "--"]):
            if flag in valued and value.startswith("-") and value != "-":
                refuse(f"{flag}: expected one argument")
        try:
            stray = super().parse_args(ctx, args)
        except typer.TyperException as error:
            refuse(error.format_message().replace("Value error, ", ""))
        if stray:
            refuse(f"No flag {stray[0].partition('=')[0]}" if stray[0][:2] == "--" else "Too many arguments")
        return stray


program = typer.Typer(
    add_completion=False,
    context_settings={"help_option_names": ["-h", "--help"]},
    pretty_exceptions_enable=False,  # they could show local variables, and so the token
    rich_markup_mode=None,
)

ConfigFile = Annotated[
    Path | None, typer.Option("--config", metavar="FILE", readable=False, help=f"By default {SYSTEM_CONFIG}.")
]


def _print_version(asked: bool) -> None:
    if asked:
        write_output(f"update-agent {__version__}\n")
        raise typer.Exit


@program.callback(invoke_without_command=True, subcommand_metavar="COMMAND")
def _before_any_command(
    context: typer.Context,
    _: Annotated[bool, typer.Option("--version", callback=_print_version, help="Print the release.")] = False,
) -> None:
    """Finds what needs updating on this machine, and what is urgent. It never installs anything."""
    if not context.invoked_subcommand:
        write_output(context.get_help() + "\n")
        raise typer.Exit(Exit.BAD_USAGE)


@program.command(cls=_Command, short_help="Check this machine, print the updates, and send the report.")
def run(
    config: ConfigFile = None,
    form: Annotated[
        Format, typer.Option("--format", case_sensitive=False, help="How to print.")
    ] = Format.TABLE,
    output: Annotated[
        Path | None,
        typer.Option(
            metavar="FILE", readable=False, help="Replace this file, atomically, instead of printing."
        ),
    ] = None,
    no_send: Annotated[bool, typer.Option("--no-send", help="Do not send the report.")] = False,
    only: Annotated[
        list[str] | None,
        typer.Option(metavar="NAME", help="Run only this checker, and do not send. May repeat."),
    ] = None,
    everything: Annotated[
        bool, typer.Option("--all", help="In the table, show every package and advisory.")
    ] = False,
    security: Annotated[
        bool, typer.Option("--security", help="In the table and its commands, only the security fixes.")
    ] = False,
) -> int:
    """Check this machine, print the updates, and send the report where a server is configured.

    Exit status: 0 all checked, 1 a checker has an error, 2 bad usage or config, 3 not delivered.
    """
    if security and form is not Format.TABLE:
        raise UsageError(f"--security is for the table, and --format {form.value} is always whole. Drop one.")
    status = run_job(
        load_config(config),
        form,
        output=output,
        send=not no_send,
        only=only or (),
        everything=everything,
        security=security,
    )
    if form is not Format.NAGIOS:
        tell_systemd(status)
    return status


@program.command(cls=_Command, short_help="Print as JSON the commands that would patch this machine.")
def plan(
    config: ConfigFile = None,
    packages: Annotated[
        list[str] | None,
        typer.Option(
            "--package",
            metavar="NAME",
            help="This source package, in place of the security fixes. May repeat.",
        ),
    ] = None,
    brief: Annotated[
        bool, typer.Option("--brief", help="Check only the system's packages and restarts.")
    ] = False,
) -> int:
    """Print as JSON the commands that would install the security fixes and restart what is safe to restart.

    It runs none of them, and sends nothing.

    Exit status: 0 the plan is whole, 1 it may lack something, 2 bad usage or config.
    """
    from agent.commands.plan import print_plan

    return print_plan(load_config(config), packages or (), brief=brief)


@program.command(cls=_Command, short_help="List every checker, and whether it applies here.")
def checkers(config: ConfigFile = None) -> None:
    """List every checker, whether it applies to this machine, and why."""
    from agent.commands.checkers import describe_checkers

    write_output(describe_checkers(load_config(config)))


@program.command(cls=_Command, short_help="Find what stands in the way of a complete report.")
def doctor(config: ConfigFile = None) -> int:
    """Try the config, permissions, checkers, server, TLS, token and clock. No report is sent.

    Exit status: 0 no failure, 1 a failure, 2 bad usage or config.
    """
    from agent.commands.doctor import examine

    return examine(config)


@program.command(cls=_Command, short_help="Write the config, install the units, and send a first report.")
def setup(
    config: ConfigFile = None,
    url: Annotated[
        str | None,
        typer.Option("--url", metavar="URL", help="The receiver's address, unless the config has it."),
    ] = None,
    tags: Annotated[
        list[str] | None,
        typer.Option("--tag", metavar="TAG", help="May repeat. Replaces the config's tags; '' leaves none."),
    ] = None,
    hostname: Annotated[
        str | None, typer.Option(metavar="NAME", help="The machine's name in reports.")
    ] = None,
    ca_file: Annotated[
        str | None,
        typer.Option(
            metavar="FILE", help="The CA certificates to trust for the receiver; '' for the system's."
        ),
    ] = None,
    dry_run: Annotated[bool, typer.Option("--dry-run", help="Say what would change.")] = False,
    remove: Annotated[
        bool, typer.Option("--remove", help="Stop and remove the units. The config stays.")
    ] = False,
) -> int:
    """Write the config, install the systemd units and send a first report. Safe to repeat.

    The token comes from UPDATE_AGENT_TOKEN, standard input or a prompt.

    Exit status: 0 done, 2 bad usage, config or token, 3 set up but not delivered.
    """
    from agent.commands.setup import set_up, take_down

    if not remove:
        return set_up(config, url, dry_run=dry_run, tags=tags, hostname=hostname, ca_file=ca_file)
    take_down(config, dry_run=dry_run)
    return 0


@program.command(cls=_Command, short_help="Check and send on an interval, where there is no systemd.")
def daemon(
    config: ConfigFile = None,
    interval: Annotated[str, typer.Option(metavar="DURATION", help="The time between runs.")] = "6h",
) -> None:
    """Check and send now and then on an interval, in the foreground, where there is no systemd."""
    from agent.commands.daemon import run_daemon

    run_daemon(config, interval)


@program.command(cls=_Command, hidden=True)
def settle() -> None:
    """Wait for the package manager, in update-agent-settle.service."""
    from agent.commands.settle import wait_until_settled

    wait_until_settled()
