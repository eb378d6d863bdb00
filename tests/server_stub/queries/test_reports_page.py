"""The Reports page in real Chromium."""

import csv
from pathlib import Path

import pytest
from axe_playwright_python.sync_playwright import Axe

from server_stub.clock import system_clock
from server_stub.fleet.sessions import sign_in_link
from server_stub.queries.catalogue import catalogue
from tests.lab.showcase import showcase
from tests.lab.tools import free_port


@pytest.fixture(scope="module")
def site(tmp_path_factory):
    with showcase(tmp_path_factory.mktemp("site")) as running:
        yield running


@pytest.fixture
def page(chromium, site):
    with chromium.new_context(base_url=site.url) as context:
        page = context.new_page()
        page.set_default_timeout(90_000)
        page.goto(site.sign_in_link())
        yield page


def column(page, number):
    return [text.strip() for text in page.locator(f"tbody td:nth-child({number})").all_inner_texts()]


def downloaded(page, control):
    with page.expect_download() as download:
        control.click()
    return list(csv.reader(Path(download.value.path()).read_text(encoding="utf-8-sig").splitlines()))


def assert_usable(page):
    for width in 1280, 360:
        page.set_viewport_size({"width": width, "height": 800})
        assert page.evaluate("document.documentElement.scrollWidth") <= width, page.url
    assert [one["id"] for one in Axe().run(page).response["violations"]] == [], page.url


def test_the_form_runs_a_query_and_downloads_what_it_asks_for(page):
    page.get_by_role("link", name="Reports").click()
    page.get_by_role("link", name="Pending updates").click()
    page.get_by_label("Hostname", exact=True).fill("db-02*")
    page.get_by_role("combobox", name="type").select_option("not regular")
    page.get_by_role("button", name="Run").click()
    page.get_by_role("link", name="Name", exact=True).click()
    page.wait_for_url("**sort=name*")
    assert column(page, 3) == ["libssl3", "libxml2", "openssl"]
    page.get_by_label("Another value for Hostname").fill("web-03*")
    page.get_by_text("Columns", exact=True).click()
    page.get_by_label("Column Name").check()
    heading, *rows = downloaded(page, page.get_by_role("button", name="Download CSV"))
    assert heading[0] == "name" and "hostname=db-02*, hostname=web-03*" in heading[1]
    assert [row[0] for row in rows] == ["libssl3", "libssl3", "libxml2", "openssl", "openssl"]


def test_a_failed_check_is_never_plain_ok(page):
    page.goto("/reports/machine_status?hostname=worker-02*&fields=status")
    assert "Check failed" in column(page, 1)[0] and "OK" not in column(page, 1)[0]


def test_a_mistake_is_named_above_the_form_that_holds_it(page):
    assert page.goto("/reports/machine_status?hours=3&end_date=2026-03-01&format=csv").status == 422
    assert "Last hours: cannot be combined with “From” or “Until”" in page.get_by_role("alert").inner_text()
    assert page.get_by_label("Until", exact=True).input_value() == "2026-03-01"
    assert_usable(page)


@pytest.mark.parametrize("query", catalogue().values(), ids=catalogue())
def test_each_query_has_its_form_and_chart_and_is_accessible(page, query):
    page.goto(f"/reports/{query.key}")
    assert all(page.locator(f"form [name={one.name}]").first.is_visible() for one in query.parameters)
    assert bool(page.locator("figure svg[role=img] rect").count()) == bool(query.chart)
    assert_usable(page)


def test_an_admin_saves_an_export_that_a_reader_can_only_download(page, site):
    page.goto("/reports/machine_status?status=stale&fields=hostname")
    page.get_by_role("button", name="Save as an export").click()
    page.get_by_label("Name of the export").fill("Silent <machines>")
    page.get_by_label("Schedule").fill("weekly")
    page.get_by_role("button", name="Save").click()
    assert "five cron fields" in page.get_by_role("alert").inner_text()
    page.get_by_label("Schedule").fill("0 0 29 2 *")
    page.get_by_label("Send to").fill(f"json://127.0.0.1:{free_port()}/hunter2")
    page.get_by_role("button", name="Save").click()
    page.get_by_role("button", name="Generate Silent <machines>").click()
    page.get_by_role("link", name="Download CSV").wait_for()
    assert "hunter2" not in page.content()
    assert_usable(page)

    reader = site.token("auditor", "read")
    with site.database.write() as connection:
        link = sign_in_link(connection, site.url, reader, system_clock())
    page.context.clear_cookies()
    page.goto(link)
    page.goto("/exports")
    rows = downloaded(page, page.get_by_role("link", name="Download CSV"))
    assert [row[0] for row in rows] == ["hostname", "build-03.example.com", "worker-07.example.com"]
    assert page.locator("main form").count() == 0
    csrf = {"csrf": page.locator("[name=csrf]").input_value()}
    for path in "/exports", "/exports/1/generate", "/exports/1/delete", "/badges", "/badges/1/delete":
        assert page.request.post(path, form=csrf).status == 403
    page.context.clear_cookies()
    for path in "/exports/1/latest", "/reports/machine_status?format=csv":
        assert "/login" in page.goto(path).url


def test_an_admin_makes_and_ends_a_badge(page):
    page.goto("/badges")
    page.get_by_role("button", name="Make badge").click()
    url = page.locator("pre").inner_text()
    page.wait_for_load_state()
    assert page.get_by_alt_text("The badge").evaluate("image => image.naturalHeight") == 20
    assert "2 stale" in page.request.get(url).text()
    assert_usable(page)
    page.locator("summary").click()
    with page.expect_navigation():
        page.get_by_role("button", name="Yes, delete").click()
    assert page.request.get(url).status == 404
