"""docs/how-to/new-flaw.md, with made-up machines and a stand-in for the feeds' servers."""

import re

import pytest

from tests.lab import feeds
from tests.lab.flaws import DEBIAN, apt, deb, load
from tests.lab.fleet import checker
from tests.lab.how_to import FOLDER, Page, made_up_fleet
from tests.lab.pages import Visitor

pytestmark = pytest.mark.system

FLAW, OLD, NEW = "CVE-2023-44487", "1.52.0-1", "1.52.0-1+deb12u1"
FIX = deb("libnghttp2-14", OLD, NEW, "nghttp2", type="security", priority="high")
OTHER = feeds.debian("CVE-2023-5363", "openssl", "3.0.11-1~deb12u2")


def having(version):
    return apt(installed=[("libnghttp2-14", version, "nghttp2")])


def test_from_the_news_to_the_proof(tmp_path):
    files = {
        "kev": feeds.kev("CVE-2021-44228", FLAW, added="2027-01-04"),
        "epss": feeds.epss({FLAW: 0.94, "CVE-2023-5363": 0.01}),
        "debian": feeds.osv_zip(OTHER, feeds.debian(FLAW, "nghttp2", NEW)),
    }
    with (
        feeds.Mirror(**files) as mirror,
        made_up_fleet(tmp_path, no_proxy="127.0.0.1", **mirror.variables) as (fleet, run),
        Page("new-flaw.md", run) as page,
    ):

        def report(hostname, *checkers):
            fleet.send(*checkers, hostname=hostname, system=DEBIAN)

        report("web-01", apt(FIX))
        report("web-02", apt(FIX))
        report("web-03", having(NEW))
        report("db-01", having(OLD))
        report("db-02", apt())
        report("ci-01", apt(), checker(name="docker"))
        load(fleet, debian=[OTHER])

        page.follow("feeds update")
        answer = re.search('"(.* have it.*)"', (FOLDER / "new-flaw.md").read_text())[1]
        found = Visitor(fleet, fleet.reader).html(f"/flaws/{FLAW}")
        assert answer in " ".join(re.sub("<.*?>", "", found).split())
        page.follow("query vulnerability")
        page.follow("query installed")
        page.follow("--format hosts")
        page.follow("exception add")
        fleet.wait(hours=2)
        report("web-01", having(NEW))
        report("web-02", having(NEW))
        page.follow("query patched")
