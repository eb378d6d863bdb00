"""The dashboard of a real receiver, in real Chromium."""

from datetime import datetime, timedelta, timezone
from urllib.parse import urlencode

import pytest
import requests
from axe_playwright_python.sync_playwright import Axe
from playwright.sync_api import expect

from tests.lab.fleet import bearer, checker, report, update
from tests.lab.hostile import ACTED_ON, hostile_report
from tests.lab.receiver import run_receiver
from tests.lab.showcase import showcase

DESKTOP, PHONE = {"width": 1280, "height": 900}, {"width": 360, "height": 740}
CRAMPED = """all => all.filter(one => {
    const text = new Range(); text.selectNodeContents(one);
    const lines = text.getClientRects();
    return lines.length > 1 || lines[0].right > one.closest("a").getBoundingClientRect().right + 1;
}).map(one => one.textContent)"""
expect.set_options(timeout=30_000)


@pytest.fixture(scope="module")
def site(system_test, tmp_path_factory):
    with showcase(tmp_path_factory.mktemp("site")) as running:
        yield running


@pytest.fixture
def empty_site(tmp_path):
    with showcase(tmp_path, empty=True) as running:
        yield running


def post(site, secret, body):
    with requests.Session() as session:
        session.trust_env = False
        return session.post(f"{site.url}/api/v1/report", json=body, headers=bearer(secret)).status_code


def fits(page):
    return page.evaluate("document.documentElement.scrollWidth <= innerWidth")


def audit(page):
    found = Axe().run(page).response["violations"]
    assert [(one["id"], one["nodes"][0]["html"]) for one in found] == [], page.url
    assert fits(page), page.url
    assert page.locator(".top nav a, .tile .mark").evaluate_all(CRAMPED) == [], page.url


def names(page):
    return page.locator("tbody th > a:first-child")


@pytest.mark.parametrize("scheme", ["light", "dark"])
@pytest.mark.parametrize("viewport", [DESKTOP, PHONE], ids=["desktop", "phone"])
def test_sign_in_filter_open_a_machine_and_revoke_a_token(site, new_page, viewport, scheme):
    page = new_page(viewport=viewport, color_scheme=scheme)
    page.goto(f"{site.url}/?tag=prod")
    audit(page)
    page.get_by_label("Token").fill(site.admin)
    page.keyboard.press("Enter")
    page.get_by_role("navigation", name="Filter by status").get_by_text("Security", exact=True).click()
    expect(names(page)).to_have_count(3)
    audit(page)
    page.get_by_role("searchbox").fill("DB")
    page.keyboard.press("Enter")
    expect(page).to_have_url(f"{site.url}/?q=DB&tag=prod&status=security")
    names(page).click()
    expect(page.get_by_role("heading", level=1)).to_have_text("db-02.example.com")
    audit(page)
    page.get_by_role("link", name="libssl3").first.click()
    expect(names(page)).to_have_count(4)
    audit(page)
    page.get_by_role("link", name="Updates", exact=True).click()
    expect(names(page).first).to_have_text("libxml2")
    audit(page)

    name = f"{scheme}-{viewport['width']}"
    page.get_by_role("link", name="Admin").click()
    page.get_by_label("Name").fill(name)
    page.get_by_role("button", name="Make token").click()
    secret = page.locator("pre").first.inner_text()
    audit(page)
    assert post(site, secret, {}) == 422
    page.get_by_role("link", name="Done").click()
    page.get_by_text(f"Revoke {name}").click()
    audit(page)
    page.get_by_role("button", name="Yes, revoke").click()
    expect(page.get_by_role("row", name=name)).to_contain_text("Revoked")
    assert post(site, secret, {}) == 401


def test_a_risk_is_accepted_and_every_tile_has_room(empty_site, new_page):
    site, page = empty_site, new_page()
    broken = {"enabled": True, "failure": "dpkg was interrupted."}
    found = checker(update(type="security"), automatic_updates=broken)
    long_ago = datetime.now(timezone.utc) - timedelta(days=40)
    post(site, site.token("agent", "report"), report(found, timestamp=long_ago))
    page.goto(site.sign_in_link())
    page.get_by_role("link", name="Overdue 1").click()
    for width in 1280, 800, 360:
        page.set_viewport_size({"width": width, "height": 900})
        audit(page)
    names(page).click()
    page.get_by_role("link", name="Accept curl").click()
    page.get_by_label("Reason").fill("Waits for the migration")
    page.get_by_label("Until").fill("2999-01-01")
    page.get_by_role("button", name="Save").click()
    expect(page.get_by_role("row", name="Accepted: curl on web-01")).to_contain_text("Made by ops")
    audit(page)
    page.get_by_role("link", name="Fleet").click()
    expect(page).to_have_title("1 security · Fleet · update-agent")


def test_it_works_by_keyboard_without_javascript(site, new_page):
    page = new_page(java_script_enabled=False)

    def tab_to(text):
        for _ in range(80):
            page.keyboard.press("Tab")
            if text in "".join(page.locator(":focus").all_text_contents()):
                return page.keyboard.press("Enter")
        pytest.fail(f"Tab does not reach {text}")

    page.goto(site.sign_in_link())
    assert page.locator("meta[http-equiv=refresh]").count() == 1
    tab_to("Check failed")
    expect(names(page)).to_have_text(["worker-02.example.com"])
    tab_to("worker-02")
    expect(page.get_by_text("join the docker group").first).to_be_visible()
    tab_to("Release")
    tab_to("Yes, release")
    expect(page.get_by_text("released", exact=True)).to_be_visible()


@pytest.mark.parametrize("clipboard", [True, False], ids=["https", "plain-http"])
def test_the_hint_is_copied(site, new_page, clipboard):
    page = new_page(permissions=["clipboard-read", "clipboard-write"])
    page.goto(site.sign_in_link())
    names(page).first.click()
    page.wait_for_load_state()
    page.evaluate("window.board = navigator.clipboard; board.writeText('')")
    if not clipboard:
        page.evaluate("delete Navigator.prototype.clipboard")
    page.get_by_role("button", name="Copy").click()
    expect(page.get_by_text("Copied")).to_be_visible()
    assert page.evaluate("board.readText()") == "sudo apt update && sudo apt upgrade"


def test_the_fleet_refreshes_and_says_when_it_cannot(empty_site, new_page):
    site, page = empty_site, new_page()
    agent = site.token("agent", "report")
    page.clock.install()
    page.goto(site.sign_in_link())
    audit(page)
    post(site, agent, report(hostname="first"))
    with page.expect_event("load"):
        page.clock.fast_forward(30_000)
    expect(names(page)).to_have_text(["first"])

    page.get_by_role("searchbox").fill("half typed")
    names(page).focus()
    post(site, agent, report(hostname="second", has_security=True))
    page.clock.fast_forward(30_000)
    expect(page).to_have_title("1 security · Fleet · update-agent")
    expect(page.locator(":focus")).to_have_text("first")
    expect(page.get_by_role("searchbox")).to_have_value("half typed")

    site.receiver.stop()
    page.clock.fast_forward(30_000)
    expect(page.get_by_role("status")).to_contain_text("Refreshing failed: the receiver does not answer")
    site.receiver.start()
    page.clock.fast_forward(30_000)
    expect(page.get_by_role("status")).to_be_empty()
    site.receiver.run("token", "revoke", "ops")
    page.clock.fast_forward(30_000)
    expect(page.get_by_role("status")).to_contain_text("signed out")
    page.complaints[:] = [line for line in page.complaints if "ERR_CONNECTION" not in line]


def test_hostile_text_stays_text_on_each_page_and_in_the_terminal(empty_site, new_page):
    site = empty_site
    agent = site.token("<img src=x id=owned>\"'".ljust(100, "W"), "report")
    assert [post(site, agent, hostile_report(round)) for round in range(2)] == [201, 201]
    sent = hostile_report()
    name, tag = sent["checkers"][0]["updates"][0]["name"], sent["tags"][0]
    page = new_page()
    page.goto(site.sign_in_link())
    queries = [f"?{urlencode({'q': name, 'tag': tag})}", f"updates?{urlencode({'q': name})}"]
    for path in "", "machines/1", "machines/1?all=1", "updates", "reports", "admin", *queries, None:
        if path is None:
            page.goto(f"{site.url}/updates")
            names(page).click()
            expect(page.get_by_role("heading", level=1)).to_contain_text("name")
            assert names(page).count() == 2
        else:
            page.goto(f"{site.url}/{path}")
        markup = page.content()
        assert "img src=x id=owned" in markup, path
        assert page.locator("#owned, main img, [href^=javascript]").count() == 0, path
        assert not set(ACTED_ON) & set(markup), path
        for viewport in DESKTOP, PHONE:
            page.set_viewport_size(viewport)
            assert fits(page), (path, viewport)

    for command, lines in {"status": 4, "machine list": 2, "status --json": None}.items():
        shown = run_receiver(site.receiver.db, *command.split()).stdout
        assert "id=owned" in shown and not set(ACTED_ON) & set(shown)
        assert lines in (None, len(shown.splitlines()))
