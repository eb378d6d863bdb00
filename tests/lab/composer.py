"""A Composer repository on loopback, and the real Composer to use it."""

import io
import json
import os
import subprocess
import time
import zipfile
from urllib.parse import parse_qs

from tests.lab.tools import need
from tests.lab.web import Reply, WebServer


class Repository(WebServer):
    """Speaks as Packagist does: minified p2 files, and an API for advisories."""

    def __init__(self, *, login=None, tls=None):
        super().__init__(self._answer, tls=tls)
        self.login, self.latency = login, 0
        self.intercept = lambda request: None
        self.packages, self.advisories = {}, {}
        self.root = {
            "packages": [],
            "metadata-url": "/p2/%package%.json",
            "notify-batch": "/downloads/",
            "security-advisories": {"metadata": True, "api-url": f"{self.url}/api/security-advisories/"},
        }

    def publish(self, name, *versions, **fields):
        for version in versions:
            dist = {"type": "zip", "url": f"{self.url}/dist/{name}/{version}.zip"}
            self.packages.setdefault(name, {})[version] = {
                "name": name,
                "version": version,
                "dist": dist,
                **fields,
            }

    def advise(self, name, affected, severity="high"):
        number = 1000 + sum(map(len, self.advisories.values()))
        self.advisories.setdefault(name, []).append(
            {
                "advisoryId": f"PKSA-{number}",
                "packageName": name,
                "title": "A flaw",
                "link": f"https://advisories.invalid/{number}",
                "cve": f"CVE-2020-{number}",
                "affectedVersions": affected,
                "reportedAt": "2020-01-01 00:00:00",
                "severity": severity,
                "sources": [{"name": "GitHub", "remoteId": f"GHSA-aaaa-bbbb-{number}"}],
            }
        )
        return f"CVE-2020-{number}"

    def _answer(self, request):
        time.sleep(self.latency)
        if reply := self.intercept(request):
            return reply
        if self.login and request.headers.get("Authorization") != self.login:
            return Reply(401)
        if request.path == "/packages.json":
            return Reply(200, self.root)
        if request.path.startswith("/api/"):
            names = [name for values in parse_qs(request.body.decode()).values() for name in values]
            return Reply(
                200, {"advisories": {n: self.advisories.get(n, []) for n in names if n in self.packages}}
            )
        if request.path.startswith("/dist/"):
            return Reply(200, _archive())
        name = request.path.removeprefix("/p2/").removesuffix(".json")
        if name not in self.packages:
            return Reply(200 if request.path == "/downloads/" else 404, {})
        rows = _minified(reversed(self.packages[name].values()))
        flaws = self.advisories.get(name, [])
        return Reply(
            200, {"minified": "composer/2.0", "packages": {name: rows}, "security-advisories": flaws}
        )


def _minified(rows):
    before, found = {}, []
    for row in rows:
        changed = {key: value for key, value in row.items() if before.get(key) != value}
        found.append(changed | dict.fromkeys(before.keys() - row.keys(), "__unset"))
        before = row
    return found


def _archive():
    with zipfile.ZipFile(data := io.BytesIO(), "w") as archive:
        archive.writestr("package/README", "")
    return data.getvalue()


def isolated_env(home, repository):
    """An environment without the developer's settings, in which `repository` stands in for Packagist."""
    home.mkdir(parents=True, exist_ok=True)
    listed = {"packagist.org": {"type": "composer", "url": repository.url}}
    (home / "config.json").write_text(json.dumps({"config": {"secure-http": False}, "repositories": listed}))
    kept = {
        k: v for k, v in os.environ.items() if not (k.startswith("COMPOSER") or k.lower().endswith("_proxy"))
    }
    flags = ("COMPOSER_ALLOW_SUPERUSER", "COMPOSER_NO_INTERACTION", "COMPOSER_NO_AUDIT")
    return {
        **kept,
        "COMPOSER_HOME": str(home),
        "COMPOSER_CACHE_DIR": str(home / "cache"),
        **dict.fromkeys(flags, "1"),
    }


def composer(folder, *arguments, env=None, ok=(0,)):
    command = [need("composer"), *arguments]
    done = subprocess.run(command, cwd=folder, env=env, capture_output=True, text=True, errors="replace")
    assert done.returncode in ok, done.stderr
    return done.stdout


def write_project(folder, installed=None, **manifest):
    """`installed` maps names to versions or to whole rows, and is written as Composer would record it."""
    folder.mkdir(parents=True, exist_ok=True)
    (folder / "composer.json").write_text(json.dumps(manifest))
    if installed is not None:
        rows = [{"name": n, **(v if isinstance(v, dict) else {"version": v})} for n, v in installed.items()]
        record = folder / manifest.get("config", {}).get("vendor-dir", "vendor") / "composer/installed.json"
        record.parent.mkdir(parents=True, exist_ok=True)
        record.write_text(json.dumps({"packages": rows, "dev": True}))
        (folder / "composer.lock").touch()
    return folder


def installed_in(folder):
    record = json.loads((folder / "vendor/composer/installed.json").read_text())
    return {row["name"]: row["version"] for row in record["packages"]}
