"""The real npm, a loopback registry that it can install from, and trees written by hand."""

import base64
import gzip
import hashlib
import io
import json
import os
import shutil
import subprocess
import tarfile
import time
from pathlib import Path
from unittest import mock
from urllib.parse import unquote

from checkers.npm import semver
from tests.lab.debian_root import built_once
from tests.lab.tools import need, system_only
from tests.lab.web import Reply, WebServer

BULK = "/-/npm/v1/security/advisories/bulk"
_MANAGERS = {"pnpm": "pnpm@10.34.10", "Yarn 1": "yarn@1.22.22", "Yarn": "@yarnpkg/cli-dist@4.9.2"}
_OWN_ENVIRONMENT = dict(os.environ)  # before any test points npm at its own registry


class Registry(WebServer):
    """Use in a `with`. `intercept(request)` may give a Reply of its own."""

    def __init__(self, *, latency=0, base="", tls=None):
        super().__init__(self._respond, tls=tls)
        self.packuments, self.tarballs, self.advisories = {}, {}, {}
        self.latency, self.base = latency, base
        self.intercept = lambda request: None
        self.address = f"{self.url}{base}/"
        self.key = self.address.partition(":")[2]  # as a login's key in an npmrc begins

    def publish(self, name, *versions, tag="latest", date="2020-01-01", bundle=None, wrap=None, **fields):
        """`bundle` gives the name and version of each package that comes inside the tarball.

        `wrap` gives those that its npm-shrinkwrap.json names.
        """
        packument = self.packuments.setdefault(
            name, {"name": name, "dist-tags": {}, "versions": {}, "time": {}}
        )
        if bundle:
            fields["bundleDependencies"] = list(bundle)
        for version in versions:
            manifest = {"name": name, "version": version, **fields}
            path = f"/{name}/-/{version}.tgz"
            files = {"npm-shrinkwrap.json": self._shrinkwrap(manifest, wrap)} if wrap else {}
            self.tarballs[path] = packed = tarball(manifest, bundle or {}, files)
            integrity = "sha512-" + base64.b64encode(hashlib.sha512(packed).digest()).decode()
            dist = {"tarball": self.url + self.base + path, "integrity": integrity}
            dist["shasum"] = hashlib.sha1(packed).hexdigest()
            packument["versions"][version] = {**manifest, "dist": dist, "_hasShrinkwrap": bool(wrap)}
            packument["time"][version] = f"{date}T00:00:00.000Z"
            packument["dist-tags"][tag] = version

    def _shrinkwrap(self, manifest, versions):
        packages = {"": manifest}
        for name, version in versions.items():
            dist = self.packuments[name]["versions"][version]["dist"]
            packages[f"node_modules/{name}"] = {"version": version, "resolved": dist["tarball"]}
        return {"lockfileVersion": 3, "packages": packages}

    def unpublish(self, name, version):
        packument = self.packuments[name]
        del packument["versions"][version], self.tarballs[f"/{name}/-/{version}.tgz"]
        packument["dist-tags"]["latest"] = max(packument["versions"], key=semver.parse)

    def advise(self, name, affected, severity="high"):
        """Gives the advisory's URL."""
        number = 1 + sum(map(len, self.advisories.values()))
        url = f"https://advisories.example/GHSA-{number}"
        self.advisories.setdefault(name, []).append(
            {"id": number, "url": url, "title": "Flaw", "severity": severity, "vulnerable_versions": affected}
        )
        return url

    @property
    def audited(self):
        """Every name that the advisory call was given."""
        return {name for request in self.requests if request.method == "POST" for name in _asked(request)}

    def _respond(self, request):
        time.sleep(self.latency)
        if reply := self.intercept(request):
            return reply
        path = unquote(request.path).removeprefix(self.base)
        if request.method == "POST" and path == BULK:
            found = {name: self._matching(name, versions) for name, versions in _asked(request).items()}
            return Reply(200, {name: advisories for name, advisories in found.items() if advisories})
        if path in self.tarballs:
            return Reply(200, self.tarballs[path])
        if not (packument := self.packuments.get(path[1:])):
            return Reply(404, {"error": "Not found"})
        short = "install-v1" in request.headers.get("Accept", "")
        return Reply(200, {key: value for key, value in packument.items() if not (short and key == "time")})

    def _matching(self, name, versions):
        return [
            advisory
            for advisory in self.advisories.get(name, ())
            if any(
                semver.satisfies(semver.parse(v), advisory["vulnerable_versions"], prereleases=True)
                for v in versions
            )
        ]


def _asked(request):
    packed = request.headers["Content-Encoding"] == "gzip"
    return json.loads(gzip.decompress(request.body) if packed else request.body)


def tarball(manifest, bundle, files):
    files = {"package.json": manifest, **files, **dict.fromkeys(manifest.get("bin", {}).values(), 0)}
    for name, version in bundle.items():
        files[f"node_modules/{name}/package.json"] = {"name": name, "version": version}
    packed = io.BytesIO()
    with tarfile.open(fileobj=packed, mode="w:gz", compresslevel=1) as archive:
        for path, content in files.items():
            data = json.dumps(content).encode()
            info = tarfile.TarInfo(f"package/{path}")
            info.size = len(data)
            archive.addfile(info, io.BytesIO(data))
    return packed.getvalue()


def write_package(folder, **manifest):
    folder.mkdir(parents=True, exist_ok=True)
    (folder / "package.json").write_text(json.dumps(manifest))
    return folder


def put(holder, name, version, key=None, **fields):
    """Installs a package by hand, in the node_modules of `holder`."""
    return write_package(holder / "node_modules" / (key or name), name=name, version=version, **fields)


def isolated_env(home, registry):
    """An environment without the developer's npm settings and proxies, in which npm uses `registry`."""
    kept = {
        name: value
        for name, value in os.environ.items()
        if not name.lower().startswith(("npm_", "nvm_", "yarn_", "pnpm_", "xdg_"))
        and not name.lower().endswith("_proxy")
    }
    quiet = {f"npm_config_{key}": "false" for key in ("audit", "fund", "update_notifier")}
    home.mkdir(exist_ok=True)
    (home / "global-npmrc").write_text(f"registry={registry.address}\n")
    return {**kept, **quiet, "HOME": str(home), "npm_config_globalconfig": str(home / "global-npmrc")}


def npm(folder, *arguments, env=None, ok=(0,)):
    system_only("npm itself")
    done = subprocess.run(["npm", *map(str, arguments)], cwd=folder, env=env, capture_output=True, text=True)
    assert done.returncode in ok, done.stdout + done.stderr
    return done.stdout


def manager_folder(manager):
    """The folder with the command of pnpm, Yarn 1 or today's Yarn."""
    system_only("npm itself")
    need("npm")

    def build(folder):
        package = _MANAGERS[manager]
        npm(write_package(folder), "install", "--ignore-scripts", "--no-audit", package)

    with mock.patch.dict(os.environ, _OWN_ENVIRONMENT, clear=True):
        return built_once("node-manager", _MANAGERS[manager], build) / "node_modules/.bin"


def real_registry():
    """The address of the one that this machine's npm uses, ending in a slash."""
    return npm("/", "config", "get", "registry", env=_OWN_ENVIRONMENT).strip().rstrip("/") + "/"


def npm_json(folder, *arguments):
    """For `outdated` and `audit`, which exit with 1 when they find something."""
    return json.loads(npm(folder, *arguments, "--json", ok=(0, 1)))


def with_npms_modules(script, given):
    """What a function in JavaScript makes of `given`, where `require` finds the packages inside npm."""
    inside = Path(shutil.which("npm")).resolve().parent.parent / "package.json"
    program = f"""
        const given = JSON.parse(require('fs').readFileSync(0, 'utf8'))
        console.log(JSON.stringify(({script})(require('module').createRequire(process.argv[1]), given)))"""
    done = subprocess.run(
        ["node", "-e", program, inside], input=json.dumps(given), capture_output=True, text=True
    )
    assert done.returncode == 0, done.stderr
    return json.loads(done.stdout)
