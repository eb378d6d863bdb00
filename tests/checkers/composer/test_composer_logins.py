"""A project's repositories and logins, and what a stranger's project may not do with root's."""

import json
import os
import ssl

import pytest
import trustme

from checkers.composer.access import Access
from checkers.composer.config import Layer
from tests.lab.composer import Repository, composer, installed_in, write_project
from tests.lab.tools import need_root

BASIC = "Basic dXM6cHc="  # us:pw


def host(server):
    return server.url.partition("//")[2]


@pytest.fixture
def private():
    with Repository(login=BASIC) as server:
        server.publish("us/kit", "1.0.0", "1.1.0")
        yield server


@pytest.mark.parametrize("place", ["auth.json", "home", "variable", "address"])
def test_a_private_repository_comes_first_and_alone_hears_of_its_package(
    packagist, private, app, check, tmp_path, monkeypatch, place
):
    packagist.publish("us/kit", "9.0.0"), packagist.publish("lab/a", "1.0.0")
    url = private.url.replace("//", "//us:pw@") if place == "address" else private.url
    write_project(app, {"us/kit": "1.0.0", "lab/a": "1.0.0"}, repositories=[{"type": "composer", "url": url}])
    if place != "address":
        assert f"Write a login for it in {app}/auth.json" in check().error
    logins = json.dumps({"http-basic": {host(private): {"username": "us", "password": "pw"}}})
    if place == "variable":
        monkeypatch.setenv("COMPOSER_AUTH", logins)
    elif place != "address":
        ((tmp_path / "home" if place == "home" else app) / "auth.json").write_text(logins)
    result = check()
    assert (result.new, result.errors, result.updates[0].ecosystem) == ({"us/kit": "1.1.0"}, [], None)
    assert not any("kit" in f"{r.path}{r.body}" or r.headers["Authorization"] for r in packagist.requests)


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_files_as_windows_saves_them_are_read_and_a_mistyped_repository_is_named(
    private, app, check, encoding
):
    def save(type):
        write_project(app, {"us/kit": "1.0.0"})
        logins = {"http-basic": {host(private): {"username": "us", "password": "pw"}}}
        manifest = {"repositories": [{"type": type, "url": private.url}]}
        for name, data in {"auth.json": logins, "composer.json": manifest}.items():
            (app / name).write_text(json.dumps(data, indent=2), encoding, newline="\r\n")

    save("composer")
    assert check().new == {"us/kit": "1.1.0"}
    save("Composer")
    assert "composer.json, a repository has a type that Composer does not know" in check().error


@pytest.mark.system
@pytest.mark.parametrize("name", ["composer.json", "auth.json"])
@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_files_as_windows_saves_them_beside_the_real_composer(private, app, check, name, encoding):
    """Composer takes CRLF and refuses a byte order mark. We then say what it says of the repaired file."""

    def newer():
        rows = json.loads(composer(app, "outdated", "--format=json"))["installed"]
        return {row["name"]: row["latest"] for row in rows}

    write_project(app, require={"us/kit": "1.0.0"}, repositories=[{"type": "composer", "url": private.url}])
    logins = {"http-basic": {host(private): {"username": "us", "password": "pw"}}}
    (app / "auth.json").write_text(json.dumps(logins))
    composer(app, "install")
    clean, text = newer(), json.dumps(json.loads((app / name).read_text()), indent=2)
    (app / name).write_text(text, encoding, newline="\r\n")
    if encoding == "utf-8":
        assert newer() == clean
    else:
        with pytest.raises(AssertionError) as refusal:
            newer()
        assert f'{name}"doesnotcontainvalidJSON' in "".join(str(refusal.value).split())  # it wraps anywhere
    result = check()
    assert (result.new, result.errors) == (clean, []) and clean == {"us/kit": "1.1.0"}


def test_an_address_that_a_repository_names_gets_no_login_of_another_host(packagist, private, app, check):
    packagist.publish("us/kit", "1.2.0")
    private.root["metadata-url"] = f"{packagist.url}/p2/%package%.json"
    listed = [{"type": "composer", "url": private.url.replace("//", "//us:pw@")}]
    write_project(app, {"us/kit": "1.0.0"}, repositories=listed)
    assert check().new == {"us/kit": "1.2.0"}
    assert [request.headers["Authorization"] for request in packagist.requests] == [None]


@pytest.mark.parametrize(("scheme", "sent"), [("https", "Bearer secret"), ("http", None)])
def test_roots_login_ignores_a_projects_cas_and_headers_and_its_plain_http(tmp_path, scheme, sent):
    (tmp_path / "ca.pem").write_text("theirs")
    options = {"ssl": {"verify_peer": False}, "http": {"header": ["Host: other.invalid"]}}
    row = {"type": "composer", "url": f"{scheme}://repo.invalid", "options": options}
    theirs = Layer("composer.json", {"cafile": "ca.pem", "secure-http": False}, {"#0": row}, False)
    roots = Layer("auth.json", {"bearer": {"repo.invalid": "secret"}}, {}, True)
    route = Access(row, theirs, [theirs, roots], tmp_path).route(row["url"])
    assert route.authorization == sent
    assert not sent or (route.verify, route.headers) == (True, ())


@pytest.mark.system
def test_the_same_settings_work_for_composer_and_for_us(packagist, app, check):
    authority, tls = trustme.CA(), ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
    authority.issue_cert("127.0.0.1").configure_cert(tls)
    with Repository(login="Bearer token", tls=tls) as private:
        for server in private, packagist:
            server.publish("us/kit", "1.0.0"), server.publish("lab/a", "1.0.0")
        private.publish("lab/a", "1.5.0")
        listed = {"ours": {"type": "composer", "url": private.url, "only": ["us/*"]}}
        settings = {"cafile": str(app / "ca.pem"), "bearer": {host(private): "token"}}
        write_project(app, require={"us/kit": "^1", "lab/a": "^1"}, repositories=listed, config=settings)
        authority.cert_pem.write_to_path(app / "ca.pem")
        composer(app, "install")
        (
            private.publish("us/kit", "1.1.0"),
            packagist.publish("us/kit", "1.9.0"),
            packagist.publish("lab/a", "1.2.0"),
        )
        result = check()
        composer(app, "update")
    assert result.new == installed_in(app) == {"us/kit": "1.1.0", "lab/a": "1.2.0"}
    assert result.lines == [["lab/a", "1.0.0"], ["us/kit", "1.0.0", "", "", "foreign"]]


@pytest.mark.system
def test_a_users_project_in_roots_folder_is_updated_as_that_user_and_reads_none_of_roots_files(
    packagist, app, check, tmp_path
):
    need_root()
    packagist.publish("lab/a", "1.0.0", "1.1.0")
    os.chown(write_project(app, {"lab/a": "1.0.0"}) / "composer.json", 54321, 54321)
    assert "--reuid=54321" in check().hint
    (tmp_path / "home/auth.json").write_text("{}")
    (app / "auth.json").symlink_to(tmp_path / "home/auth.json")
    assert "another user's files" in check().error
