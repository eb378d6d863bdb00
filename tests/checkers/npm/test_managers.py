"""Registries and logins that only the files of Yarn, pnpm or Bun name."""

import base64
import json
import os
import subprocess

import pytest

from tests.lab.debian_root import built_once
from tests.lab.npm import Registry, npm, write_package
from tests.lab.tools import need, need_root
from tests.lab.web import Reply

PAIR = "Basic " + base64.b64encode(b"me:pw").decode()
TOOLS = "yarn@1.22.22 @yarnpkg/cli-dist@4.18.1 pnpm@10.34.10"
YARN_1, YARN, PNPM = "yarn/bin/yarn.js", "@yarnpkg/cli-dist/bin/yarn.js", "pnpm/bin/pnpm.cjs"
SCOPE = "npmScopes:\n  corp:\n    npmRegistryServer: '{url}'\n"
BOTH = {("a", "1.0.0", "1.1.0"), ("@corp/b", "1.0.0", "1.1.0")}


@pytest.fixture(scope="module")
def tools(system_test):
    need("npm")

    def install(draft):
        npm(
            write_package(draft),
            "install",
            "--ignore-scripts",
            "--no-bin-links",
            "--no-audit",
            *TOOLS.split(),
        )

    return built_once("node-managers", TOOLS, install) / "node_modules"


@pytest.fixture
def private(registry):
    """Has @corp/b, for those who show `private.login`."""
    with Registry(base="/npm") as server:
        server.login = "Bearer t"
        server.intercept = lambda request: (
            None if request.headers["Authorization"] == server.login else Reply(401, {})
        )
        server.publish("@corp/b", "1.0.0")
        registry.publish("a", "1.0.0")
        yield server


def write(host, private, files):
    for name, text in files.items():
        path = host.folder / name
        path.parent.mkdir(parents=True, exist_ok=True)
        with path.open("a") as file:
            file.write(text.replace("{url}", private.address).replace("{key}", private.key) + "\n")


def newer(host, private, **settings):
    host.registry.publish("a", "1.1.0")
    private.publish("@corp/b", "1.1.0")
    host.registry.requests.clear()
    found = host.check(**settings)
    assert "@corp/b" not in host.registry.audited
    assert not any("corp" in each.path or each.headers["Authorization"] for each in host.registry.requests)
    return found


@pytest.mark.parametrize(
    ("tool", "files", "login"),
    [
        (YARN, {"app/.yarnrc.yml": SCOPE + "    npmAuthToken: t"}, "Bearer t"),
        (
            YARN,
            {".yarnrc.yml": SCOPE, "home/.yarnrc.yml": "npmRegistries: {'{key}': {npmAuthIdent: 'me:pw'}}"},
            PAIR,
        ),
        (YARN, {"home/.yarnrc.yml": SCOPE + 'npmAuthToken: "${UNSET:-t}"'}, "Bearer t"),
        (
            YARN_1,
            {"app/.yarnrc": '"@corp:registry" "{url}"', "home/.npmrc": "{key}:_authToken=t"},
            "Bearer t",
        ),
        (YARN_1, {"home/.yarnrc": '"@corp:registry" "{url}"', ".npmrc": "{key}:_authToken=t"}, "Bearer t"),
        (
            PNPM,
            {
                "app/pnpm-workspace.yaml": "registries:\n  '@corp': {url}",
                "home/.config/pnpm/rc": "{key}:_authToken=t",
            },
            "Bearer t",
        ),
    ],
)
def test_what_the_real_manager_installed_is_checked_where_it_came_from(
    tools, host, registry, private, monkeypatch, tool, files, login
):
    for name in [name for name in os.environ if name.startswith(("XDG_", "YARN_"))]:
        monkeypatch.delenv(name)
    monkeypatch.setenv("YARN_CACHE_FOLDER", str(host.folder / "yarn"))  # root's is not in its home
    private.login = login
    write_package(host.app, name="app", dependencies={"a": "^1.0.0", "@corp/b": "^1.0.0"})
    write(host, private, files)
    usual = {
        YARN: {
            "app/.yarnrc.yml": f"npmRegistryServer: {registry.address}\nnodeLinker: node-modules\n"
            "unsafeHttpWhitelist: [127.0.0.1]\nenableTelemetry: false\nenableImmutableInstalls: false"
        },
        YARN_1: {"app/.yarnrc": f'registry "{registry.address}"\ndisable-self-update-check true'},
        PNPM: {"app/pnpm-workspace.yaml": f"  default: {registry.address}"},
    }
    write(host, private, usual[tool])
    if tool != PNPM:
        (host.home / "global-npmrc").write_text(f"registry={registry.url}/not-this-one/")
    done = subprocess.run(["node", tools / tool, "install"], cwd=host.app, capture_output=True, text=True)
    assert done.returncode == 0, done.stdout + done.stderr
    found = newer(host, private)
    assert (found.rows, found.errors, private.audited) == (BOTH, [], {"@corp/b"})


@pytest.mark.parametrize(
    ("files", "login"),
    [
        ({"app/.yarnrc.yml": SCOPE + "    npmAuthToken: 007"}, "Bearer 007"),
        ({"app/.yarnrc.yml": SCOPE, "app/node_modules/.package-lock.json": "{}"}, None),
        ({"app/.yarnrc": "# note\n'@corp:registry': {url} # ours"}, None),
        ({"app/bunfig.toml": '[install.scopes]\ncorp = "{url}"'}, None),
        (
            {"app/bunfig.toml": 'install.scopes."@corp" = { url="{url}", username="me", password="pw" }'},
            PAIR,
        ),
        (
            {
                "app/bun.lock": "",
                "home/.bunfig.toml": 'install.scopes.corp = { url = "{url}", token = "$T" }',
            },
            "Bearer t",
        ),
        (
            {
                "app/pnpm-workspace.yaml": "registries:\n  {url}:\n    scopes: ['@corp']",
                "home/.config/pnpm/auth.ini": "{key}:_authToken=any\n{key}:@corp:_authToken=t",
            },
            "Bearer t",
        ),
        (
            {
                "app/node_modules/.modules.yaml": "",
                "home/.config/pnpm/config.yaml": "_auth: {'{url}': {'@corp': {authToken: t}}}",
            },
            "Bearer t",
        ),
    ],
)
def test_the_other_documented_forms(host, private, monkeypatch, files, login):
    monkeypatch.setenv("T", "t")
    private.login = login
    host.project({"a": "1.0.0", "@corp/b": "1.0.0"})
    write(host, private, files)
    found = newer(host, private)
    assert (found.rows, found.errors) == (BOTH, [])


def test_a_leftover_file_does_not_move_npms_default_registry(host, registry, private):
    host.project({"a": "1.0.0"})
    write(
        host,
        private,
        {"app/.yarnrc.yml": "npmRegistryServer: {url}", "app/node_modules/.package-lock.json": "{}"},
    )
    assert (newer(host, private).rows, private.requests) == ({("a", "1.0.0", "1.1.0")}, [])


@pytest.mark.system
@pytest.mark.parametrize(
    ("name", "broken", "words", "mended"),
    [
        (".yarnrc.yml", SCOPE + "   npmAuthToken: 's3cret", "line 4 is not valid YAML", SCOPE),
        (".yarnrc.yml", "npmScopes: {corp: s3cret}", "not a table", SCOPE),
        (".yarnrc.yml", "npmRegistryServer: {s3cret: x}", "not text", SCOPE),
        (".yarnrc.yml", "npmScopes: " + "[" * 5000, "not valid YAML", SCOPE),
        (".yarnrc.yml", SCOPE.replace("{url}", "${CORP:-https://other.test}"), "Write it out", SCOPE),
        (".yarnrc", '"@corp:registry" "s3cret', "line 1", '"@corp:registry" "{url}"'),
        ("pnpm-workspace.yaml", "registries: [s3cret]", "not a table", "registries: {'@corp': '{url}'}"),
        ("bunfig.toml", "[install.scopes]\ncorp = s3cret", "line 2", 'install.scopes.corp = "{url}"'),
        ("bunfig.toml", 'install.scopes.corp = "$CORP"', "Write it out", 'install.scopes.corp = "{url}"'),
        (".npmrc", "@corp:registry=${CORP?}", "Write it out", "@corp:registry={url}"),
        (".npmrc", "@${ORG}:registry={url}", "Write it out", "@corp:registry={url}"),
    ],
    ids=lambda value: value[:20],
)
def test_a_config_that_cannot_be_followed_is_said_and_leaks_no_name(
    host, private, name, broken, words, mended
):
    if ":-" in broken:
        need_root()  # anyone else's own project is read with their variables
    private.login = None
    host.project({"a": "1.0.0", "@corp/b": "1.0.0"})
    write(host, private, {f"app/{name}": broken})
    found = newer(host, private)
    assert str(host.app / name) in found.error
    assert words in found.error
    assert "s3cret" not in found.error
    assert (("a", "1.0.0", "1.1.0") in found.rows) == (words == "Write it out")
    (host.app / name).unlink()
    write(host, private, {f"app/{name}": mended})
    found = newer(host, private)
    assert (found.rows, found.errors) == (BOTH, [])


@pytest.mark.system
@pytest.mark.parametrize("name", [".yarnrc.yml", ".npmrc"])
def test_a_project_cannot_draw_roots_login_that_has_no_address(host, private, name):
    need_root()
    host.project({"a": "1.0.0", "@corp/b": "1.0.0"})
    texts = {
        ".yarnrc.yml": (
            SCOPE,
            json.dumps({"npmAuthToken": "t", "npmScopes": {"corp": {"npmAuthToken": "t"}}}),
        ),
        ".npmrc": ("registry={url}", "_authToken=t"),
    }
    write(host, private, dict(zip((f"app/{name}", f"home/{name}"), texts[name], strict=True)))
    assert "401" in host.check().error
    assert {request.headers["Authorization"] for request in private.requests} == {None}


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "latin-1"])
@pytest.mark.parametrize(
    ("name", "text"),
    [
        (".yarnrc.yml", SCOPE),
        (".yarnrc", '"@corp:registry" "{url}"'),
        ("bunfig.toml", 'install.scopes.corp = "{url}"'),
    ],
)
def test_they_read_the_same_however_they_were_saved(host, private, name, text, encoding):
    private.login = None
    host.project({"a": "1.0.0", "@corp/b": "1.0.0"})
    text = f"{text}\n# café\n".replace("{url}", private.address).replace("\n", "\r\n")
    (host.app / name).write_bytes(text.encode(encoding))
    assert newer(host, private).rows == BOTH
