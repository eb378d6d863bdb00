"""Logins, against real registries that want a token or Basic."""

import base64
import json
import os
import random
import subprocess
from functools import partial

import pytest

from tests.lab.checking import AGENT, agent_env
from tests.lab.docker_engine import Dockerd
from tests.lab.docker_logins import (
    BASIC,
    IDENTITY_TOKEN,
    PASSWORD,
    USER,
    TokenService,
    basic_auth,
    follow,
    stored,
    wants_login,
)
from tests.lab.docker_registry import Registry
from tests.lab.tools import need, wait_for
from tests.lab.web import Reply, WebServer

HUB_KEY = "https://index.docker.io/v1/"
LOGIN = {"username": USER, "password": PASSWORD}
STORED = {"auth": BASIC.removeprefix("Basic ")}
EXPIRED = {"auth": base64.b64encode(b"deploy:expired").decode()}
ANSWER = f"""echo '{json.dumps({"Username": USER, "Secret": PASSWORD})}'"""


@pytest.fixture(scope="module")
def guarded(tmp_path_factory, registry, internet):
    folder = tmp_path_factory.mktemp("guarded")
    for name in ("private/app:1", "public/app:1", "public/app:2", "public/other:1"):
        registry.publish(name, name)
    with (
        TokenService(folder, tls=internet.tls("auth.test")) as tokens,
        Registry(folder, storage=registry.storage, auth=tokens.auth("https://auth.test/token")) as by_token,
        Registry(folder, storage=registry.storage, auth=basic_auth(folder)) as by_basic,
    ):
        yield tokens, by_token, by_basic


@pytest.fixture
def tokens(guarded, internet, site):
    """The token service of `token.test` and of Docker Hub."""
    service = guarded[0]
    service.refusal, service.lifetimes = 401, iter(())
    internet.routes["auth.test:443"] = service.server_port
    service.site, service.hub = site("token.test", guarded[1]), site("registry-1.docker.io", guarded[1])
    return service


@pytest.fixture
def basic(guarded, site, engine):
    front = site("basic.test", guarded[2])
    engine.run("web", "basic.test/private/app:1", LOGIN)
    return front


@pytest.fixture
def config(tmp_path):
    return lambda **fields: (tmp_path / "config.json").write_text(json.dumps(fields))


@pytest.fixture
def helper(tmp_path):
    def write(script, name="lab"):
        path = tmp_path / f"bin/docker-credential-{name}"
        path.write_text(f'#!/bin/sh\necho "$1 $(cat)" >> {tmp_path}/asked\n{script}\n')
        path.chmod(0o755)
        return path

    return write


def test_a_guest_gets_one_token_for_each_repository(engine, tokens, check):
    for number, name in enumerate(["app:1", "app:2", "other:1"]):
        engine.run(f"web{number}", f"token.test/public/{name}")
    tokens.requests.clear()
    tokens.site.reset()

    assert check().clean

    assert len(tokens.requests) == 2
    assert [request.method for request in tokens.site.requests] == ["HEAD"] * 4
    assert [bool(request.headers["Authorization"]) for request in tokens.site.requests] == [0, 1, 1, 1]


def test_token_logins(engine, tokens, config, helper, check):
    engine.run("web", "token.test/private/app:1", LOGIN)
    [error] = check().errors
    assert error.startswith("web: token.test refuses guests") and error.endswith("docker login token.test")

    for key in ("token.test", "https://token.test/v1/", "Token.Test"):
        config(auths={key: STORED})
        assert check().clean
    config(auths={"token.test": {"auth": "", "identitytoken": IDENTITY_TOKEN}})
    assert check().clean and tokens.requests[-1].method == "POST"
    helper(f"""echo '{json.dumps({"Username": "<token>", "Secret": IDENTITY_TOKEN})}'""")
    config(credsStore="lab")
    assert check().clean and tokens.requests[-1].method == "POST"


def test_hub_logins_are_under_its_old_address(engine, tokens, config, helper, check, tmp_path):
    engine.run("web", "private/app:1", LOGIN)
    config(auths={"https://index.docker.io/v1/": STORED})
    assert check().clean

    helper(ANSWER)
    config(auths={"https://index.docker.io/v1/": {}}, credsStore="lab")
    assert check().clean
    assert (tmp_path / "asked").read_text() == "get https://index.docker.io/v1/\n"


def test_an_expired_login_blocks_only_private_images(engine, tokens, config, check):
    engine.run("public", "token.test/public/app:1")
    engine.run("private", "token.test/private/app:1", LOGIN)
    config(auths={"token.test": EXPIRED})
    tokens.requests.clear()

    [error] = check().errors

    assert error.startswith("private: ") and "rejects the stored login" in error
    assert len([request for request in tokens.requests if request.headers["Authorization"]]) == 1


def test_basic_logins(basic, config, check):
    assert "docker login basic.test" in check().errors[0]
    config(auths={"basic.test": EXPIRED})
    assert "refuses the stored login" in check().errors[0]
    for entry in (STORED, LOGIN):
        config(auths={"basic.test": entry})
        assert check().clean


def test_a_login_goes_only_to_its_own_registry(basic, config, check):
    others = ["basic.test:5000", "sub.basic.test", "*.test", "basic.test.evil", "https://evil/basic.test"]
    config(auths=dict.fromkeys([*others, "https://index.docker.io/v1/"], STORED))
    basic.reset()
    assert check().errors and not any(request.headers["Authorization"] for request in basic.requests)


def test_a_login_goes_to_no_token_service_without_https(engine, tokens, front, internet, config, check):
    engine.run("web", "token.test/private/app:1", LOGIN)
    config(auths={"token.test": STORED})
    internet.routes["auth.test"] = front.server_port
    front.bend = lambda request, forward: Reply(body={"token": "guest"})
    challenge = {"WWW-Authenticate": 'Bearer realm="http://auth.test/token"'}
    tokens.site.bend = lambda request, forward: Reply(401, headers=challenge)

    assert "lacks HTTPS" in check().errors[0]
    assert [request.headers["Authorization"] for request in front.requests] == [None]


def redirect_to(base, status=308):
    return lambda request, forward: Reply(status, headers={"Location": f"{base}{request.path}"})


def test_a_redirect_to_another_registry_is_followed_as_a_guest(engine, tokens, site, config, check):
    alias = site("alias.test")
    engine.run("web", "alias.test/public/app:1")
    config(auths={"alias.test": STORED})
    alias.bend = redirect_to("https://token.test", 307)
    tokens.requests.clear()

    assert check().clean
    assert [request.headers["Authorization"] for request in tokens.requests] == [None]


@pytest.mark.parametrize("target", ["token.test", "basic.test"])
def test_a_redirects_target_gets_its_own_login(engine, guarded, tokens, site, config, check, target):
    alias, basic = site("alias.test"), site("basic.test", guarded[2])
    engine.run("web", "alias.test/private/app:1")
    alias.bend = redirect_to(f"https://{target}")
    config(auths={"alias.test": EXPIRED})
    tokens.requests.clear()
    [error] = check().errors
    assert error.startswith(f"web: {target} refuses guests") and error.endswith(f"docker login {target}")

    follow(error)

    assert check(newer_tags=True).clean
    sent = {request.headers["Authorization"] for request in tokens.requests + basic.requests}
    assert BASIC in sent and f"Basic {EXPIRED['auth']}" not in sent
    assert not any(request.headers["Authorization"] for request in alias.requests)


def test_a_redirect_after_a_sign_in_and_to_another_path(engine, registry, tokens, site, config, repo, check):
    alias = site("alias.test")
    for name in repo, f"private/{repo}":
        registry.publish(f"{name}:1.0", "old")
    engine.run("web", f"alias.test/{repo}:1.0")
    registry.publish(f"private/{repo}:1.1", "new")
    config(auths={"alias.test": STORED, "token.test": STORED})

    def move(request):
        return Reply(308, headers={"Location": f"https://token.test/v2/private{request.path[3:]}"})

    def two_pages(request, forward):
        reply = forward(request)
        if reply.status == 200 and request.path.endswith("n=1000"):
            link = f'</v2/private/{repo}/tags/list?last=1.0>; rel="next"'
            return Reply(body={"tags": ["1.0"]}, headers={"Link": link})
        return reply

    alias.bend, tokens.site.bend = lambda request, _: wants_login(request, move), two_pages
    result = check(newer_tags=True)
    assert [update.new_version for update in result.updates] == ["1.1"] and not result.errors


def test_a_redirect_takes_no_login_to_plain_http(engine, registry, front, internet, config, repo, check):
    registry.publish(f"{repo}:1", "old")
    engine.run("web", f"{front.host}/{repo}:1")
    config(auths={"open.test": STORED})
    front.bend = redirect_to("http://open.test")
    with WebServer(lambda request: wants_login(request, lambda _: Reply(500))) as plain:
        internet.routes["open.test"] = plain.server_port
        assert "Cannot reach open.test" in check().errors[0]
        assert {request.headers["Authorization"] for request in plain.requests} == {None}


def test_registries_that_redirect_to_each_other(basic, site, config, check):
    config(auths={"basic.test": STORED, "other.test": STORED})
    for front, target in (basic, "other.test"), (site("other.test"), "basic.test"):
        onward = partial(redirect_to(f"https://{target}"), forward=None)
        front.bend = lambda request, _, onward=onward: wants_login(request, onward)
    assert check().errors == ["web: basic.test redirects without end. Check that registry."]


def test_a_token_that_expires_during_a_wait_is_renewed(engine, tokens, config, check):
    engine.run("web", "token.test/private/app:1", LOGIN)
    config(auths={"token.test": STORED})
    # The registry allows for a minute between its clock and the token service's.
    tokens.lifetimes = iter([-58])
    waits = [Reply(429, headers={"Retry-After": 3})]
    tokens.site.bend = lambda request, forward: (
        waits.pop() if waits and request.headers["Authorization"] else forward(request)
    )
    tokens.requests.clear()
    assert check().clean and len(tokens.requests) == 2

    tokens.lifetimes = iter([-100] * 3)
    assert "refuses the stored login" in check().errors[0]


def test_the_scope_of_a_challenge_is_not_trusted(engine, tokens, check):
    engine.run("web", "token.test/public/app:1")
    odd = 'Basic realm="x", bearer scope="repository:user/image:pull,push",service=lab,realm="https://auth.test/t"'
    tokens.site.bend = lambda request, forward: (
        forward(request)
        if request.headers["Authorization"]
        else Reply(401, headers={"WWW-Authenticate": odd})
    )
    assert check().clean


def test_a_hosts_own_helper_comes_before_the_store(basic, config, helper, check, tmp_path):
    helper(ANSWER)
    helper("exit 1", "store")
    config(credHelpers={"basic.test": "lab"}, credsStore="store", auths={"basic.test": EXPIRED})
    assert check().clean and (tmp_path / "asked").read_text() == "get basic.test\n"

    helper("echo credentials not found in native keychain; exit 1")
    config(credsStore="lab", auths={"basic.test": STORED})
    assert check().clean


def test_a_broken_helper_blocks_only_private_images(engine, tokens, config, helper, check):
    engine.run("public", "token.test/public/app:1")
    engine.run("private", "token.test/private/app:1", LOGIN)
    config(credsStore="lab")
    for script, cause in [
        (None, "docker-credential-lab is not on the agent's PATH"),
        ("echo the keyring is locked; exit 1", "the keyring is locked"),
        (f"{ANSWER}; exit 3", "exit status 3"),
        (f"echo {PASSWORD}", "something other than a login"),
        ("sleep 60", "did not finish in time"),
    ]:
        if script:
            helper(script)
        [error] = check(timeout="5s").errors
        assert error.startswith("private: ") and cause in error and PASSWORD not in error


def test_a_helper_that_another_user_could_replace_is_not_run(basic, config, helper, check, tmp_path):
    config(credsStore="lab")
    os.chown(helper(ANSWER), 4321, 4321)
    assert "belongs to another user" in check().errors[0] and not (tmp_path / "asked").exists()


def test_config_files_as_people_save_them(basic, check, tmp_path):
    text = json.dumps({"Auths": {"basic.test": STORED, "other.test": {"auth": "!"}}}, indent=1)
    for encoding in ("utf-8", "utf-8-sig", "utf-16"):
        (tmp_path / "config.json").write_bytes(text.replace("\n", "\r\n").encode(encoding))
        assert check().clean

    for broken, cause in [
        (text[:-1], "is not valid JSON"),
        ("[]", "does not hold a JSON object"),
        ('{"auths": {"basic.test": {"auth": "bm8gY29sb24="}}}', "is damaged"),
        ('{"auths": {"basic.test": "text"}}', "is damaged"),
        ('{"credsStore": 7}', "is damaged"),
        ('{"credsStore": "../../bin/sh"}', "is not on the agent's PATH"),
    ]:
        (tmp_path / "config.json").write_text(broken)
        [error] = check().errors
        assert cause in error and STORED["auth"] not in error


def test_of_the_three_keys_of_a_hub_login_only_the_exact_one_is_sent(engine, tokens, config, check):
    engine.run("web", "private/app:1", LOGIN)
    others = {f"{HUB_KEY}{kind}-token": stored(password=kind) for kind in ("access", "refresh")}
    for auths in ({HUB_KEY: STORED, **others}, {**others, HUB_KEY: STORED}):
        config(auths=auths)
        tokens.requests.clear()
        assert check().clean and [request.headers["Authorization"] for request in tokens.requests] == [BASIC]

    config(auths=others)
    tokens.requests.clear()
    assert "refuses guests" in check().errors[0]
    assert [request.headers["Authorization"] for request in tokens.requests] == [None]


@pytest.mark.parametrize("name", ["token.test/private/app:1", "private/app:1", "basic.test/private/app:1"])
def test_the_login_that_an_error_advises_ends_it(engine, tokens, guarded, site, config, check, name):
    site("basic.test", guarded[2])
    engine.run("web", name, LOGIN)
    for auths in (
        {"other.test": EXPIRED},
        dict.fromkeys(["token.test", "https://basic.test", HUB_KEY], EXPIRED),
    ):
        config(auths=auths)
        follow(*check().errors)
        assert check().clean


def test_a_login_in_the_environment_comes_first(basic, config, check, monkeypatch):
    config(auths={"basic.test": STORED})
    monkeypatch.setenv("DOCKER_AUTH_CONFIG", json.dumps({"auths": {"basic.test": EXPIRED}}))
    assert check().errors[0].endswith("Renew that in DOCKER_AUTH_CONFIG.")
    config(auths={"basic.test": EXPIRED})
    monkeypatch.setenv("DOCKER_AUTH_CONFIG", json.dumps({"auths": {"basic.test": STORED}}))
    assert check().clean


def test_snaps_logins(basic, config, check, tmp_path):
    config(auths={"basic.test": EXPIRED})
    os.utime(tmp_path / "config.json", (1, 1))
    [error] = check().errors
    (tmp_path / "snap/docker/2963/.docker").mkdir(parents=True)
    (tmp_path / "snap/docker/current").symlink_to("2963")
    (tmp_path / "snap/docker/current/.docker/config.json").write_text('{"auths": {"other.test": {}}}')
    with pytest.MonkeyPatch.context() as snap:
        snap.setenv("DOCKER_CONFIG", str(tmp_path / "snap/docker/2963/.docker"))
        follow(error.replace(f"DOCKER_CONFIG={tmp_path} ", ""))
    assert check().clean


def test_a_mirror_that_wants_hubs_login_while_hub_is_blocked(
    internet, registry, site, repo, config, check, monkeypatch
):
    site("mirror.test").bend = wants_login
    registry.publish(f"{repo}:1", "old")
    config(auths={HUB_KEY: STORED})
    with Dockerd(internet, **{"registry-mirrors": ["https://mirror.test"]}) as engine:
        monkeypatch.setenv("DOCKER_HOST", engine.url)
        subprocess.run([need("docker"), "pull", "-q", f"{repo}:1"], check=True)
        engine.start("web", f"{repo}:1")
        registry.publish(f"{repo}:1", "new")
        result = check()
        assert result.pending == {"web": None} and not result.errors

        config(auths={HUB_KEY: EXPIRED})
        [error] = check().errors
        assert (
            "Cannot reach registry-1.docker.io" in error and "mirror.test refuses the stored login" in error
        )
        follow(error)
        assert not check().errors


def sandboxed(folder, writable=None):
    """The checker's entry, from an agent that sees its home read-only, as under the unit."""
    script = 'mount --bind "$HOME" "$HOME" && mount -o remount,bind,ro "$HOME"'
    if writable:
        script += f" && mount --bind {writable} {writable} && mount -o remount,bind,rw {writable}"
    agent = [AGENT, "run", "--only", "docker", "--format", "json"]
    command = ["unshare", "--mount", "sh", "-c", f'{script} && exec "$@"', "sh", *agent]
    done = subprocess.run(command, env=agent_env(folder), capture_output=True, text=True)
    return json.loads(done.stdout)["checkers"][0]


@pytest.fixture
def home(tmp_path_factory, monkeypatch):
    """Short, for the sake of GnuPG's sockets."""
    monkeypatch.setenv("HOME", str(home := tmp_path_factory.mktemp("h")))
    return home


def test_pass_works_under_a_read_only_home(basic, config, check, home, tmp_path):
    need("pass"), need("docker-credential-pass")
    gpg_agents = ["pgrep", "-f", f"gpg-agent --homedir {tmp_path}"]
    config(credsStore="pass")
    try:
        new_key = "gpg --batch --passphrase '' --quick-gen-key lab future-default"
        subprocess.run(f"{new_key} && pass init lab", shell=True, check=True, capture_output=True)
        follow(*check().errors)
    finally:
        subprocess.run(["gpgconf", "--kill", "all"], check=True)
    assert PASSWORD not in (text := (tmp_path / "config.json").read_text()) and STORED["auth"] not in text

    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("TMPDIR", str(tmp_path))
        entry = sandboxed(tmp_path)

    assert not entry.get("error") and "1 container" in entry["summary"]
    assert not list(tmp_path.glob("gnupg-*"))
    wait_for(lambda: subprocess.run(gpg_agents, capture_output=True).returncode == 1, "gpg-agent's end", 20)


def test_a_helper_that_must_write_names_the_read_only_home(basic, config, helper, home, tmp_path):
    (home / ".cloud").mkdir()
    helper(f"touch ~/.cloud/tokens && {ANSWER}")
    config(credsStore="lab")
    error = sandboxed(tmp_path)["error"]
    assert f"sees {home} read-only" in error and "ReadWritePaths=" in error and ".cloud/tokens" in error
    assert not sandboxed(tmp_path, writable=home / ".cloud").get("error")


def random_config(chance, key, token):
    """What a config.json may hold after years of logins."""
    entries = [STORED, STORED, EXPIRED, {}, LOGIN, stored(password=f"{PASSWORD}\0"), {"registrytoken": token}]
    entries.append({**stored(password=""), "identitytoken": IDENTITY_TOKEN})
    fields = {"auths": {"other.test": stored(password="foreign")}}
    if key == HUB_KEY:
        fields["auths"] |= {
            f"{key}{kind}-token": stored(password="foreign") for kind in ("access", "refresh")
        }
    # Of several inexact keys, Docker takes any.
    inexact = (
        "docker.io"
        if key == HUB_KEY
        else chance.choice([f"https://{key}", f"http://{key}/v2/", f"{key}/team"])
    )
    for each in chance.choice([[key], [key], [inexact], [key, inexact], [inexact, key], []]):
        fields["auths"][each] = chance.choice(entries)
    helpers = ["good", "good", "stale", "empty", "broken", "missing"]
    if chance.random() < 0.4:
        fields["credsStore"] = chance.choice(helpers)
    if chance.random() < 0.4:
        fields["credHelpers"] = {chance.choice([key, key, inexact]): chance.choice([*helpers, "", ""])}
    return json.dumps(fields) + chance.choice(["", "", "\n}"])


def test_where_docker_pull_is_content_so_are_we(engine, tokens, helper, check, tmp_path):
    helper(ANSWER, "good")
    helper(ANSWER.replace(PASSWORD, "expired"), "stale")
    helper("echo credentials not found in native keychain; exit 1", "empty")
    helper("exit 1", "broken")
    chance, outcomes = random.Random(13), []
    for key, name in [("token.test", "token.test/private/app:1"), (HUB_KEY, "private/app:1")]:
        engine.clear()
        engine.run("web", name, LOGIN)
        for _ in range(20):
            (tmp_path / "config.json").write_text(
                text := random_config(chance, key, tokens.token_for("private/app"))
            )
            pulled = subprocess.run([need("docker"), "pull", "-q", name], capture_output=True).returncode == 0
            tokens.requests.clear()
            result = check()
            assert result.clean if pulled else not result.updates and not result.not_checked, (text, result)
            foreign = f"Basic {stored(password='foreign')['auth']}"
            assert all(request.headers["Authorization"] != foreign for request in tokens.requests), text
            outcomes.append((pulled, result.clean))
    assert outcomes.count((True, True)) >= 10 and outcomes.count((False, False)) >= 5, outcomes
