"""A real SMTP server on a free loopback port, which keeps what it is sent."""

import email
import email.policy

from aiosmtpd.controller import Controller

from tests.lab.tools import free_port, wait_for


class MailServer:
    """Use in a `with`. After `stop()`, `start()` takes the same port again and `messages` stay."""

    def __init__(self):
        self.port = free_port()
        self.messages = []
        self._controller = None

    def __enter__(self):
        return self.start()

    def __exit__(self, *_):
        self.stop()

    def start(self):
        # A controller closes its event loop when it stops, so each start needs a new one.
        self._controller = Controller(self, "127.0.0.1", self.port, server_hostname="lab", ready_timeout=30)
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

    async def handle_DATA(self, server, session, envelope):
        self.messages.append(email.message_from_bytes(envelope.content, policy=email.policy.default))
        return "250 OK"
