"""Logins, against real registries that want a token or Basic."""

import base64
import json
import os

import pytest

from tests.lab.docker_logins import BASIC, IDENTITY_TOKEN, PASSWORD, USER, TokenService, basic_auth
from tests.lab.docker_registry import Registry
from tests.lab.web import Reply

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


def test_a_redirect_to_another_registry_is_followed_as_a_guest(engine, tokens, site, config, check):
    alias = site("alias.test")
    engine.run("web", "alias.test/public/app:1")
    config(auths={"alias.test": STORED})
    alias.bend = lambda request, forward: Reply(
        307, headers={"Location": f"https://token.test{request.path}"}
    )
    tokens.requests.clear()

    assert check().clean
    assert [request.headers["Authorization"] for request in tokens.requests] == [None]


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
