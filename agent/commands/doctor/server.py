"""The doctor's look at the receiver, by posting an empty object: it is authenticated, and never stored."""

from collections.abc import Iterator
from datetime import datetime, timedelta, timezone
from email.utils import parsedate_to_datetime

from requests.exceptions import SSLError

from agent.commands.doctor.verdict import Grade, Verdict
from agent.commands.installation import agent_command
from agent.config.loading import Config
from agent.config.token import find_token
from agent.delivery.client import Client, NotDelivered
from agent.errors import UsageError
from checkers.toolkit.hints import command
from checkers.toolkit.http import Response
from protocol.duration import rough_duration

_SUBJECTS = ("server", "TLS", "token", "clock")
_TOLERANCE = timedelta(minutes=5)
_NOT_A_REPORT = 422


def receiver(config: Config) -> Iterator[Verdict]:
    if not (url := config.core.server.url):
        remedy = agent_command("setup", "--url", "URL")
        text = f"No [server] url, so reports are only printed. `{remedy}` sets one."
        yield Verdict(Grade.SKIP, "server", text)
        return
    found = {}
    try:
        token = find_token(config)
    except UsageError as error:
        token = "no-token"  # the rest can still be tried
        found["token"] = Verdict(Grade.FAIL, "token", str(error))
    for verdict in _probe(config, url, token):
        found.setdefault(verdict.subject, verdict)
    for subject in _SUBJECTS:
        yield found.get(
            subject, Verdict(Grade.SKIP, subject, "not checked, for want of the receiver's answer")
        )


def _probe(config: Config, url: str, token: str) -> Iterator[Verdict]:
    try:
        client = Client(url, token, config.core.server.ca_file)
        answer = client.post(b"{}", {})
    except UsageError as error:
        yield Verdict(Grade.FAIL, "TLS", str(error))
        return
    except NotDelivered as error:
        yield Verdict(Grade.FAIL, "TLS" if isinstance(error.__context__, SSLError) else "server", str(error))
        return
    yield _tls(client)
    yield _clock(answer)
    if answer.status not in (_NOT_A_REPORT, 401, 403):
        yield Verdict(Grade.FAIL, "server", str(client.failure(answer)))
        return
    yield Verdict(Grade.OK, "server", f"{url} answers")
    if answer.status == _NOT_A_REPORT:
        yield Verdict(Grade.OK, "token", "accepted")
    else:
        yield Verdict(Grade.FAIL, "token", str(client.failure(answer)))


def _tls(client: Client) -> Verdict:
    if client.url.startswith("https:"):
        return Verdict(Grade.OK, "TLS", f"the certificate of {client.host} is valid")
    return Verdict(Grade.WARN, "TLS", "Plain HTTP is safe only within one machine. Otherwise use https://.")


def _clock(answer: Response) -> Verdict:
    try:
        theirs = parsedate_to_datetime(answer.headers.get("Date", ""))
    except ValueError:
        return Verdict(Grade.SKIP, "clock", "the answer has no date to compare with")
    ahead = datetime.now(timezone.utc) - theirs.replace(tzinfo=theirs.tzinfo or timezone.utc)
    if abs(ahead) <= _TOLERANCE:
        return Verdict(Grade.OK, "clock", "agrees with the receiver's")
    side = "ahead of" if ahead > _TOLERANCE else "behind"
    return Verdict(
        Grade.FAIL,
        "clock",
        f"It is {rough_duration(abs(ahead))} {side} the receiver's. "
        f"Run `{command('timedatectl', 'set-ntp', 'true')}` on the machine that is wrong.",
    )
