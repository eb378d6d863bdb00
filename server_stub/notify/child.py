"""The process that runs Apprise. It reads one task as a line of JSON, and prints its answers likewise."""

import json
import os
import signal
import sys
import threading
from collections.abc import Sequence
from typing import Any

from server_stub.notify.markup import fit

_DEADLINE_SECONDS = 300
# Apprise sends them text as it is, and they read it as Markdown.
_READ_MARKDOWN = {"mmost", "discord", "guilded"}


def _check(urls: list[str], with_file: bool) -> list[str | None]:
    from apprise import Apprise

    def fault(url: str) -> str | None:
        services = Apprise(url)
        if not url.isprintable() or len(services) != 1:
            return "must be one Apprise URL, such as mailtos://USER:PASSWORD@example.com?to=ops@example.com"
        if with_file and not services[0].attachment_support:  # it would report success for the text alone
            return "is for a service that cannot take a file"
        return None

    return [fault(url) for url in urls]


def _send(url: str, title: str, body: str, file: str | None, skip: Sequence[str] = ()) -> None:
    from apprise import Apprise, NotifyFormat

    from server_stub.notify.witness import Witness

    services = Apprise(url)
    service: Any = services[0]
    takes_markdown = service.resolve_format("text") == NotifyFormat.MARKDOWN
    title, body = fit(
        title,
        body,
        title_limit=service.title_maxlen,
        limit=service.body_maxlen,
        chat="mailto" not in service.schemas(),
        markdown=takes_markdown or not _READ_MARKDOWN.isdisjoint(service.schemas()),
    )
    witness = Witness(service, skip, _answer)
    sent = services.notify(body, title, body_format="markdown" if takes_markdown else "text", attach=file)
    witness.finish(bool(sent))


def _answer(value: object) -> None:
    print(json.dumps(value), flush=True)


def _end_with_the_receiver() -> None:
    """What is sent once nobody is left to record it would be sent again."""
    os.read(0, 1)
    os._exit(0)


def _main() -> None:
    for stop in signal.SIGINT, signal.SIGTERM:  # a receiver that is stopping still waits for the answer
        signal.signal(stop, signal.SIG_IGN)
    signal.alarm(_DEADLINE_SECONDS)
    name, *arguments = json.loads(sys.stdin.readline())
    threading.Thread(target=_end_with_the_receiver, daemon=True).start()
    if name == "send":
        _send(*arguments)
    else:
        _answer(_check(*arguments))
    os._exit(0)  # the receiver waits for this, and no thread of Apprise may put it off


if __name__ == "__main__":
    _main()
