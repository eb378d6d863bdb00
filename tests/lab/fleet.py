"""A receiver inside the test's process, on a clock that the test moves, and reports to feed it."""

from datetime import datetime, timedelta, timezone

from fastapi.testclient import TestClient

from server_stub.app import create_app
from server_stub.fleet.tokens import create_token
from server_stub.receiver import Receiver

START = datetime(2026, 3, 1, 12, tzinfo=timezone.utc)


def update(name="curl", current="1.0", new="1.1", **fields):
    versions = {"current_version": current, "new_version": new}
    return {"name": name, **versions, "type": "regular", "priority": "normal", **fields}


def checker(*updates, name="apt", **fields):
    return {"name": name, "summary": f"{len(updates)} updates", "updates": list(updates), **fields}


def report(*checkers, hostname="web-01", timestamp=START, **fields):
    checkers = list(checkers) or [checker()]
    updates = [listed for entry in checkers for listed in entry.get("updates") or []]
    return {
        "hostname": hostname,
        "timestamp": iso(timestamp) if isinstance(timestamp, datetime) else timestamp,
        "total_updates": len(updates),
        "has_security": any(one["type"] == "security" or one["priority"] == "critical" for one in updates),
        "checkers": checkers,
        **fields,
    }


def iso(time):
    return time.isoformat().replace("+00:00", "Z")


def bearer(secret):
    return {"Authorization": f"Bearer {secret}"}


class Fleet:
    """Use in a `with`. It starts with the tokens `agent` and `reader`; `options` go to `create_app`."""

    def __init__(self, database, **options):
        self.database = database
        self.now = START
        self.app = create_app(Receiver(database, lambda: self.now), **options)
        self.client = TestClient(self.app)

    def __enter__(self):
        self.agent = self.token("agent")
        self.reader = self.token("reader", "read")
        self.client.__enter__()
        return self

    def __exit__(self, *failure):
        self.client.__exit__(*failure)

    def wait(self, **length):
        self.now += timedelta(**length)
        return self.now

    def token(self, name, scope="report", lifetime=None):
        return self.change(create_token, name, scope, self.now, lifetime)

    def change(self, action, *arguments):
        """Calls `action(connection, *arguments)` in a write transaction."""
        with self.database.write() as connection:
            return action(connection, *arguments)

    def rows(self, table):
        with self.database.read() as connection:
            return connection.execute(table.select().order_by(*table.primary_key)).all()

    def post(self, body, token=None, key=None, headers=()):
        """The answer to a body, given as bytes, an iterator of bytes, or data for JSON."""
        headers = {
            **bearer(token or self.agent),
            **({"Idempotency-Key": key} if key else {}),
            **dict(headers),
        }
        content = {"json" if isinstance(body, dict | list) else "content": body}
        return self.client.post("/api/v1/report", headers=headers, **content)

    def send(self, *checkers, **fields):
        """The receipt for a report, by default stamped now, that must be taken."""
        answer = self.post(report(*checkers, **{"timestamp": self.now, **fields}))
        assert answer.status_code == 201, answer.text
        return answer.json()

    def ask(self, path):
        return self.client.get(path, headers=bearer(self.reader))

    def get(self, path):
        answer = self.ask(path)
        assert answer.status_code == 200, answer.text
        return answer.json()

    def machines(self, query=""):
        return self.get(f"/api/v1/machines?{query}")["items"]
