"""What the dashboard says of flaws."""

import html
import re

import pytest

from tests.lab import feeds
from tests.lab.feeds import debian, epss, kev
from tests.lab.flaws import DEBIAN, apt, deb, load
from tests.lab.fleet import checker, update
from tests.lab.pages import Visitor, text_of

CVE, OTHER = "CVE-2023-44487", "CVE-2026-1000"


@pytest.fixture
def reader(fleet):
    return Visitor(fleet, fleet.reader)


def leaders(reader, path="/"):
    listed = reader.html(path).partition('<ol class="leaders">')[2].partition("</ol>")[0]
    return [
        (text_of(row), html.unescape(re.findall('href="(.*?)"', row)[-1]))
        for row in re.findall("<li>.*?</li>", listed, re.S)
    ]


def test_the_dashboard_leads_with_what_to_patch_and_links_to_the_machines(fleet, reader):
    marked = [deb(f"p{n}", "1", "2", type="security") for n in range(9)]
    fleet.send(apt(*marked, deb("libnghttp2-14", "1", "2", "nghttp2")), system=DEBIAN, tags=["eu"])
    fleet.send(apt(deb("nghttp2-client", "1", "2", "nghttp2")), system=DEBIAN, hostname="db")
    assert len(leaders(reader)) == 5 and "With serve --feeds" in reader.text("/")
    load(fleet, debian=[debian(CVE, "nghttp2", "2")], kev=kev(CVE))
    page = reader.text("/")
    assert "With serve --feeds" not in page and "The epss feed is missing" in page and "Flaw data:" in page
    for path, hosts in ("/", ["db", "web-01"]), ("/?tag=eu", ["web-01"]):
        text, link = leaders(reader, path)[0]
        assert text.startswith(
            f"Exploited nghttp2 apt Fixes {CVE} , which is being exploited (CISA KEV). {len(hosts)} machine"
        )
        assert [row.split()[0] for row in reader.rows(link[1:])] == hosts


def test_a_package_in_many_versions_takes_one_place_among_the_leaders(fleet, reader):
    for number in range(30):
        urgent = deb("kernel", f"1.{number}", "2", type="security", priority="critical")
        fleet.send(apt(urgent), system=DEBIAN, hostname=f"host-{number}")
    fleet.send(apt(deb("other", "1", "2", type="security")), system=DEBIAN)
    said = [re.search(r"(\d+) machines? waiting for (\w+)", text) for text, _ in leaders(reader)]
    assert [found.groups() for found in said] == [("30", "kernel"), ("1", "other")]


def test_a_machines_updates_are_grouped_and_a_kernel_shows_its_worst_few(fleet, reader):
    updates = (
        deb("aaa", "1", "2"),
        deb("libssl3", "1", "2", "openssl", type="security"),
        deb("openssl", "1", "2", type="security"),
        deb("linux-image-amd64", "1", "2", "linux", type="security"),
    )
    fleet.send(apt(*updates), system=DEBIAN)
    kernel = [debian(f"CVE-2025-{n}", "linux", "2") for n in range(1000, 1300)]
    load(
        fleet, debian=[*kernel, debian(OTHER, "openssl", "2")], epss=epss({OTHER: 0.5, "CVE-2025-1200": 0.01})
    )
    first, second, third = reader.rows("/machines/1")
    assert first.startswith("High EPSS 50.0% openssl libssl3 , openssl") and OTHER in first
    assert (
        "Fixes 300 flaws, among them CVE-2025-1200" in second
        and len(set(re.findall(r"CVE-\d+-\d+", second))) == 10
    )
    assert third.startswith("Normal regular aaa")
    link = html.unescape(re.search('href="..(/[^"]*)">Download all 300', reader.html("/machines/1"))[1])
    assert len(reader.client.get(link).json()["items"][0]["cves"]) == 300


def test_feed_text_stays_text_and_a_record_keeps_its_notice(fleet, reader):
    record = feeds.wordfence_record(
        "forms", "2", title="<script>alert(1)</script>", references=["javascript:alert(1)"]
    )
    load(fleet, wordfence=feeds.wordfence(record))
    fleet.send(
        checker(update("forms", "1", "2", type="plugin", ecosystem="wordpress-plugin"), name="wordpress")
    )
    assert "&lt;script&gt;alert(1)" in reader.html("/machines/1")
    for path in "/", "/machines/1", "/reports/patch_first":
        page = reader.html(path)
        assert feeds.NOTICE in page and "<script>alert" not in page and "javascript:" not in page


def test_a_long_summary_is_folded(fleet, reader):
    summary = "60 not checked: " + ", ".join(f"package-{n}" for n in range(60))
    fleet.send(checker(summary=summary))
    shown, _, folded = reader.html("/machines/1").partition('class="long quiet">')[2].partition("</summary>")
    assert "package-59" not in shown and summary in folded


def test_the_reports_page_has_words_for_its_fields_and_waits_for_an_id(fleet, reader):
    fleet.send(checker(update()))
    page = reader.text("/reports/pending_updates")
    assert "Current version" in page and "Older than (days)" in page and "current_version" not in page
    assert "mandatory" not in reader.text("/reports/vulnerability")
