"""On hosts whose npm settings are drawn by lot, the check finds what `npm outdated` finds."""

import base64
import contextlib
import random
import ssl

import pytest
import trustme

from tests.lab.npm import Registry, npm_json
from tests.lab.tools import free_port
from tests.lab.web import Proxy, Reply

PAIR = base64.b64encode(b"me:pw").decode()
RANKS = ["environment", "project", "user", "global"]
# As root, the agent does not let a project's file route root's login.
ROUTE = ("proxy", "https-proxy", "noproxy", "cafile", "strict-ssl")

pytestmark = pytest.mark.filterwarnings("ignore::urllib3.exceptions.InsecureRequestWarning")


class Settings:
    """Puts each setting into some layer, and often a wrong value into a weaker one."""

    def __init__(self, lot):
        self.lot, self.layers, self.variables = lot, {rank: {} for rank in RANKS}, {}

    def put(self, key, value, wrong=None):
        ranks = [1, 2, 3] if key.startswith("@") else [0, 2, 3] if key in ROUTE else [0, 1, 2, 3]
        rank = self.lot.choice(ranks)
        # As root, the agent fills no variable into a project's file.
        if rank > 1 and value != "null" and self.lot.random() < 0.3:
            self.variables[name := f"VALUE_{len(self.variables)}"] = value
            value = f"${{{name}}}"
        self.layers[RANKS[rank]][key] = value
        if wrong and RANKS[rank + 1 :]:
            self.layers[self.lot.choice(RANKS[rank + 1 :])][key] = wrong

    def write(self, host, monkeypatch):
        files = {
            "project": host.app / ".npmrc",
            "user": host.home / ".npmrc",
            "global": host.home / "global-npmrc",
        }
        if self.lot.random() < 0.3:
            files["user"] = host.home / "moved"
            self.layers[self.lot.choice(RANKS[:2])]["userconfig"] = "~/moved"
        for rank, path in files.items():
            form = self.lot.choice(["{}={}\n", '{} = "{}"\r\n', "; note\n  {}={} ; why\n"])
            path.write_text("".join(form.format(*pair) for pair in self.layers[rank].items()))
        given = {f"npm_config_{key}": value for key, value in self.layers["environment"].items()}
        for name, value in {**given, **self.variables}.items():
            monkeypatch.setenv(name, value)


def guard(settings, server):
    """Gives the address to configure for a registry, which may now want a login."""
    lot, address = settings.lot, server.address.removesuffix(settings.lot.choice(["/", ""]))
    key = lot.choice([server.key, server.key.rstrip("/"), server.url.partition(":")[2] + "/"])
    kind = lot.choice(["none", "token", "token", "pair", "name", "address"])
    wanted = {"none": None, "token": "Bearer t"}.get(kind, f"Basic {PAIR}")
    if kind == "token":
        settings.put(f"{key}:_authToken", "t", wrong="old")
    elif kind == "pair":
        settings.put(f"{key}:_auth", PAIR)
    elif kind == "name":
        settings.put(f"{key}:username", "me", wrong="other")
        settings.put(f"{key}:_password", "cHc=")
    if kind == "address" or (kind == "token" and lot.random() < 0.3):
        address = address.replace("//", "//me:pw@")
    server.intercept = lambda request: None if request.headers["Authorization"] == wanted else Reply(401, {})
    return address


def trust(settings, host):
    lot, ca, context = settings.lot, trustme.CA(), ssl.create_default_context(ssl.Purpose.CLIENT_AUTH)
    ca.issue_cert("127.0.0.1", "localhost").configure_cert(context)  # the name that npm checks via a proxy
    ca.cert_pem.write_to_path(host.home / "ca.pem")
    kind = lot.choice(["cafile", "home", "extra", "off"])
    if kind == "extra":
        settings.variables["NODE_EXTRA_CA_CERTS"] = str(host.home / "ca.pem")
        settings.put("cafile", str(host.folder / "absent.pem"))
    elif kind == "off":
        settings.put("strict-ssl", "false", wrong="true")
    else:
        settings.put("cafile", "~/ca.pem" if kind == "home" else str(host.home / "ca.pem"))
    return context


def route(settings, proxy, dead):
    kind = settings.lot.choice(["none", "setting", "variable", "bypass", "bypass variable", "taken back"])
    if kind == "setting":
        settings.put(settings.lot.choice(["proxy", "https-proxy"]), proxy, wrong=dead)
    elif kind == "variable":
        settings.variables["HTTPS_PROXY"] = proxy
    elif kind == "bypass":
        settings.put("proxy", dead)
        settings.put("noproxy", "other.test,127.0.0.1")
    elif kind == "bypass variable":
        settings.variables |= {"https_proxy": dead, "NO_PROXY": "other.test, 127.0.0.1"}
    elif kind == "taken back":
        settings.put("proxy", settings.lot.choice(["null", "false"]), wrong=dead)


@pytest.mark.system
@pytest.mark.parametrize("seed", range(12))
def test_the_same_updates_as_npm_and_no_error(host, monkeypatch, seed):
    lot = random.Random(seed)
    settings, dead = Settings(lot), f"http://127.0.0.1:{free_port()}/"
    host.project({"a": "1.0.0", "@corp/b": "1.0.0", "@other/c": "1.0.0"})
    with contextlib.ExitStack() as stack:
        tls = trust(settings, host) if lot.random() < 0.7 else None
        proxy = stack.enter_context(Proxy())
        if tls:
            route(settings, proxy.url, dead)
        for number, key in enumerate(["registry", "@corp:registry"], 1):
            server = stack.enter_context(Registry(base=lot.choice(["", "/api/npm"]), tls=tls))
            for name in ("a", "@corp/b", "@other/c"):  # the version tells which registry was asked
                server.publish(name, "1.0.0", f"1.{number}.0")
                server.publish(name, f"1.{number}.1", date="2024-01-01")
            settings.put(key, guard(settings, server), wrong=dead)
        extras = [("scope", "corp"), ("before", "2022-01-01"), ("audit", "false"), ("prefer-offline", "true")]
        for key, value in lot.sample([*extras, ("replace-registry-host", "always")], 2):
            settings.put(key, value)
        settings.write(host, monkeypatch)
        theirs = npm_json(host.app, "outdated", "--fetch-retries=0")
        npm_used_proxy = bool(proxy.requests)
        proxy.requests.clear()
        found = host.check()
    assert len(theirs) == 3, theirs
    assert found.errors == []
    assert found.rows == {(name, row["current"], row["wanted"]) for name, row in theirs.items()}
    assert bool(proxy.requests) == npm_used_proxy
