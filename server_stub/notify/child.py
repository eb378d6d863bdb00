"""The process that runs Apprise. It reads one task as a line of JSON, and prints the answer."""

import json
import os
import signal
import sys
import threading

from protocol.text import shorten

_DEADLINE_SECONDS = 300
_TITLE_MARKUP = 16  # what Apprise puts around a title that it joins to the text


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


def _send(url: str, title: str, body: str, file: str | None) -> bool:
    from apprise import Apprise

    services = Apprise(url)
    # A chat service would refuse a longer message each time it is tried, and most count the title in.
    limit = services[0].body_maxlen
    title = shorten(title, min(services[0].title_maxlen or limit, limit // 2))
    body = _whole_lines(body, limit - len(title) - _TITLE_MARKUP)
    return bool(services.notify(body, title, body_format="text", attach=file))


def _whole_lines(text: str, limit: int) -> str:
    """Half a command or link would be worse than none."""
    if len(text) <= limit:
        return text
    lines, newline, _ = text[: limit - 1].rpartition("\n")
    return f"{lines}\n…" if newline else shorten(text, limit)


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
    print(json.dumps(_send(*arguments) if name == "send" else _check(*arguments)), flush=True)


if __name__ == "__main__":
    _main()
