"""The alerting of an in-process `Fleet`, which ticks as the test lets time pass."""

import json
from collections import defaultdict
from datetime import timedelta

from server_stub import notify
from server_stub.alerts.job import Alerting

BASE_URL = "https://u.example"
WINDOW = timedelta(seconds=60)


def hook_url(port, login=""):
    return f"json://{login}127.0.0.1:{port}/s3cret"


def messages(hook):
    return ["{title}\n{message}".format(**json.loads(request.body)) for request in hook.requests]


class Alerts:
    def __init__(self, fleet, *urls, digest=None):
        self.fleet, self.digest = fleet, digest
        self.restart(*urls)

    def restart(self, *urls):
        self._urls = urls or self._urls
        self._alerting = Alerting(self._urls, WINDOW, self.digest, BASE_URL)
        self.tick()

    def tick(self, **wait):
        self.fleet.wait(**wait)
        self._alerting.tick(self.fleet.app.state.receiver)

    def window(self):
        self.tick()
        self.tick(seconds=60)

    def listen(self, hours, each=lambda: None, step=6):
        """Calls `each` after every step, which is by default the timer's."""
        for done in range(0, hours, step):
            self.tick(hours=min(step, hours - done), seconds=-60)
            each()
            self.window()


class Inbox(Alerts):
    """Keeps the messages in place of sending them, which takes a process for each."""

    def __init__(self, fleet, monkeypatch, **options):
        def send(url, title, body, file, skip):
            self._unread.append(f"{title}\n{body}")
            return notify.Outcome({notify.WHOLE_URL})

        self._unread = []
        monkeypatch.setattr(notify, "send", send)
        super().__init__(fleet, "inbox://", **options)

    def unread(self):
        unread, self._unread = self._unread, []
        return unread

    def read(self):
        """The new messages, once a window has passed."""
        self.window()
        return self.unread()

    def titles(self):
        return [message.splitlines()[0] for message in self.read()]


class Teams(Alerts):
    """As `Inbox`, for the teams `web` and `db` and for `all`."""

    def __init__(self, fleet, monkeypatch, entries=("web,edge=web://", "db=db://", "all://"), **options):
        def deliver(url, title, body, *_):
            self._unread[url.removesuffix("://")].append(f"{title}\n{body}")
            return notify.Outcome({notify.WHOLE_URL})

        self._unread = defaultdict(list)
        monkeypatch.setattr(notify, "send", deliver)
        super().__init__(fleet, *entries, **options)

    def read(self):
        self.window()
        return self.unread()

    def unread(self):
        unread, self._unread = self._unread, defaultdict(list)
        return unread

    def titles(self):
        return {team: [one.splitlines()[0] for one in some] for team, some in self.read().items()}
