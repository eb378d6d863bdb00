import hashlib
import json
import socket
import ssl
import subprocess

import pytest
from aiosmtpd.smtp import AuthResult
from markdown_it import MarkdownIt

from server_stub import notify
from server_stub.notify.ledger import Ledger
from server_stub.notify.markup import fit
from tests.lab.alerts import hook_url
from tests.lab.mail import MailServer
from tests.lab.receiver import run_receiver
from tests.lab.tools import free_port, need
from tests.lab.web import Reply, WebServer

pytestmark = pytest.mark.system


@pytest.fixture
def hook():
    with WebServer(lambda _: Reply()) as server:
        yield server


@pytest.fixture
def notify_test(tmp_path, monkeypatch):
    def attempt(*urls):
        monkeypatch.setenv("UPDATE_RECEIVER_NOTIFY", " ".join(urls))
        done = run_receiver(tmp_path / "none.db", "notify-test")
        assert "s3cret" not in done.stdout + done.stderr
        return done.returncode, done.stdout + done.stderr

    return attempt


def test_notify_test_tries_each_url(hook, notify_test):
    assert notify_test(hook_url(hook.server_port)) == (0, "json://… (1): sent\n")
    assert "nope://… (1) must be one Apprise URL" in notify_test("nope://s3cret")[1]
    assert "is empty" in notify_test()[1]


def test_notify_test_names_each_cause(hook, notify_test, tmp_path):
    need("openssl")
    pem, tls = tmp_path / "self-signed.pem", ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
    make = ["openssl", "req", "-x509", "-nodes", "-subj", "/CN=lab", "-keyout", pem, "-out", pem]
    subprocess.run(make, check=True, capture_output=True)
    tls.load_cert_chain(pem)
    hook.respond = lambda _: Reply(401, "s3cret is wrong")
    nobody = {"auth_require_tls": False, "authenticator": lambda *_: AuthResult(success=False, handled=False)}
    with (
        MailServer(**nobody) as mail,
        WebServer(lambda _: Reply(), tls=tls) as untrusted,
        socket.create_server(("127.0.0.1", 0)) as mute,
    ):
        mail.unknown.add("gone@example.com")
        causes = {
            hook_url(free_port()): "connection was refused",
            hook_url(hook.server_port): "HTTP 401 Unauthorized; check the login",
            hook_url(untrusted.server_port).replace("json", "jsons"): "certificate is not trusted",
            hook_url(mail.port).replace("json", "jsons"): "TLS failed",
            hook_url(mute.getsockname()[1]) + "?rto=0.2": "no answer came",
            mail.url("gone@example.com"): "For gone@example.com it said: No such user",
            mail.url().replace("//", "//me:s3cret@"): "refused the login (535)",
            mail.url().replace("mailto", "mailtos"): "offers no STARTTLS",
            mail.url().replace(str(mail.port), str(free_port())): "connection was refused",
        }
        code, said = notify_test(*causes)
    assert code == 1
    for line, cause in zip(said.splitlines(), causes.values(), strict=True):
        assert "FAILED" in line and cause in line


def test_a_long_message_fits_a_chat_service_with_its_title_and_in_whole_commands(hook):
    command = "```\n# A note.\nsudo apt update && sudo apt upgrade\n```"
    mattermost = f"mmost://127.0.0.1:{hook.server_port}/token"
    assert notify.send(mattermost, "New security updates on 200 machines", "\n".join([command] * 200))
    text = json.loads(hook.requests[0].body)["text"]
    assert 3900 < len(text) <= 4000
    assert text.endswith(f"{command}\n…")


@pytest.mark.parametrize("url", ["mmost://127.0.0.1:{}/token", "rocket://a/b@127.0.0.1:{}/?mode=webhook"])
def test_markdown_shows_the_text_as_it_was(hook, url):
    prose, command = (
        r"apt: **a** _b_ `c` ~~d~~ [e](f) <b>g</b> &amp; \* web_01 @all",
        r"ls *_a_* \; `id` && b",
    )
    assert notify.send(url.format(hook.server_port), "on *web*", f"{prose}\n```\n{command}\n```")
    *blocks, fence = MarkdownIt().enable("strikethrough").parse(json.loads(hook.requests[0].body)["text"])
    inline = [part for block in blocks for part in block.children or ()]
    assert {part.type for part in inline} <= {"text", "softbreak"}
    shown = [part.content.replace("\u200b", "") for part in inline if part.content]
    assert (shown, fence.content) == (["on *web*", prose], f"{command}\n")


def test_a_command_that_is_too_long_leaves_room_for_the_rest():
    _, body = fit("", f"a\n```\n{'x' * 600}\n```\nb", title_limit=0, limit=1000, chat=True, markdown=False)
    assert body == "a\nThe command cannot be shown here. It is on the machine's page.\nb"


def test_a_receiver_that_is_killed_at_each_sending_gives_up(monkeypatch):
    def die(*_):
        raise KeyboardInterrupt

    monkeypatch.setattr(notify, "send", die)
    saved = ["{}"]
    for _ in range(3):
        ledger = Ledger(["a://"], json.loads(saved[-1]), lambda kept: saved.append(json.dumps(kept)))
        with pytest.raises(KeyboardInterrupt):
            ledger.send(*ledger.waiting(), "title", "body")
    assert Ledger(["a://"], json.loads(saved[-1]), print).waiting() == []


def test_the_released_record_of_who_has_it_is_read():
    kept = [hashlib.sha256(b"a://").hexdigest()[:16], hashlib.sha256(b"c://").hexdigest()]
    assert Ledger(["a://", "b://", "c://"], kept, print).waiting() == ["b://"]
