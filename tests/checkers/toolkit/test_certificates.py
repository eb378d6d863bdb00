"""Certificates as admins make them with openssl: what curl and Go accept is accepted, and no more."""

import os
import ssl
import subprocess
from datetime import datetime, timedelta, timezone

import pytest
import trustme

from agent.delivery.client import Client, NotDelivered
from checkers import Deadline
from checkers.toolkit.http import Http, HttpError, TlsError
from tests.lab.tools import need
from tests.lab.web import Proxy, Reply, WebServer

pytestmark = pytest.mark.debian13

NAMES = "subjectAltName=IP:127.0.0.1,DNS:receiver.test"
CA = "basicConstraints=critical,CA:TRUE"
NO_KEY_IDS = "subjectKeyIdentifier=none\nauthorityKeyIdentifier=none"


@pytest.fixture(autouse=True)
def plain_environment(monkeypatch):
    for name in [name for name in os.environ if name.lower().endswith(("_proxy", "_ca_bundle"))]:
        monkeypatch.delenv(name)


@pytest.fixture
def issue(tmp_path):
    """Makes NAME.pem and NAME.key. Without extensions, it is a plain `openssl req -x509`."""

    def openssl(line):
        subprocess.run([need("openssl"), *line.split()], cwd=tmp_path, check=True, capture_output=True)

    def issue(name, extensions=None, *, by=None):
        request = (
            f"req -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes -keyout {name}.key -subj /CN={name}"
        )
        if extensions is None:
            openssl(f"{request} -x509 -out {name}.pem")
        else:
            (tmp_path / "extensions").write_text(extensions)
            signer = f"-CA {by}.pem -CAkey {by}.key" if by else f"-key {name}.key"
            openssl(f"{request} -out request")
            openssl(f"x509 -req -in request {signer} -extfile extensions -out {name}.pem")
        return tmp_path / f"{name}.pem"

    return issue


def showing(certificate):
    context = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
    context.load_cert_chain(certificate, certificate.with_suffix(".key"))
    return context


def status_of(url, ca=None, **options):
    http = Http(Deadline(timedelta(seconds=30)))
    return http.request("GET", url, verify=str(ca) if ca else True, **options).status


def ok(_):
    return Reply(200)


@pytest.mark.parametrize(
    ("authority", "leaf"),
    [(None, NAMES), ("basicConstraints=CA:TRUE", NAMES), (f"{CA}\n{NO_KEY_IDS}", f"{NAMES}\n{NO_KEY_IDS}")],
    ids=["no key usage", "constraints not critical", "no key identifiers"],
)
def test_a_home_made_ca_is_trusted_by_checkers_and_for_delivery(issue, authority, leaf):
    ca = issue("ca", authority)
    with WebServer(ok, tls=showing(issue("server", leaf, by="ca"))) as server:
        assert status_of(server.url, ca) == 200
        assert Client(server.url, "token", ca).post(b"{}", {}).status == 200


@pytest.mark.parametrize("trusted", ["middle", "server"])
def test_trust_may_begin_below_the_root(issue, tmp_path, trusted):
    issue("ca")
    issue("middle", CA, by="ca")
    with WebServer(ok, tls=showing(issue("server", NAMES, by="middle"))) as server:
        assert status_of(server.url, tmp_path / f"{trusted}.pem") == 200


@pytest.mark.parametrize("secure_proxy", [False, True])
def test_it_is_trusted_through_a_proxy_and_for_the_proxy_itself(issue, monkeypatch, secure_proxy):
    ca = issue("ca")
    tls = showing(issue("server", NAMES, by="ca"))
    with WebServer(ok, tls=tls) as server, Proxy(ok, tls=tls if secure_proxy else None) as proxy:
        url = f"https://receiver.test:{server.server_port}"
        monkeypatch.setenv("https_proxy", proxy.url)
        assert status_of(url, ca) == 200
        assert Client(url, "token", ca).post(b"{}", {}).status == 200
        assert status_of("http://receiver.test", ca, proxy=proxy.url) == 200
    assert [request.method for request in proxy.requests] == ["CONNECT", "CONNECT", "GET"]


def test_a_proxy_with_a_strangers_certificate_is_refused(issue):
    ca = issue("ca")
    with (
        Proxy(ok, tls=showing(issue("proxy", NAMES))) as proxy,
        pytest.raises(HttpError, match=r"self.signed"),
    ):
        status_of("http://receiver.test", ca, proxy=proxy.url)
    assert not proxy.requests


def test_an_expired_certificate_is_refused():
    ca, context = trustme.CA(), ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
    ca.issue_cert("127.0.0.1", not_after=datetime(2020, 1, 1, tzinfo=timezone.utc)).configure_cert(context)
    with (
        WebServer(ok, tls=context) as server,
        ca.cert_pem.tempfile() as ca_file,
        pytest.raises(TlsError, match="expired"),
    ):
        status_of(server.url, ca_file)


def test_the_systems_folder_of_cas_counts(issue, tmp_path, monkeypatch):
    issue("ca")
    subprocess.run([need("openssl"), "rehash", tmp_path], check=True)
    with WebServer(ok, tls=showing(issue("server", NAMES, by="ca"))) as server:
        with pytest.raises(TlsError):
            status_of(server.url)
        monkeypatch.setenv("SSL_CERT_DIR", str(tmp_path))
        assert status_of(server.url) == 200


@pytest.mark.parametrize(
    ("authority", "leaf", "options", "words"),
    [
        (None, NAMES, {"by": None}, "self.signed"),
        (None, "subjectAltName=DNS:other.test", {}, "mismatch"),
        (None, f"{NAMES}\nextendedKeyUsage=clientAuth", {}, "purpose"),
        ("basicConstraints=CA:FALSE", NAMES, {}, "invalid CA"),
        (f"{CA}\nkeyUsage=digitalSignature", NAMES, {}, "invalid CA|key usage"),
    ],
)
def test_verification_is_otherwise_whole(issue, authority, leaf, options, words):
    ca = issue("ca", authority)
    with WebServer(ok, tls=showing(issue("server", leaf, **{"by": "ca", **options}))) as server:
        with pytest.raises(TlsError, match=words):
            status_of(server.url, ca)
        with pytest.raises(NotDelivered, match=words):
            Client(server.url, "token", ca).post(b"{}", {})
    assert not server.requests
