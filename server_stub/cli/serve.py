"""`update-receiver serve`."""

import logging
import re
import signal
import socket
from contextlib import closing, suppress
from dataclasses import replace
from typing import Annotated

import typer

from server_stub.alerts.digest import Digest
from server_stub.cli.notify import notify_urls
from server_stub.cli.options import Db, duration
from server_stub.clock import system_clock
from server_stub.feeds.state import note_fetching
from server_stub.ingest.limits import DEFAULT_LIMITS, TokenLimits
from server_stub.ingest.ratelimit import BURST, PER_MINUTE
from server_stub.store.schema import open_database
from server_stub.store.settings import Settings, save_settings

log = logging.getLogger(__name__)


def serve(
    host: Annotated[str, typer.Option(help="The address to listen on.")] = "127.0.0.1",
    port: Annotated[int, typer.Option(min=0, max=65535, help="0 takes any free port.")] = 8080,
    stale_after: Annotated[
        str, typer.Option(metavar="DURATION", help="The silence after which a machine is stale.")
    ] = "25h",
    keep: Annotated[str, typer.Option(metavar="DURATION", help="How long history is kept.")] = "90d",
    keep_patched: Annotated[
        str, typer.Option(metavar="DURATION", help="How long the proof of a security fix is kept.")
    ] = "400d",
    due_urgent: Annotated[
        str, typer.Option(metavar="DURATION", help="The time to patch what is exploited or critical.")
    ] = "7d",
    due_security: Annotated[
        str, typer.Option(metavar="DURATION", help="The time to patch other security fixes.")
    ] = "30d",
    forget_after: Annotated[
        str | None,
        typer.Option(
            metavar="DURATION", help="The silence after which a machine is deleted. Default: never."
        ),
    ] = None,
    token_machines: Annotated[
        int, typer.Option(min=1, help="The most machines that one token may have.")
    ] = DEFAULT_LIMITS.machines,
    token_megabytes: Annotated[
        int, typer.Option(min=1, help="The most that one token's machines may take in the database.")
    ] = DEFAULT_LIMITS.megabytes,
    rate_limit: Annotated[
        int,
        typer.Option(
            min=0,
            max=10**9,
            help=f"Reports a minute from one machine, after a burst of {BURST}. 0: no limit.",
        ),
    ] = PER_MINUTE,
    alert_window: Annotated[
        str, typer.Option(metavar="DURATION", help="Changes within this time make one alert.")
    ] = "60s",
    digest: Annotated[Digest | None, typer.Option(help="Also send what is still pending.")] = None,
    public_url: Annotated[
        str | None, typer.Option(metavar="URL", help="The dashboard's address, for links in messages.")
    ] = None,
    feeds: Annotated[
        bool, typer.Option("--feeds", help="Fetch the public vulnerability feeds that the fleet needs.")
    ] = False,
    db: Db = None,
) -> None:
    """Take reports, serve the dashboard and the API, and send alerts to UPDATE_RECEIVER_NOTIFY."""
    from server_stub.alerts.job import Alerting
    from server_stub.app import create_app
    from server_stub.cli.feeds_job import PAUSE_SECONDS, FeedsJob
    from server_stub.fleet.dates import check_clock
    from server_stub.receiver import Receiver
    from server_stub.upkeep.job import Upkeep, pause_for
    from server_stub.web.background import every
    from server_stub.web.server import listen, serve_until_stopped, start_log, url_of

    settings = Settings(
        duration("--stale-after", stale_after),
        duration("--keep", keep),
        due_urgent=duration("--due-urgent", due_urgent),
        due_security=duration("--due-security", due_security),
        keep_patched=duration("--keep-patched", keep_patched),
    )
    if forget_after is not None:
        settings = replace(settings, forget_after=duration("--forget-after", forget_after))
        if settings.forget_after < settings.stale_after:
            rule = f"must be at least --stale-after ({stale_after}), or it would delete machines that report"
            raise typer.BadParameter(rule, param_hint="--forget-after")
    window, urls = duration("--alert-window", alert_window), notify_urls()
    if digest and not urls:
        raise typer.BadParameter("needs Apprise URLs in UPDATE_RECEIVER_NOTIFY", param_hint="--digest")
    if public_url and not re.fullmatch(r"https?://[^\s@?#]+", public_url):
        raise typer.BadParameter("must be like https://updates.example.com", param_hint="--public-url")
    start_log()
    # The port first: a second `serve` that cannot start must not change the first one's settings.
    with listen(host, port) as listener, closing(open_database(db, create=True)) as database:
        with database.write() as connection:
            save_settings(connection, settings)
            note_fetching(connection, feeds)
        check_clock(database, system_clock())  # before the first report is stamped
        limits = TokenLimits(token_machines, token_megabytes)
        own = re.sub(r"(?<=//)(0\.0\.0\.0|\[::\])", socket.gethostname(), url_of(listener))
        receiver = Receiver(database, url=(public_url or own).rstrip("/"))
        app = create_app(receiver, rate_limit=rate_limit, limits=limits)
        app.include_router(every(pause_for(settings), Upkeep().tick))
        if feeds:
            app.include_router(every(PAUSE_SECONDS, FeedsJob(receiver, db).tick))
        if urls:
            alerting = Alerting(urls, window, digest, receiver.url)
            app.include_router(every(alerting.pause, alerting.tick))
        # SIGTERM then ends like Ctrl-C, with the database closed and exit status 0.
        signal.signal(signal.SIGTERM, signal.default_int_handler)
        with suppress(KeyboardInterrupt):
            log.info("Database: %s", database.name)
            log.info("Listening on %s", url_of(listener))
            serve_until_stopped(app, listener)
