"""`update-receiver notify-test`, and the URLs that it shares with `serve`."""

import os

import typer

from server_stub import notify
from server_stub.alerts.audience import read_entry
from server_stub.problems import Problem

VARIABLE = "UPDATE_RECEIVER_NOTIFY"


def notify_urls() -> list[str]:
    """From the environment, never a flag: they hold passwords. Each may start with tags."""
    entries = list(dict.fromkeys(os.environ.get(VARIABLE, "").split()))
    urls = [read_entry(entry).url for entry in entries]
    for name, fault in zip(notify.names(urls), notify.faults_of(urls), strict=True):
        if fault:
            raise Problem(f"{VARIABLE}: {name} {fault}")
    return entries


def notify_test() -> None:
    """Send a test message to each URL in UPDATE_RECEIVER_NOTIFY."""
    if not (entries := list(map(read_entry, notify_urls()))):
        raise Problem(f"{VARIABLE} is empty; set it to Apprise URLs, separated by spaces")
    failed = False
    for (tags, url), name in zip(entries, notify.names([entry.url for entry in entries]), strict=True):
        about = f" about the machines tagged {tags.replace(',', ' or ')}" * bool(tags)
        outcome = notify.send(url, "Test from update-receiver", f"Alerts{about} will arrive here.")
        failed |= not outcome
        print(f"{name}: sent" if outcome else f"{name}: FAILED: {outcome.cause}. {outcome.detail}".rstrip())
    raise typer.Exit(int(failed))
