"""The way from a flaw in the news to a command, in real Chromium, with 40 long names."""

import pytest
from playwright.sync_api import expect

from tests.lab import news
from tests.lab.fleet import checker, report, update
from tests.lab.news import CVE, name, news_site
from tests.server_stub.web.pages.test_browser import DESKTOP, audit, names, post

PHONE = {"width": 390, "height": 664}
each_size = pytest.mark.parametrize("viewport", [DESKTOP, PHONE], ids=["desktop", "phone"])
SIDEWAYS = """all => all.filter(one => one.scrollWidth > one.clientWidth + 1 && one.clientWidth > 1
    && getComputedStyle(one).textOverflow != "ellipsis").map(one => one.outerHTML.slice(0, 200))"""


@pytest.fixture(scope="module")
def site(system_test, tmp_path_factory):
    with news_site(tmp_path_factory.mktemp("site")) as running:
        yield running


def search(page, text):
    page.get_by_role("searchbox").fill(text)
    page.keyboard.press("Enter")


@pytest.mark.parametrize("scheme", ["light", "dark"])
@each_size
def test_each_answer_is_on_the_first_screen_and_every_page_is_accessible(site, new_page, viewport, scheme):
    page = new_page(viewport=viewport, color_scheme=scheme)

    def shows(text):
        expect(page.get_by_text(text).first).to_be_in_viewport(ratio=1)
        page.locator("main details:not(.confirm)").evaluate_all("all => all.forEach(one => one.open = true)")
        audit(page)
        assert page.locator("main *").evaluate_all(SIDEWAYS) == []

    page.goto(site.sign_in_link())
    search(page, "2023-44487")
    expect(page.get_by_role("link", name=name(0), exact=True)).to_be_in_viewport()
    expect(page.get_by_role("link", name=name(39))).to_be_hidden()
    shows("15 have it, 3 unknown, 22 do not")
    page.get_by_role("link", name="nghttp2").first.click()
    shows("18 machines need it, 15 for an exploited flaw, and 3 are overdue.")
    page.get_by_role("link", name="Updates", exact=True).click()
    shows("on 13 of them")
    page.get_by_role("link", name="Fleet").click()
    search(page, "*ssl*")
    shows("libssl3")


@each_size
def test_after_a_tile_a_tag_next_or_search_the_result_is_in_view(tmp_path, new_page, viewport):
    with news_site(tmp_path) as site:
        agent = site.token("more", "report")
        for number in range(40, 52):
            post(
                site, agent, report(checker(*(update(f"p{n:02}") for n in range(60))), hostname=name(number))
            )
        page = new_page(viewport=viewport, java_script_enabled=False)
        page.goto(site.sign_in_link())
        for link, first in ("Next", name(36)), ("Exploited 15", name(0)), ("db 20", name(1)):
            page.get_by_role("link", name=link).click()
            expect(names(page).first).to_have_text(first)
            expect(names(page).first).to_be_in_viewport(ratio=1)
        expect(page.get_by_text("7 of 52 machines, with the tag db")).to_be_in_viewport()
        search(page, "12-1")
        expect(names(page)).to_have_text([name(11), name(13)])
        expect(names(page).first).to_be_in_viewport(ratio=1)
        page.goto(f"{site.url}/updates")
        page.get_by_role("link", name="Next").click()
        expect(names(page).first).to_have_text("p49")
        expect(names(page).first).to_be_in_viewport(ratio=1)


def test_the_keyboard_alone_leads_from_a_flaw_to_the_list_of_hosts(site, new_page):
    page = new_page(permissions=["clipboard-read", "clipboard-write"])

    def press(text):
        for _ in range(120):
            page.keyboard.press("Tab")
            focused = "const one = document.activeElement; one.ariaLabel ?? one.textContent"
            if page.evaluate(f"{{ {focused} }}").startswith(text):
                return page.keyboard.press("Enter")
        pytest.fail(f"Tab does not reach {text}")

    page.goto(site.sign_in_link())
    press(CVE)
    expect(page.get_by_role("heading", level=1)).to_have_text(CVE)
    press("Do not have it")
    expect(page.get_by_role("link", name=name(39))).to_be_visible()
    press("nghttp2")
    expect(page.get_by_role("heading", level=1)).to_have_text("nghttp2")
    page.wait_for_load_state()
    press("Copy the command 1")
    expect(page.get_by_text("Copied")).to_be_visible()
    assert page.evaluate("navigator.clipboard.readText()") == news.SHARED
    press("The list of hosts")
    press("Copy the list of hosts")
    expect(page.get_by_role("button", name="Copy the list of hosts")).to_have_text("Copied")
    assert page.evaluate("navigator.clipboard.readText()").split() == [*map(name, (*range(15), 18, 19, 20))]
