"""The forms and the reports of a real receiver in real Chromium, with a real mail server."""

import re
from pathlib import Path

import pytest
import requests
from axe_playwright_python.sync_playwright import Axe
from playwright.sync_api import expect

from server_stub.clock import system_clock
from server_stub.queries.catalogue import catalogue
from tests.lab.deadlines import fix
from tests.lab.flaws import DEBIAN, apt
from tests.lab.fleet import bearer, report
from tests.lab.mail import MailServer
from tests.lab.showcase import showcase

PHONE = {"width": 390, "height": 800}
LONG = "ip-10-0-12-34.eu-central-1.compute.internal"
NEEDED = {"vulnerability": "id=CVE-2026-90101", "installed": "name=lib*", "overdue": "within_days=40"}
expect.set_options(timeout=30_000)


def post(site, secret, body):
    with requests.Session() as session:
        session.trust_env = False
        return session.post(f"{site.url}/api/v1/report", json=body, headers=bearer(secret)).status_code


@pytest.fixture(scope="module")
def site(system_test, tmp_path_factory):
    with showcase(tmp_path_factory.mktemp("site")) as running:
        found = apt(*(fix(f"package{number}") for number in range(120)))
        body = report(found, hostname=LONG, timestamp=system_clock(), system=DEBIAN, tags=["prod"])
        assert post(running, running.token("cloud", "report"), body) == 201
        yield running


@pytest.fixture
def open_page(site, new_page):
    def signed_in(path, script=False):
        page = new_page(viewport=PHONE, java_script_enabled=script, base_url=site.url)
        page.goto(site.sign_in_link())
        page.goto(path)
        return page

    return signed_in


def click(page, words):
    page.get_by_role("button", name=words).click()


def refusal(page):
    said = page.get_by_role("alert").inner_text()
    page.complaints[:] = [line for line in page.complaints if "422" not in line]
    return said


def audit(page):
    found = Axe().run(page).response["violations"]
    assert [(one["id"], one["nodes"][0]["html"]) for one in found] == [], page.url


@pytest.mark.parametrize(("path", "button"), [("/admin", "Make token"), ("/badges", "Make badge")])
def test_a_double_click_and_a_reload_show_the_one_secret(site, open_page, path, button):
    page, sent = open_page(path), []

    def lose_the_first_answer(route):
        """As a browser does when the second click comes before it. 204 leaves the page as it is."""
        if route.request.method == "POST" and not sent:
            sent.append(route.fetch().text())
            route.fulfill(status=204)
        else:
            route.continue_()

    page.route(f"**{path}", lose_the_first_answer)
    page.get_by_role("textbox").first.fill("twice")
    with page.expect_response(lambda answer: answer.status == 204):
        page.get_by_role("button", name=button).click(no_wait_after=True)
    click(page, button)
    secret = page.locator("pre").first.inner_text()
    assert secret[-40:] in sent[0]
    page.reload()
    assert page.locator("pre").first.inner_text() == secret
    page.goto(path)
    expect(page.get_by_role("row", name="twice")).to_have_count(1)


def test_a_reload_after_a_rotation_locks_nobody_out(site, open_page):
    page = open_page("/admin")
    page.get_by_text("Rotate servers").click()
    expect(page.locator(".confirm[open]")).to_contain_text("cuts off 32 machines")
    page.get_by_role("button", name="Yes, rotate").dblclick()
    secret = page.locator("pre").first.inner_text()
    page.reload()
    assert page.locator("pre").first.inner_text() == secret and post(site, secret, {}) == 422


def test_an_export_from_the_filters_on_screen_to_the_link_in_its_mail(site, open_page, new_page):
    page = open_page("/reports/machine_status")
    page.get_by_label("Tag", exact=True).fill("mail")
    click(page, "Save as an export")
    expect(page.get_by_text("Machine status. Tag: mail.")).to_be_visible()
    page.get_by_label("Name of the export").fill("Prüfung 週報")
    page.get_by_label("Send to").fill("ops@example.com")
    click(page, "Save")
    assert re.search("Send to: is a mail address alone.* mailtos://", refusal(page))

    with MailServer() as mail:
        page.get_by_label("Send to").fill(mail.url("old@example.com"))
        page.get_by_label("Schedule").fill("yearly")
        click(page, "Save")
        expect(page.get_by_role("alert")).to_contain_text("Schedule: must be five cron fields")
        refusal(page)
        page.get_by_label("Schedule").fill("")
        click(page, "Save")
        expect(page.get_by_text("old@example.com")).to_be_visible()
        expect(page.get_by_text("Without a schedule, nothing is sent by itself")).to_be_visible()
        click(page, "Generate")
        expect(page.get_by_text("sent to nobody")).to_be_visible()

        page.get_by_role("link", name="Edit").click()
        page.get_by_label("Keep sending to old@example.com").uncheck()
        page.get_by_label("Also send to").fill(mail.url("new@example.com"))
        page.get_by_label("Schedule").fill("0 0 29 2 *")
        click(page, "Save")
        expect(page.get_by_text("0 0 29 2 *")).to_be_visible()
        expect(page.get_by_role("link", name="Download CSV")).to_have_count(1)
        click(page, "Send now")
        [message] = mail.wait()
        assert mail.recipients == ["new@example.com"]

    [attached] = message.iter_attachments()
    content = attached.get_payload(decode=True)
    assert b"Filters: tag=mail." in content and re.findall(rb"(\w+-\d+)\.example", content) == [
        b"mail-01",
        b"mail-02",
    ]
    stranger = new_page()
    stranger.goto(re.search(r"http://\S+", message.get_body(["plain"]).get_content())[0])
    stranger.get_by_label("Token").fill(site.token("auditor", "read"))
    with stranger.expect_download() as download:
        stranger.keyboard.press("Enter")
    assert Path(download.value.path()).read_bytes() == content
    assert download.value.suggested_filename == attached.get_filename()
    assert attached.get_filename().startswith("Prüfung-週報-")

    checked = open_page("/exports", script=True)
    audit(checked)
    checked.goto("/exports/1/edit")
    audit(checked)


def test_the_result_is_in_view_after_run_next_and_sorting(open_page):
    page = open_page("/reports/pending_updates")
    for role, name in ("button", "Run"), ("button", "Run"), ("link", "Next"), ("link", "New version"):
        with (
            page.expect_response(lambda answer: answer.ok and "/reports/" in answer.url),
            page.expect_event("load"),
        ):
            page.get_by_role(role, name=name).click()
        expect(page.locator("tbody tr").first).to_be_in_viewport()


def test_no_report_needs_sideways_scrolling_on_a_phone(open_page):
    page = open_page("/exceptions")
    page.get_by_label("Hostname").fill(LONG)
    page.get_by_label("Reason").fill("Moving racks")
    page.get_by_label("Until").fill("2999-01-01")
    click(page, "Save")
    expect(page.get_by_text("The exception is saved")).to_be_visible()
    reports = (f"/reports/{key}?{NEEDED.get(key, '')}" for key in catalogue())
    for path in *reports, "/exceptions", "/admin":
        page.goto(path)
        assert page.locator("tbody tr").count(), path
        too_wide = "all => all.filter(one => one.scrollWidth > one.clientWidth).length"
        assert page.locator("html, .scroll").evaluate_all(too_wide) == 0, path
