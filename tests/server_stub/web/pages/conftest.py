import pytest
from playwright.sync_api import sync_playwright

from tests.lab.pages import Visitor
from tests.lab.tools import need_daemon


@pytest.fixture
def reader(fleet):
    return Visitor(fleet, fleet.reader)


@pytest.fixture
def admin(fleet):
    return Visitor(fleet, fleet.token("ops", "admin"))


# Not for the session: while Playwright runs, no other test could start an event loop.
@pytest.fixture(scope="module")
def chromium(system_test):
    program = need_daemon("chromium")  # first: without it, the driver may lack its libraries too
    with sync_playwright() as playwright:
        yield playwright.chromium.launch(executable_path=program, args=["--no-proxy-server"])


@pytest.fixture
def new_page(chromium):
    """A page's `complaints` are its console errors, and a test must leave none."""
    pages = []

    def open_page(**options):
        page = chromium.new_page(**options)
        page.complaints = []
        page.on(
            "console", lambda line: line.type in ("error", "warning") and page.complaints.append(line.text)
        )
        page.on("pageerror", lambda error: page.complaints.append(str(error)))
        pages.append(page)
        return page

    yield open_page
    for page in pages:
        page.context.close()
    assert [complaint for page in pages for complaint in page.complaints] == []
