"""The pages of reports and exports, and their files."""

import csv
import html
import io
import os
import pty
import re
import subprocess
from pathlib import Path
from urllib.parse import parse_qs, unquote, urlsplit

import pytest

from server_stub.queries.catalogue import catalogue
from server_stub.queries.output import file_name
from server_stub.store.tables import exports, instances
from tests.lab.deadlines import EXPLOITED, fix, send, set_aside
from tests.lab.exports import Exports
from tests.lab.feeds import debian
from tests.lab.flaws import load
from tests.lab.fleet import START
from tests.lab.pages import text_of
from tests.lab.receiver import RECEIVER
from tests.lab.tools import free_port

NEEDED = {"vulnerability": f"&id={EXPLOITED}", "installed": "&name=lib*", "overdue": "&within_days=40"}
REPORTS = {key: f"/reports/{key}?tag=prod{NEEDED.get(key, '')}" for key in catalogue()}


@pytest.fixture
def filled(fleet):
    """Every query has a row."""
    fleet.admin = fleet.token("approver", "admin")
    load(fleet, debian=[debian(EXPLOITED, "nghttp2", "2-1")])
    send(fleet, fix("nghttp2"), fix("openssl"), fix("tzdata"), tags=["prod"])
    fleet.wait(hours=1)
    send(fleet, fix("nghttp2"), fix("tzdata"), tags=["prod"])
    set_aside(fleet, hostname="web-01", package="tzdata", reason="Not now.\nIn March.")
    set_aside(fleet, flaw="CVE-2020-1234")


def main_of(page):
    return page.partition("<main")[2]


def heading_of(answer):
    return next(csv.reader(io.StringIO(answer.content.decode("utf-8-sig"))))


def test_each_report_speaks_in_words_links_its_names_and_keeps_the_tag(admin, filled):
    for path in [*REPORTS.values(), "/exports?tag=prod", "/badges?tag=prod", "/exceptions?tag=prod"]:
        page = main_of(admin.html(path))
        words = text_of(re.sub("<pre.*?</pre>", "", page, flags=re.S))  # all but the commands to paste
        assert re.findall(r"\b[a-z]+_[a-z_]+|\\n", words) == [], path
        if not path.startswith(("/exports", "/badges")):
            table = re.sub(
                "<a .*?</a>|<summary.*?</summary>", "", re.search("<tbody>.*</tbody>", page, re.S)[0]
            )
            assert re.findall(r"web-01|nghttp2|openssl|tzdata|CVE-\d", text_of(table)) == [], path
        for link, words in re.findall('<a [^>]*href="([.?][^"]*)"[^>]*>(.*?)</a>', page):
            if words not in ("Clear", "Show every machine"):
                assert parse_qs(urlsplit(html.unescape(link)).query).get("tag") == ["prod"], (path, link)
    assert 'action="./exceptions/1/end?tag=prod"' in admin.html("/exceptions?tag=prod")
    assert admin.post("/exceptions/1/end?tag=prod").headers["Location"] == "../../exceptions?tag=prod"
    assert admin.client.get("/reports?tag=prod").headers["Location"].endswith("machine_status?tag=prod")
    assert 'role="alert"' not in admin.html("/reports/vulnerability?tag=prod")
    assert "reports/overdue?tag=prod&amp;tag=-lab" in admin.html("/reports/patched?tag=prod&tag=-lab")
    assert 'name="tag" value=""' in admin.html("/exceptions?tag=prod&hostname=web-01")


def test_exceptions_go_by_the_machines_that_they_apply_to(fleet, reader):
    send(fleet, tags=["prod", "web"])
    send(fleet, hostname="lab-01", tags=["lab"])
    for reason, scope in enumerate(
        [{}, {"tag": "web"}, {"hostname": "WEB-01"}, {"tag": "lab"}, {"hostname": "lab-01"}]
    ):
        set_aside(fleet, reason=str(reason), **scope)
    assert reader.rows("/reports/exceptions?tag=prod&fields=reason") == ["2", "1", "0"]
    assert len(reader.rows("/exceptions?tag=prod")) == 3


def test_feed_warnings_are_folded_and_a_mistyped_tag_is_not(fleet, reader):
    send(fleet, fix("openssl"), tags=["my_tag"])
    before, folded = reader.html("/reports/patch_first?tag=my_tga").split('<details class="notice')
    assert "The nearest is 'my_tag'" in text_of(before) and "feed is missing" not in before
    assert folded.partition("</details>")[0].count("feed is missing") == 3


def test_every_download_names_its_time_and_filters_whatever_its_columns(filled, fleet, reader):
    for key, path in REPORTS.items():
        first, *others = heading_of(reader.client.get(f"{path}&format=csv"))
        narrow = f"{path}&fields={first}&about=false&format="
        [column, about] = heading_of(reader.client.get(narrow + "csv"))
        assert column == first and about == others[-1] == reader.client.get(narrow + "json").json()["about"]
        assert "as of 2026-03-01T13:00:00Z" in about and "tag=prod" in about
        assert ("Left out: 1 accepted" in about) == (key == "overdue")
    assert "Nothing is left out." in heading_of(reader.client.get("/reports/overdue?format=csv"))[-1]
    assert "No filters. Nothing is left out." in reader.html("/reports/overdue?format=html")
    assert heading_of(fleet.ask("/api/v1/queries/machine_status/run?format=csv"))[-1] == "exploited"


def test_an_export_from_a_page_stands_alone_and_one_from_the_api_only_when_told(fleet, admin):
    api, form = Exports(fleet), {"query": "overdue", "format": "csv", "parameters.fields": "package"}
    admin.post("/exports", name="Page", **form)
    api.create(name="API", query="overdue", parameters={"fields": "package"})

    def columns(number):
        api.generate(number)
        return len(heading_of(api.output(number=number)))

    admin.post("/exports/2/edit", name="API", version="1", **form)
    assert [columns(1), columns(2)] == [2, 1]
    admin.post("/exports/2/edit", name="API", version="2", **form, **{"parameters.about": "true"})
    assert columns(2) == 2
    assert "Made 1 Mar 2026, 12:00 UTC Download CSV" in admin.text("/exports")
    assert api.call("POST", "/1/generate?send=true").status_code == 409


@pytest.mark.parametrize("format", ["csv", "json", "html"])
def test_a_programs_export_stands_alone_once_a_person_downloads_it(fleet, reader, format):
    send(fleet, fix("nghttp2"), fix("openssl"), tags=['a "b", c'])
    api, parameters = Exports(fleet), {"tag": 'a "b", c', "fields": "name"}
    api.create(parameters=parameters, format=format)
    api.generate()
    wanted = reader.client.get("/reports/pending_updates", params={**parameters, "format": format})
    api.change(parameters={})
    fleet.wait(days=1)
    got = reader.client.get("/exports/1/latest")
    assert got.json() == wanted.json() if format == "json" else got.content == wanted.content
    assert "libopenssl" in got.text and "as of" not in api.output().text


def test_an_error_keeps_its_lines_and_sets_its_commands_as_code(fleet, reader):
    api = Exports(fleet)
    api.create()
    api.generate()
    fleet.change(
        lambda connection: connection.execute(instances.update().values(error="No room.\nMake some."))
    )
    assert "No room.<br>Make some." in reader.html("/exports")
    assert "<code>update-receiver token create NAME</code>" in reader.sign_in("ua_wrong").text


def test_a_value_that_a_field_does_not_offer_is_kept(admin):
    assert '<option value="TRUE" selected>' in admin.html("/reports/findings/export?exploited=TRUE")
    assert 'type="text" value="soon"' in admin.client.get("/reports/patched?days=soon").text


@pytest.mark.system
def test_recipients_are_named_to_an_admin_and_an_edit_loses_none_to_another(fleet, admin, reader):
    server = f"me:hunter2@127.0.0.1:{free_port()}"
    mail, hook = (
        f"mailto://{server}?from=a@example.com&to=ops@example.com&bcc=boss@example.com",
        f"json://{server}/hunter2",
    )
    api = Exports(fleet)
    api.create(notify=[hook, mail], format="hosts")
    assert "Recipients JSON; ops@example.com, boss@example.com" in admin.text("/exports")
    assert "example.com" not in reader.html("/exports")
    assert "hunter2" not in admin.html("/exports") + admin.html("/exports/1/edit")
    assert '<option value="hosts" selected>' in admin.html("/exports/1/edit")

    api.change(notify=[mail])
    form = {"query": "pending_updates", "name": "Mine", "format": "csv"}
    late = admin.post("/exports/1/edit", version="1", kept="mailto://… (2)", **form)
    assert late.status_code == 409 and 'value="Mine"' in late.text and '"mailto://… (1)" checked' in late.text
    admin.post("/exports/1/edit", version="2", kept="mailto://… (1)", **form)
    assert [(one.name, one.notify) for one in fleet.rows(exports)] == [("Mine", [mail])]


@pytest.mark.parametrize("name", ["Prüfung", "Отчёт", "週報", "रिपोर्ट"])
def test_a_file_keeps_the_letters_of_its_name(name):
    assert file_name(f'../{name}\u202e"', START, "csv") == f"{name}-20260301T1200Z.csv"
    assert len(file_name(name * 100, START, "csv").encode()) < 240


def test_a_download_names_itself_in_both_ways(reader):
    header = reader.client.get("/reports/patched?tag=週報&format=csv").headers["Content-Disposition"]
    assert header.isascii() and unquote(header).endswith("UTF-8''patched-tag_週報-20260301T1200Z.csv")


def test_the_longest_trend_is_drawn_in_the_order_of_its_days(fleet, reader):
    fleet.send()
    fleet.wait(days=28)
    page = reader.html("/reports/status_trend?days=500&sort=day,desc")
    days = re.findall(r"<title>([\d-]+), (?:OK|Stale): 1</title>", page)
    assert len(days) == 29 and days == sorted(days) and "&nbsp;Check failed" in page


def test_the_welcome_page_installs_as_the_guide_does(admin, tmp_path):
    (tmp_path / "sudo").write_text('#!/bin/sh\necho sudo "$@"\n')
    (tmp_path / "sudo").chmod(0o755)
    for kind in "deb", "rpm":
        (tmp_path / f"update-agent.{kind}").touch()
    commands = re.findall('<pre tabindex="0">(.* install .*)</pre>', admin.html("/"))
    ran = subprocess.check_output(
        ["/bin/sh", "-c", "\n".join(commands)], cwd=tmp_path, env={"PATH": tmp_path}, text=True
    )
    guide = (Path(__file__).parents[4] / "docs/how-to/deploy.md").read_text()
    assert [line in guide for line in ran.splitlines()] == [True, True]


@pytest.mark.system
def test_a_person_who_saves_the_commands_output_is_told_of_about(db, database, command, tmp_path):
    def told(*arguments):
        screen, terminal = pty.openpty()
        with (
            (tmp_path / "saved").open("w") as saved,
            open(screen, "rb", 0) as shown,
            open(terminal, "wb", 0) as end,
        ):
            subprocess.run([RECEIVER, "query", *arguments, "--db", db], stdout=saved, stderr=end, check=True)
            os.write(terminal, b".")
            return b"Add about=true" in shown.read(4096)

    assert told("machine_status", "--format", "csv") and "as of" not in (tmp_path / "saved").read_text()
    assert not told("overdue", "--format", "csv")
    assert command("query machine_status tag=a about=true").startswith("Machine status as of ")
    assert command("query overdue").startswith("HOSTNAME")
