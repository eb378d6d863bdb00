"""A real SMTP server on a free loopback port, which keeps what it is sent."""

import email
import email.policy

from aiosmtpd.controller import Controller

from tests.lab.tools import free_port, wait_for


class MailServer:
    """Use in a `with`. After `stop()`, `start()` takes the same port again and `messages` stay."""

    def __init__(self, **options):
        self._options = {"server_hostname": "lab", "ready_timeout": 30, **options}
        self.port = free_port()
        self.messages = []
        self.recipients = []  # of every mail that was taken
        self.unknown = set()  # addresses that get 550
        self.hangs_up_on = set()  # addresses whose mail is taken without an answer
        self._controller = None

    def __enter__(self):
        return self.start()

    def __exit__(self, *_):
        self.stop()

    def start(self):
        # A controller closes its event loop when it stops, so each start needs a new one.
        self._controller = Controller(self, "127.0.0.1", self.port, **self._options)
        self._controller.start()
        return self

    def stop(self):
        if self._controller:
            self._controller.stop()
            self._controller = None

    def url(self, to="ops@example.com"):
        """The Apprise URL that mails `to` through this server."""
        return f"mailto://127.0.0.1:{self.port}?from=receiver@example.com&to={to}"

    def wait(self, count=1):
        """Every message so far, each an `email.message.EmailMessage`, once there are `count` or more."""
        wait_for(lambda: len(self.messages) >= count, f"mail number {count}")
        return list(self.messages)

    async def handle_RCPT(self, server, session, envelope, address, options):
        if address in self.unknown:
            return "550 No such user"
        envelope.rcpt_tos.append(address)
        return "250 OK"

    async def handle_DATA(self, server, session, envelope):
        self.recipients += envelope.rcpt_tos
        if self.hangs_up_on.intersection(envelope.rcpt_tos):
            server.transport.abort()
        self.messages.append(email.message_from_bytes(envelope.content, policy=email.policy.default))
        return "250 OK"
