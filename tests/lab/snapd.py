"""A stand-in for snapd on a private socket, and the real snapd with a stand-in for its store."""

import json
import socket
import socketserver
from datetime import datetime, timezone

from tests.lab.systems import write
from tests.lab.web import Reply, WebServer


class OnSocket(WebServer):
    """A WebServer on a Unix socket. Use in a `with`."""

    address_family = socket.AF_UNIX
    server_port = 0

    def __init__(self, path, respond):
        path.parent.mkdir(parents=True, exist_ok=True)
        self._path = path
        super().__init__(respond)
        self.RequestHandlerClass = type(
            "Plain", (self.RequestHandlerClass,), {"disable_nagle_algorithm": False}
        )

    def server_bind(self):
        self.server_address = str(self._path)
        socketserver.TCPServer.server_bind(self)


class FakeSnapd(OnSocket):
    """Answers in the shapes of snapd's manual. `replies` overrides what a path gets."""

    def __init__(self, root):
        super().__init__(root / "run/snapd.socket", self._answer)
        self.root, self.snaps, self.candidates, self.replies = root, [], [], {}
        self.refresh = {"timer": "00:00~24:00/4", "next": "2026-03-01T06:00:00+01:00"}

    def install(self, name, offered=None, revision="1", **fields):
        write(self.root, f"var/lib/snapd/snaps/{name}_{revision}.snap", "")
        snap = {"name": name, "version": "1.0", "revision": revision, "status": "active"}
        named = {key.replace("_", "-"): value for key, value in fields.items()}
        self.snaps.append({**snap, "tracking-channel": "latest/stable", **named})
        if offered:
            self.candidates.append({"name": name, "version": "1.1", "revision": offered})

    def _answer(self, request):
        results = {
            "/v2/snaps": self.snaps,
            "/v2/system-info": {"refresh": self.refresh},
            "/v2/find?select=refresh": self.candidates,
        }
        return self.replies.get(request.path, Reply(200, {"type": "sync", "result": results[request.path]}))


class Store(WebServer):
    """Offers revision 2 of the snaps in `newer`. It cannot sign, so nothing can be installed from it."""

    def __init__(self, *newer):
        super().__init__(self._answer)
        self.newer, self.asked, self.before = set(newer), [], lambda: None

    def _answer(self, request):
        if request.path != "/v2/snaps/refresh":
            return Reply(404, {})
        if reply := self.before():
            return reply
        names = [action["snap-id"].rstrip("0") for action in json.loads(request.body)["actions"]]
        self.asked.append(sorted(names))
        return Reply(200, {"results": list(map(self._result, names))})

    def _result(self, name):
        revision = 2 if name in self.newer else 1
        identity = {"name": name, "snap-id": _id_of(name)}
        snap = {"revision": revision, "version": f"{revision}.0", "type": "app", "confinement": "strict"}
        snap["publisher"] = {"id": "lab", "username": "lab"}
        return {"result": "refresh", "instance-key": _id_of(name), **identity, "snap": identity | snap}


def _id_of(name):
    return name.ljust(32, "0")


def point_snapd_at(container, store):
    """Call before snapd is installed in a booted container, since that starts it."""
    container.lend(store.server_port)
    container.drop_in("snapd.service", f"[Service]\nEnvironment=SNAPPY_FORCE_API_URL={store.url}/\n")


def stage_snaps(container, snaps, **refresh):
    """Writes snaps into snapd's state, since it cannot mount one in a container.

    `snaps` gives each name what differs from an ordinary snap, and `refresh` has the settings of that name.
    Without the real store's signature, snapd looks for a store snap's refreshes but refuses to describe it.
    """
    container.sh("systemctl start snapd.socket; snap wait system seed.loaded; systemctl stop snapd")
    state = json.loads(container.sh("cat /var/lib/snapd/state.json"))
    now = datetime.now(timezone.utc).isoformat()
    state["data"] |= {"snaps": {}, "last-refresh": now, "config": {"core": {"refresh": refresh}}}
    for name, fields in snaps.items():
        revision = fields.get("current", "1")
        origin = {} if revision.startswith("x") else {"snap-id": _id_of(name)}
        usual = {"type": "app", "active": True, "current": revision, "channel": "latest/stable"}
        sequence = [{"name": name, "revision": revision, **origin}]
        state["data"]["snaps"][name] = {**usual, "sequence": sequence, **fields}
        container.write(f"/snap/{name}/{revision}/meta/snap.yaml", f"name: {name}\nversion: '1.0'\n")
        container.write(f"/var/lib/snapd/snaps/{name}_{revision}.snap", "")
    container.write("/var/lib/snapd/state.json", json.dumps(state), "600")
    container.sh("systemctl reset-failed snapd; systemctl start snapd")
