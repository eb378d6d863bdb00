from server_stub.fleet.sessions import sign_in_link
from server_stub.fleet.tokens import revoke_token
from server_stub.store.tables import sessions
from tests.lab.pages import Visitor


def test_the_cookie_is_guarded_and_is_not_the_token(fleet):
    visitor = Visitor(fleet)
    cookie = visitor.sign_in(f" {fleet.reader}\r\n").headers["Set-Cookie"]
    assert "HttpOnly" in cookie and "SameSite=lax" in cookie and "Secure" not in cookie
    assert fleet.reader not in cookie
    assert visitor.client.cookies["update_receiver_session"] not in repr(fleet.rows(sessions))
    assert visitor.signed_in


def test_a_wrong_token_is_explained_and_not_repeated(fleet):
    visitor = Visitor(fleet)
    for secret, status, cause in ("ua_guess", 401, "not known"), (fleet.agent, 403, "can only post"):
        answer = visitor.sign_in(secret)
        assert (answer.status_code, cause in answer.text, secret in answer.text) == (status, True, False)
    assert not visitor.signed_in


def test_another_site_cannot_sign_a_browser_in(fleet):
    visitor = Visitor(fleet)
    assert visitor.client.post("/login", data={"token": fleet.reader}).status_code == 403
    assert visitor.sign_in(fleet.reader, csrf="guess").status_code == 403
    assert not visitor.signed_in


def test_signing_in_leads_back_to_the_shared_link_and_nowhere_else(fleet):
    visitor = Visitor(fleet)
    location = visitor.client.get("/machines/7?page=1").headers["Location"]
    assert location == "../login?next=machines%2F7%3Fpage%3D1"
    for wanted in "machines/7?page=1", "?tag=a%20b":
        assert visitor.sign_in(fleet.reader, next=wanted).headers["Location"] == f"./{wanted}"
    for wanted in "//evil.invalid", "https://evil.invalid", "/\\evil.invalid", "../x", "?a\r\nX: y", "é":
        assert visitor.sign_in(fleet.reader, next=wanted).headers["Location"] == "./"


def test_a_session_ends_on_signing_out_and_after_30_days(fleet, reader):
    copy, other = Visitor(fleet), Visitor(fleet, fleet.reader)
    copy.client.cookies.update(reader.client.cookies)
    assert copy.signed_in
    reader.post("/logout")
    assert (copy.signed_in, other.signed_in) == (False, True)
    fleet.wait(days=30)
    assert not other.signed_in
    Visitor(fleet, fleet.reader)
    assert len(fleet.rows(sessions)) == 1


def test_a_link_works_once_for_an_hour_while_its_token_lives(fleet):
    def works(link):
        visitor = Visitor(fleet)
        visitor.client.get(link)
        return visitor.signed_in

    used, late = (fleet.change(sign_in_link, "", fleet.reader, fleet.now) for _ in range(2))
    assert [works(used), works(used)] == [True, False]
    orphan = fleet.change(sign_in_link, "", fleet.reader, fleet.wait(minutes=30))
    fleet.wait(minutes=30)
    assert not works(late)
    fleet.change(revoke_token, "reader", fleet.now)
    assert not works(orphan)


def test_pages_and_their_errors_carry_the_policy(reader):
    for path, status in {"/": 200, "/login": 200, "/machines/9": 404, "/a/b": 404, "/?page=x": 422}.items():
        answer = reader.client.get(path, headers={"Accept": "text/html"})
        assert (answer.status_code, answer.headers["Cache-Control"]) == (status, "no-store")
        policy = answer.headers["Content-Security-Policy"]
        assert policy.startswith("default-src 'none'") and "unsafe" not in policy
