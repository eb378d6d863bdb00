"""Published applications, installed from the real registry as of their day, and updated by the hint.

Only the advisory call is a stand-in. Its ranges resemble real advisories, and need not equal them.
"""

import json
import tarfile

import pytest

from tests.lab.hints import runnable
from tests.lab.npm import npm, real_registry
from tests.lab.web import Reply

APPLICATIONS = {
    "http-server@0.12.0": "2019-12-15",
    "json-server@0.16.1": "2020-03-01",
    "serve@11.3.0": "2020-01-15",
}
AFFECTED = {
    "ajv": "<6.12.3",
    "async": ">=2.0.0 <2.6.4",
    "body-parser": "<1.20.3",
    "cookie": "<0.7.0",
    "ecstatic": "<4.1.3",
    "express": "<4.19.2",
    "follow-redirects": "<1.15.6",
    "http-proxy": "<1.18.1",
    "ini": "<1.3.6",
    "lodash": "<4.17.21",
    "minimatch": "<3.0.5",
    "minimist": "<0.2.4 || >=1.0.0 <1.2.6",
    "path-to-regexp": "<0.1.12 || >=0.2.0 <1.9.0 || >=2.0.0 <3.3.0",
    "qs": "<6.2.4 || >=6.5.0 <6.5.3 || >=6.7.0 <6.7.3 || >=6.9.0 <6.9.7",
    "request": "*",
    "semver": "<5.7.2 || >=6.0.0 <6.3.1",
    "tough-cookie": "<4.1.3",
}


@pytest.mark.system
@pytest.mark.timeout(1800)
@pytest.mark.parametrize("application", APPLICATIONS)
def test_the_hint_runs_to_its_end_and_npm_ci_still_works(host, registry, monkeypatch, application):
    real = real_registry()
    registry.intercept = lambda request: (
        request.method == "GET" and Reply(307, headers={"Location": real + request.path[1:]})
    )
    for name, versions in AFFECTED.items():
        registry.advise(name, versions)
    monkeypatch.setenv("npm_config_ignore_scripts", "true")  # no stranger's code runs here
    monkeypatch.setenv("npm_config_git", "false")  # and no host but the registry is asked
    with tarfile.open(host.folder / npm(host.folder, "pack", application).strip()) as archive:
        manifest = json.load(archive.extractfile("package/package.json"))
    del manifest["devDependencies"]  # a thousand more packages, none of which a server installs
    host.app.mkdir()
    (host.app / "package.json").write_text(json.dumps(manifest))
    npm(host.app, "install", f"--before={APPLICATIONS[application]}")

    found = host.check(timeout="500s")
    fixes = [update for update in found.updates if update.type == "security"]
    assert (found.errors, len(fixes) >= 5) == ([], True)
    host.paste(found.hint)
    left = host.check(timeout="500s")
    assert [update for update in left.updates if update.type == "security"] == []
    assert not runnable(left.hint)
    npm(host.app, "ci")
    npm(host.app, "ls", "--all")
    assert host.check(timeout="500s").rows == left.rows
    after = json.loads((host.app / "package.json").read_text())
    assert after["dependencies"].keys() == manifest["dependencies"].keys()
    needed = " ".join(f"{update.name} {update.phasing}" for update in fixes)
    assert all(name in needed for name, _ in after["dependencies"].items() - manifest["dependencies"].items())
