import base64
import gzip
import itertools
import os
import socket
import ssl
import threading
import time
from datetime import datetime, timedelta, timezone
from email.utils import format_datetime

import pytest
import trustme

from checkers import Deadline
from checkers.toolkit.http import Http, HttpError, TlsError, Unreachable, retry_after
from tests.lab.tools import free_port
from tests.lab.web import Reply, WebServer

pytestmark = pytest.mark.filterwarnings("ignore::urllib3.exceptions.InsecureRequestWarning")


@pytest.fixture(autouse=True)
def plain_environment(monkeypatch):
    for name in [name for name in os.environ if name.lower().endswith(("_proxy", "_ca_bundle"))]:
        monkeypatch.delenv(name)


@pytest.fixture
def pauses(monkeypatch):
    taken = []
    monkeypatch.setattr("checkers.toolkit.http.client.time", type("Clock", (), {"sleep": taken.append}))
    return taken


@pytest.fixture(scope="module")
def ca():
    return trustme.CA()


def client(seconds=30, **options):
    return Http(Deadline(timedelta(seconds=seconds)), **options)


def serving(*replies, **options):
    """Gives the replies in turn, then the last one for ever."""
    turns = itertools.chain(replies, itertools.repeat(replies[-1]))
    return WebServer(lambda _: next(turns), **options)


def tls_of(ca):
    context = ssl.create_default_context(ssl.Purpose.CLIENT_AUTH)
    ca.issue_cert("127.0.0.1").configure_cert(context)
    return context


def test_an_error_status_is_an_answer_and_is_not_retried():
    with serving(Reply(404, {"why": "gone"})) as server:
        response = client().request("GET", server.url, params={"a": "b c"})
    assert (response.status, response.json()) == (404, {"why": "gone"})
    assert [request.path for request in server.requests] == ["/?a=b+c"]


def test_a_body_that_is_not_json_names_the_host():
    with (
        serving(Reply(200, "<html>")) as server,
        pytest.raises(HttpError, match=r"127.0.0.1.* other than JSON"),
    ):
        client().request("GET", server.url).json()


@pytest.mark.parametrize("start", [b"", b"HTTP/1.1 200 OK\r\nX: ", b"HTTP/1.1 200 OK\r\n\r\n"])
def test_an_answer_that_trickles_ends_at_the_deadline(start):
    done = threading.Event()
    with socket.create_server(("127.0.0.1", 0)) as listener:

        def trickle():
            with listener.accept()[0] as peer:
                peer.sendall(start)
                while not done.wait(0.05) and peer.send(b"x"):
                    pass

        thread = threading.Thread(target=trickle)
        thread.start()
        try:
            with pytest.raises(Unreachable, match="no answer in time"):
                client(0.4).request("GET", f"http://127.0.0.1:{listener.getsockname()[1]}")
        finally:
            done.set()
            thread.join()


def test_a_name_lookup_that_hangs_ends_at_the_deadline(monkeypatch):
    done = threading.Event()
    monkeypatch.setattr(socket, "getaddrinfo", lambda *_: done.wait() and [])
    with pytest.raises(Unreachable, match="no answer in time"):
        client(0.2).request("GET", f"http://127.0.0.1:{free_port()}")
    done.set()


def test_nothing_is_asked_after_the_deadline():
    with serving(Reply()) as server, pytest.raises(HttpError, match="Raise this checker's timeout"):
        client(0).request("GET", server.url)
    assert not server.requests


@pytest.mark.parametrize(
    "body",
    [b"x" * 5001, gzip.compress(b"x" * 10**6), itertools.repeat(b"x" * 999)],
    ids=["plain", "packed", "endless"],
)
def test_a_body_over_the_cap_is_refused(body):
    with serving(Reply(200, body)) as server, pytest.raises(HttpError, match="more than 5000 bytes"):
        client().request("GET", server.url, max_bytes=5000)


@pytest.mark.parametrize("headers", [{}, {"Content-Encoding": "gzip"}])
def test_gzip_is_unpacked_with_or_without_its_header(headers):
    body = gzip.compress(b"a" * 200_000) + gzip.compress(b"b")
    with serving(Reply(200, body, headers)) as server:
        assert client().request("GET", server.url, max_bytes=200_001).body == b"a" * 200_000 + b"b"


@pytest.mark.parametrize(
    "reply",
    [
        Reply(200, gzip.compress(b"[1, 2, 3]")[:-6]),
        Reply(200, b"\x1f\x8bnonsense"),
        Reply(200, b"half", {"Content-Length": 8, "Connection": "close"}),
    ],
)
def test_a_body_that_is_cut_short_never_passes_for_whole(reply, pauses):
    with serving(reply) as server, pytest.raises(HttpError):
        client().request("GET", server.url)


def test_a_consumer_gets_small_pieces_of_a_200_only(pauses):
    pieces = []
    with serving(Reply(503, "busy"), Reply(200, gzip.compress(b"x" * 10**6))) as server:
        assert client().request("GET", server.url, consume=pieces.extend).body == b""
    assert b"".join(pieces) == b"x" * 10**6
    assert max(map(len, pieces)) <= 65536


@pytest.mark.parametrize("wait", [7, 45])
def test_retry_after_is_waited_out(wait, pauses):
    with serving(Reply(429, headers={"Retry-After": wait}), Reply(200, "ok")) as server:
        assert client(120).request("GET", server.url).body == b"ok"
    assert pauses == [wait]


@pytest.mark.parametrize(("seconds", "wait"), [(600, 3600), (6, 5)])
def test_a_wait_that_does_not_fit_gives_the_refusal_at_once(seconds, wait, pauses):
    with serving(Reply(429, headers={"Retry-After": wait})) as server:
        assert client(seconds).request("GET", server.url).status == 429
    assert (len(server.requests), pauses) == (1, [])


def test_retry_after_takes_dates_and_survives_nonsense():
    soon = datetime.now(timezone.utc) + timedelta(seconds=100)
    for text in (format_datetime(soon, usegmt=True), soon.ctime()):
        assert 60 < retry_after({"Retry-After": text}) <= 100
    for text in ("", "-5", "soon", "Thu, 01 Jan 1970 00:00:00 GMT"):
        assert retry_after({"Retry-After": text}) == 0


def test_retries_are_bounded_and_cover_a_dropped_connection(pauses):
    with serving(None, Reply(500)) as server:
        assert client().request("GET", server.url).status == 500
    assert len(server.requests) == 3


@pytest.mark.parametrize("status", [429, 502, 503, 504, 522])
@pytest.mark.parametrize("seconds", [3, 14])
def test_a_server_that_is_busy_for_some_seconds_is_waited_out(status, seconds, pauses):
    with WebServer(lambda _: Reply(status if sum(pauses) < seconds else 200)) as server:
        assert client(120).request("GET", server.url).status == 200
    assert sum(pauses) < seconds + 5


def test_every_server_error_is_retried(pauses):
    http = client()
    with WebServer(lambda asked: Reply(int(asked.path[1:]) if len(server.requests) % 2 else 200)) as server:
        assert {http.request("GET", f"{server.url}/{status}").status for status in range(500, 600)} == {200}


def test_a_500_gets_its_last_try_as_late_as_npms_second_but_only_once(pauses):
    http = client(120)
    with WebServer(lambda asked: Reply(200 if asked.path == "/" and sum(pauses) >= 10 else 500)) as server:
        assert [http.request("GET", server.url + path).status for path in ("/", "/a")] == [200, 500]
        pauses.clear()
        assert http.request("GET", server.url + "/b").status == 500
    assert sum(pauses) < 1


def test_a_server_that_stays_busy_is_waited_for_only_once(pauses):
    http = client(120)
    with serving(Reply(503)) as server:
        assert http.request("GET", server.url).status == 503
        assert 15 < sum(pauses) < 20
        pauses.clear()
        assert http.request("GET", server.url).status == 503
    assert sum(pauses) < 1


def test_a_dead_server_is_not_waited_for(pauses):
    with pytest.raises(Unreachable, match="refused"):
        client(120).request("GET", f"http://127.0.0.1:{free_port()}")
    assert sum(pauses) < 1


def test_a_host_that_never_answered_is_given_up_once_but_only_on_that_route(pauses):
    http = client()
    with serving(None) as server, serving(Reply(200)) as proxy:
        for path in "abc":
            with pytest.raises(Unreachable, match=r"Cannot reach 127\.0\.0\.1"):
                http.request("GET", f"{server.url}/{path}")
        assert len(server.requests) == 3
        assert http.request("GET", server.url, proxy=proxy.url).status == 200


def test_proxies_come_from_the_environment_unless_overridden(monkeypatch):
    with serving(Reply(200, "direct")) as server, serving(Reply(200, "proxied")) as proxy:
        monkeypatch.setenv("http_proxy", proxy.url.replace("//", "//me:pw@"))
        assert client().request("GET", server.url).body == b"proxied"
        assert (
            proxy.requests[0].headers["Proxy-Authorization"] == "Basic " + base64.b64encode(b"me:pw").decode()
        )
        assert client().request("GET", server.url, proxy="").body == b"direct"
        monkeypatch.setenv("no_proxy", "127.0.0.1")
        assert client().request("GET", server.url).body == b"direct"
        assert client().request("GET", server.url, proxy=proxy.url).body == b"proxied"


def test_a_proxy_sees_no_login_of_an_https_host_and_its_own_stays_out_of_errors(pauses):
    with serving(Reply(403)) as proxy, pytest.raises(Unreachable, match="through the proxy") as caught:
        address = proxy.url.replace("//", "//me:s3cret@")
        client().request("GET", f"https://127.0.0.1:{free_port()}", authorization="Bearer t", proxy=address)
    assert {(request.method, request.headers["Authorization"]) for request in proxy.requests} == {
        ("CONNECT", None)
    }
    assert "s3cret" not in str(caught.value)


def test_parallel_requests_are_bounded_and_keep_their_order():
    together, running, counts = threading.Barrier(3, timeout=20), set(), []

    def respond(request):
        running.add(request.path)
        counts.append(len(running))
        together.wait()
        time.sleep(0.02)
        running.remove(request.path)
        return Reply(200, request.path)

    http = client(parallel=3)
    with WebServer(respond) as server:

        def row(first):
            return http.map(lambda n: http.request("GET", f"{server.url}/{first}{n}").body, "123")

        assert http.map(row, "ab") == [[b"/a1", b"/a2", b"/a3"], [b"/b1", b"/b2", b"/b3"]]
    assert max(counts) == 3


@pytest.mark.parametrize("login", [{"authorization": "Bearer t"}, {"headers": {"authorization": "Bearer t"}}])
def test_a_login_follows_a_redirect_only_on_its_own_host(login):
    with serving(Reply(200)) as other:
        hops = Reply(302, headers={"Location": "/next"}), Reply(307, headers={"Location": other.url})
        with serving(*hops) as home:
            assert client().request("GET", home.url, **login).status == 200
    assert [request.headers["Authorization"] for request in home.requests] == ["Bearer t"] * 2
    assert other.requests[0].headers["Authorization"] is None


def test_netrc_is_not_read(tmp_path, monkeypatch):
    (tmp_path / "netrc").write_text("default login me password pw\n")
    monkeypatch.setenv("NETRC", str(tmp_path / "netrc"))
    with serving(Reply(200)) as server:
        client().request("GET", server.url)
    assert server.requests[0].headers["Authorization"] is None


def test_a_posted_body_never_follows_a_redirect_to_another_host():
    with (
        serving(Reply(200)) as other,
        serving(Reply(307, headers={"Location": other.url})) as home,
        pytest.raises(HttpError, match="Configure that address"),
    ):
        client().request("POST", home.url, data=b"secret")
    assert not other.requests


@pytest.mark.parametrize(("status", "public", "body"), [(307, True, b"x"), (303, False, b"")])
def test_a_post_goes_on_to_another_host_without_its_login_if_no_private_body_does(status, public, body):
    with serving(Reply(200)) as other, serving(Reply(status, headers={"Location": other.url})) as home:
        client().request("POST", home.url, data=b"x", authorization="Bearer t", public_data=public)
    assert [(each.body, each.headers["Authorization"]) for each in other.requests] == [(body, None)]


@pytest.mark.parametrize(("status", "then"), [(303, ("GET", b"")), (308, ("POST", b"x"))])
def test_a_post_is_repeated_unless_the_answer_is_elsewhere(status, then):
    with serving(Reply(status, headers={"Location": "/b"}), Reply(200)) as server:
        client().request("POST", server.url, data=b"x")
    assert (server.requests[1].method, server.requests[1].body) == then


@pytest.mark.parametrize(("target", "words"), [("/", "without end"), ("file:///x", "insecure or invalid")])
def test_bad_redirects_are_errors(target, words):
    with serving(Reply(302, headers={"Location": target})) as server, pytest.raises(HttpError, match=words):
        client().request("GET", server.url)


@pytest.mark.parametrize("token", ["s3cret\nX: y", "s3cret€"])
def test_a_login_that_http_forbids_is_named_but_not_shown(token):
    with serving(Reply(200)) as server, pytest.raises(HttpError, match="HTTP forbids") as caught:
        client().request("GET", server.url, authorization=token)
    assert "s3cret" not in str(caught.value)


def test_certificates_are_checked_against_the_right_cas(ca, monkeypatch):
    http = client()
    with serving(Reply(200), tls=tls_of(ca)) as server, ca.cert_pem.tempfile() as ca_file:
        assert http.request("GET", server.url, verify=False).status == 200
        assert http.request("GET", server.url, verify=ca_file).status == 200
        with pytest.raises(TlsError, match="No secure connection"):
            http.request("GET", server.url)
        with pytest.raises(TlsError, match="Cannot load the CA file"):
            http.request("GET", server.url, verify=ca_file + ".absent")
        monkeypatch.setenv("SSL_CERT_FILE", ca_file)
        assert client().request("GET", server.url).status == 200


def test_a_certificate_for_another_name_is_refused(ca):
    context = ssl.create_default_context(ssl.Purpose.CLIENT_AUTH)
    ca.issue_cert("other.example").configure_cert(context)
    with (
        serving(Reply(200), tls=context) as server,
        ca.cert_pem.tempfile() as ca_file,
        pytest.raises(TlsError, match="mismatch"),
    ):
        client().request("GET", server.url, verify=ca_file)


def test_https_is_never_redirected_to_http(ca):
    with (
        serving(Reply(200)) as plain,
        serving(Reply(302, headers={"Location": plain.url}), tls=tls_of(ca)) as server,
        pytest.raises(HttpError, match="insecure"),
    ):
        client().request("GET", server.url, verify=False)
    assert not plain.requests


def test_a_login_and_a_body_follow_a_host_to_its_https(ca):
    with (
        serving(Reply(200), tls=tls_of(ca)) as secure,
        serving(Reply(308, headers={"Location": secure.url})) as plain,
    ):
        client().request("POST", plain.url, data=b"x", authorization="Bearer t", verify=False)
    assert [(each.body, each.headers["Authorization"]) for each in secure.requests] == [(b"x", "Bearer t")]


def test_a_client_certificate_is_shown_only_when_given(ca, pauses):
    context, http = tls_of(ca), client()
    context.verify_mode = ssl.CERT_REQUIRED
    ca.configure_trust(context)
    with (
        serving(Reply(200), tls=context) as server,
        ca.issue_cert("me").private_key_and_cert_chain_pem.tempfile() as pem,
    ):
        assert http.request("GET", server.url, verify=False, cert=(pem, pem)).status == 200
        with pytest.raises(HttpError):
            http.request("GET", server.url, verify=False)
