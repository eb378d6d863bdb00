import pytest

from tests.lab.pages import Visitor


@pytest.fixture
def reader(fleet):
    return Visitor(fleet, fleet.reader)


@pytest.fixture
def admin(fleet):
    return Visitor(fleet, fleet.token("ops", "admin"))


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
