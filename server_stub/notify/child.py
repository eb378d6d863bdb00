"""The process that runs Apprise. It reads one task as a line of JSON, and prints its answers likewise."""

import json
import os
import signal
from collections.abc import Sequence
from typing import Any

from server_stub.children import read_task
from server_stub.notify import WHOLE_URL
from server_stub.notify.markup import fit

_DEADLINE_SECONDS = 300
_CUT_OFF = "the sending was cut off, so the message may have arrived"
_UNNAMED = "the service did not take the message; check the URL against Apprise's page for that service"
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


def _recipients(urls: list[str]) -> list[str]:
    from server_stub.notify import plugin

    def of(service: Any) -> str:
        if isinstance(service, plugin.TrackedMail):
            return ", ".join(address for _, address in service.targets)
        return str(service.service_name)  # its host, path or channel may be the secret

    return [of(plugin.load(url, (), lambda: None)) for url in urls]


def _send(url: str, title: str, body: str, file: str | None, skip: Sequence[str] = ()) -> None:
    from apprise import Apprise, AppriseResultStatus, NotifyFormat

    from server_stub.notify import causes, plugin

    def answer_in_case_of_a_kill() -> None:
        _answer([[*service.took], [*log.in_doubt, WHOLE_URL], _CUT_OFF, ""])

    service = plugin.load(url, skip, on_taken=answer_in_case_of_a_kill)
    log = causes.FailureLog(service)
    takes_markdown = service.resolve_format("text") == NotifyFormat.MARKDOWN
    title, body = fit(
        title,
        body,
        title_limit=service.title_maxlen,
        limit=service.body_maxlen,
        chat="mailto" not in service.schemas(),
        markdown=takes_markdown or not _READ_MARKDOWN.isdisjoint(service.schemas()),
    )
    answer_in_case_of_a_kill()
    body_format = "markdown" if takes_markdown else "text"
    sent = Apprise(service).notify(body, title, body_format=body_format, attach=file)
    if sent.status == AppriseResultStatus.TIMEOUT:
        log.note_unanswered()
    took, cause = ({WHOLE_URL}, "") if sent else (set(), log.cause or _UNNAMED)
    _answer([[*service.took, *took], [*log.in_doubt], cause, log.detail])


def _answer(value: object) -> None:
    print(json.dumps(value), flush=True)


def _main() -> None:
    signal.alarm(_DEADLINE_SECONDS)
    name, *arguments = read_task()
    if name == "send":
        _send(*arguments)
    elif name == "recipients":
        _answer(_recipients(*arguments))
    else:
        _answer(_check(*arguments))
    os._exit(0)  # the receiver waits for this, and no thread of Apprise may put it off


if __name__ == "__main__":
    _main()
