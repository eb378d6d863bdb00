"""Which registry is asked, with what login, and what its failures look like."""

import base64
import json
import ssl
import subprocess
import threading

import pytest
import trustme

from checkers import Deadline
from checkers.npm.inventory.node import Nodes
from tests.lab.npm import BULK, Registry, npm, npm_json, put, with_npms_modules, write_package
from tests.lab.tools import free_port, need, need_root
from tests.lab.web import Reply, WebServer

PAIR = base64.b64encode(b"me:pw").decode()


def logins(server):
    return {request.headers["Authorization"] for request in server.requests}


def test_the_default_registry_is_the_one_inside_the_installed_npm(host):
    expected = with_npms_modules(
        "require => require('npm-registry-fetch/lib/default-opts.js').registry", None
    )
    assert Nodes([], Deadline(host.checker().settings.timeout)).default_registry(None) == expected


def test_without_npm_or_a_setting_no_registry_is_guessed(host, monkeypatch):
    host.project({"a": "1.0.0"})
    monkeypatch.setattr("checkers.npm.inventory.node.on_path", lambda _: None)
    (host.home / "global-npmrc").unlink()
    assert f"Set registry= in {host.home}/.npmrc" in host.check().error
    host.registry.publish("a", "1.0.0")
    (host.home / ".npmrc").write_text(f"registry={host.registry.address}")
    assert host.check().errors == []


@pytest.mark.system
def test_settings_rank_as_in_npm(host, registry, monkeypatch):
    host.project({"a": "1.0.0"})
    stronger = {
        "user": (host.home / ".npmrc").write_text,
        "project": (host.app / ".npmrc").write_text,
        "env": lambda line: monkeypatch.setenv("NPM_CONFIG_REGISTRY", line.partition("=")[2]),
    }
    for name, write in stronger.items():
        write(f"registry={registry.url}/{name}")
        host.check(advisories=False)
        assert (
            registry.url + registry.requests[-1].path
            == f"{npm(host.app, 'config', 'get', 'registry').strip()}/a"
        )


@pytest.mark.parametrize(
    ("lines", "sent"),
    [
        ("{key}:_authToken=t", "Bearer t"),
        ("{key}:_authToken=${{TOKEN}}", "Bearer from-env"),
        ("{key}:_authToken=${{UNSET}}", None),
        ("{host}/:_authToken=far\n{host}/api:_authToken=near", "Bearer near"),
        ("{host}/other/:_authToken=t", None),
        ("{key}:_auth=" + PAIR, f"Basic {PAIR}"),
        ('{key}:username=me\n{key}:_password="cHc="', f"Basic {PAIR}"),
    ],
)
def test_a_scopes_registry_gets_its_login_and_no_other_does(host, registry, monkeypatch, lines, sent):
    monkeypatch.setenv("TOKEN", "from-env")
    with Registry(base="/api/npm") as private:
        host.project({"a": "1.0.0", "@corp/b": "1.0.0"}, npmrc=f"@corp:registry={private.address[:-1]}")
        (host.home / ".npmrc").write_text(
            lines.format(key=private.key, host=private.url.removeprefix("http:"))
        )
        registry.publish("a", "1.0.0")
        private.publish("@corp/b", "1.1.0")
        assert host.check().rows == {("@corp/b", "1.0.0", "1.1.0")}
    assert private.requests[-1].path.lower() == "/api/npm/@corp%2fb"
    assert (logins(private), logins(registry)) == ({sent}, {None})


@pytest.mark.parametrize("status", [401, 403, 404, 500])
def test_a_refused_package_is_an_error_and_is_not_tried_on_the_default_registry(host, registry, status):
    with WebServer(lambda _: Reply(status)) as private:
        address = private.url.replace("//", "//me:s3cret@")
        host.project({"a": "1.0.0", "@corp/b": "1.0.0"}, npmrc=f"@corp:registry={address}")
        registry.publish("a", "1.1.0")
        registry.publish("@corp/b", "9.0.0")
        found = host.check()
    assert found.rows == {("a", "1.0.0", "1.1.0")}
    assert "Could not check @corp/b" in found.error
    assert str(status) in found.error
    assert "s3cret" not in repr(found)
    assert not any("corp" in request.path for request in registry.requests)


def test_a_registry_that_knows_no_global_package_is_an_error(host):
    put(host.prefix / "lib", "a", "1.0.0")
    assert "has no such package" in host.check().error


def test_a_registry_without_the_short_form_is_asked_for_the_full_one(host, registry):
    host.project({"a": "1.0.0"})
    registry.publish("a", "1.1.0")
    registry.intercept = lambda request: Reply(404) if "install-v1" in request.headers["Accept"] else None
    assert host.check().rows == {("a", "1.0.0", "1.1.0")}


@pytest.mark.parametrize(
    "body", ["<html>", "", "[]", "{}", '{"error": "x"}', '{"versions": 1}', '{"versions": {"1.1.0": {}']
)
def test_an_answer_that_is_no_packument_is_an_error(host, registry, body):
    host.project({"a": "1.0.0"})
    registry.intercept = lambda _: Reply(200, body)
    found = host.check(advisories=False)
    assert found.updates == []
    assert "Could not check a" in found.error


def test_with_the_network_down_there_is_one_error_for_all_packages(host):
    host.project(
        {f"p{number}": "1.0.0" for number in range(40)}, npmrc=f"registry=http://127.0.0.1:{free_port()}"
    )
    found = host.check()
    [error] = found.errors
    assert "Cannot reach 127.0.0.1" in error
    assert found.updates == []


@pytest.mark.parametrize(("stalled", "updates"), [(("GET", "POST"), 0), (("POST",), 1)])
def test_a_registry_that_stalls_is_an_error_within_the_deadline(host, registry, stalled, updates):
    host.project({"a": "1.0.0"})
    registry.publish("a", "1.1.0")
    released = threading.Event()
    registry.intercept = lambda request: request.method in stalled and not released.wait()
    found = host.check(timeout="2s")
    released.set()
    assert "no answer in time" in found.error
    assert len(found.updates) == updates


def test_npms_proxy_settings_are_followed(host, registry):
    with WebServer(lambda _: Reply(404)) as proxy:
        host.project({"a": "1.0.0"}, npmrc=f"proxy={proxy.url}")
        host.check()
        assert (proxy.requests[-1].path, registry.requests) == (f"{registry.address}a", [])
        (host.home / ".npmrc").write_text("noproxy=other.example,127.0.0.1")
        host.check()
        assert registry.requests


@pytest.mark.parametrize("trust", ["cafile={folder}/ca.pem", "ca[]={inline}", "strict-ssl=false"])
@pytest.mark.filterwarnings("ignore::urllib3.exceptions.InsecureRequestWarning")
def test_npms_certificate_settings_are_followed(host, trust):
    ca, context = trustme.CA(), ssl.create_default_context(ssl.Purpose.CLIENT_AUTH)
    ca.issue_cert("127.0.0.1").configure_cert(context)
    ca.configure_trust(context)
    context.verify_mode = ssl.CERT_REQUIRED
    ca.cert_pem.write_to_path(host.folder / "ca.pem")
    ca.issue_cert("me").private_key_and_cert_chain_pem.write_to_path(host.home / "me.pem")
    with Registry(tls=context) as secure:
        host.project({"a": "1.0.0"}, npmrc=f"registry={secure.address}")
        secure.publish("a", "1.1.0")
        assert f"set cafile in {host.home}/.npmrc" in host.check().error
        inline = '"' + ca.cert_pem.bytes().decode().replace("\n", "\\n") + '"'
        login = f"{secure.key}:certfile=~/me.pem\n{secure.key}:keyfile=~/me.pem\n"
        (host.home / ".npmrc").write_text(login + trust.format(folder=host.folder, inline=inline))
        assert host.check().rows == {("a", "1.0.0", "1.1.0")}


@pytest.mark.parametrize(
    "line",
    [
        "registry=example",
        "registry=http://[",
        "registry=https://${WHERE}/",
        "before=soon",
        "proxy=http://${WHERE}",
        "userconfig=\0",
        "registry=http://[a@127.0.0.1/",
    ],
)
def test_a_bad_setting_is_named_and_hides_no_other_project(host, registry, line):
    host.project({"a": "1.0.0"}, npmrc=line)
    other = write_package(host.folder / "other", dependencies={"a": "*"})
    put(other, "a", "1.0.0")
    registry.publish("a", "1.1.0")
    found = host.check(projects=[str(host.app), str(other)])
    assert str(host.app / ".npmrc") in found.error
    assert [update.source for update in found.updates] == [str(other)]


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "latin-1"])
def test_files_read_the_same_however_they_were_saved(host, encoding):
    with Registry() as named:
        host.project({"a": "1.0.0"})
        named.publish("a", "1.1.0")
        (host.app / ".npmrc").write_bytes(f"registry = {named.address}\r\n; café\r\n".encode(encoding))
        manifest = '{"author": "René",\r\n"dependencies": {"a": "^1.0.0"}}'
        (host.app / "package.json").write_bytes(manifest.encode(encoding))
        assert host.check().rows == {("a", "1.0.0", "1.1.0")}


def pass_advisories_on(source, target):
    """As GitLab does."""
    reply = Reply(307, headers={"Location": target.url + BULK})
    source.intercept = lambda request: reply if request.method == "POST" else None


def test_a_scope_whose_registry_passes_the_advisory_call_on_is_not_checked_for_advisories(host, registry):
    with Registry(base="/api/v4/packages/npm") as gitlab:
        pass_advisories_on(gitlab, registry)
        host.project({"a": "1.0.0", "@corp/b": "1.0.0"}, npmrc=f"@corp:registry={gitlab.address}")
        registry.publish("a", "1.0.0")
        gitlab.publish("@corp/b", "1.1.0")
        found = host.check()
    assert (found.rows, found.errors) == ({("@corp/b", "1.0.0", "1.1.0")}, [])
    assert (found.not_checked, registry.audited) == (["@corp/b (its registry has no advisories)"], {"a"})


def test_the_default_registry_may_pass_the_advisory_call_on_but_not_the_login(host, registry):
    host.project({"a": "1.0.0"}, npmrc=f"{registry.key}:_authToken=t")
    registry.publish("a", "1.0.0", "1.1.0")
    with Registry() as public:
        pass_advisories_on(registry, public)
        public.advise("a", "<1.1.0")
        found = host.check()
    assert (found.by_name["a"].type, found.errors, logins(public)) == ("security", [], {None})


def test_a_login_of_npm_8_without_an_address_goes_only_to_the_default_registry(host, registry):
    with Registry() as private:
        host.project({"a": "1.0.0", "@corp/b": "1.0.0"})
        (host.home / ".npmrc").write_text(f"_auth={PAIR}\n@corp:registry={private.address}")
        host.check()
    assert (logins(registry), logins(private)) == ({f"Basic {PAIR}"}, {None})


@pytest.mark.system
def test_a_plain_registry_goes_through_https_proxy_as_in_npm(host, registry, monkeypatch):
    host.project({"a": "1.0.0"})
    with WebServer(lambda _: Reply(404)) as proxy:
        monkeypatch.setenv("HTTPS_PROXY", proxy.url)
        npm(host.app, "outdated")
        host.check(advisories=False)
    assert ({request.path for request in proxy.requests}, registry.requests) == ({f"{registry.address}a"}, [])


@pytest.mark.system
def test_a_certificate_with_only_a_common_name_is_accepted_as_by_npm(host):
    for name in ("localhost", "other.test"):
        pem, context = host.folder / "server.pem", ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
        request = f"req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes -subj /CN={name}".split()
        subprocess.run([need("openssl"), *request, "-keyout", f"{pem}.key", "-out", pem], check=True)
        context.load_cert_chain(pem, f"{pem}.key")
        with Registry(tls=context) as secure:
            secure.publish("a", "1.1.0")
            lines = f"registry=https://localhost:{secure.server_port}/\ncafile=../server.pem\nfetch-retries=0"
            host.project({"a": "1.0.0"}, npmrc=lines)
            accepted = "a" in npm_json(host.app, "outdated"), not host.check().errors
        assert accepted == (name == "localhost",) * 2


def test_a_client_certificate_may_be_written_inline(host):
    ca, context = trustme.CA(), ssl.create_default_context(ssl.Purpose.CLIENT_AUTH)
    ca.issue_cert("127.0.0.1").configure_cert(context)
    ca.configure_trust(context)
    context.verify_mode = ssl.CERT_REQUIRED
    me = ca.issue_cert("me")
    pems = {"ca": ca.cert_pem, "cert": me.cert_chain_pems[0], "key": me.private_key_pem}
    with Registry(tls=context) as secure:
        secure.publish("a", "1.1.0")
        lines = [f"{key}={json.dumps(pem.bytes().decode())}" for key, pem in pems.items()]
        host.project({"a": "1.0.0"}, npmrc="\n".join([f"registry={secure.address}", *lines]))
        assert host.check().rows == {("a", "1.0.0", "1.1.0")}


@pytest.mark.parametrize(
    ("broken", "remedy", "file", "mended"),
    [
        ("{key}:_authToken=${{UNSET}}", "Write a login for it", "home", "{key}:_authToken=t"),
        ("{key}:_authToken=old", "Renew the login for it in {app}/.npmrc", "app", "{key}:_authToken=t"),
        (
            "{key}:username=me\n{key}:_password=secre",
            "Encode it",
            "app",
            "{key}:username=me\n{key}:_password=cHc=",
        ),
        ("registry=example", "Correct it", "app", "registry={address}\n{key}:_authToken=t"),
        ("before=${{UNSET}}", "Write it out", "app", "before=2026-01-31\n{key}:_authToken=t"),
        ("before=soon", "such as 2026-01-31", "app", "before=2026-01-31\n{key}:_authToken=t"),
        ("proxy=socks5://127.0.0.1:{port}", "needs an HTTP one", "app", "proxy=false\n{key}:_authToken=t"),
        ("proxy=http://127.0.0.1:{port}", "Check the proxy", "app", "{key}:_authToken=t"),
    ],
)
def test_following_the_remedy_ends_the_error(host, registry, broken, remedy, file, mended):
    words = {"key": registry.key, "address": registry.address, "app": host.app, "port": free_port()}
    good = ("Bearer t", f"Basic {PAIR}")
    registry.intercept = lambda request: None if request.headers["Authorization"] in good else Reply(401)
    registry.publish("a", "1.1.0")
    host.project({"a": "1.0.0"}, npmrc=broken.format(**words))
    assert remedy.format(**words) in host.check().error
    (host.folder / file / ".npmrc").write_text(mended.format(**words))
    found = host.check()
    assert (found.errors, found.rows) == ([], {("a", "1.0.0", "1.1.0")})


@pytest.mark.system
def test_a_projects_ca_is_not_trusted_with_roots_login_until_root_copies_it(host):
    need_root()
    ca, context = trustme.CA(), ssl.create_default_context(ssl.Purpose.CLIENT_AUTH)
    ca.issue_cert("127.0.0.1").configure_cert(context)
    with Registry(tls=context) as secure, ca.cert_pem.tempfile() as ca_file:
        secure.publish("a", "1.1.0")
        host.project({"a": "1.0.0"}, npmrc=f"registry={secure.address}\ncafile={ca_file}")
        (own := host.home / ".npmrc").write_text(login := f"{secure.key}:_authToken=t\n")
        error = host.check().error
        assert f"settings in {host.app}/.npmrc are not trusted" in error
        assert f"copy them to {own}" in error
        own.write_text(f"{login}cafile={ca_file}")
        assert host.check().errors == []


def test_turning_advisories_off_ends_the_error_that_names_it(host, registry):
    host.project({"a": "1.0.0"})
    registry.publish("a", "1.1.0")
    registry.intercept = lambda request: Reply(404) if request.method == "POST" else None
    assert "[npm] advisories = false" in host.check().error
    assert host.check(advisories=False).errors == []
