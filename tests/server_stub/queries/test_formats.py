import csv
import io
import json
import subprocess
import tempfile
from html.parser import HTMLParser
from xml.etree import ElementTree

import pytest

from server_stub.queries.cells import spreadsheet_cell
from tests.lab.fleet import bearer, checker, update
from tests.lab.receiver import run_receiver
from tests.lab.tools import need_daemon

RUN = "/api/v1/queries/pending_updates/run"
FORMULAS = [
    "=1+1",
    "+1+1",
    "-1+1",
    "@SUM(1)",
    " =1+1",
    "a;=1+1",
    '",=1+1',
    "\t=1+1",
    "a\r\n=1+1",
    "\uff1d1+1",
]
MISREAD = ["1.10", "007", "12e345", "3-1", "1:2.3", "1234567890123456789"]
PLAIN = ["Ärzte 日本", 'say "a,b"', "a;b", "1.2.3", "1:3.0.2-1~deb12u1", "6.4", "<b>"]


class Page(HTMLParser):
    def __init__(self, text):
        super().__init__()
        self.tags, self.attributes, self.cells = [], set(), []
        self.feed(text)

    def handle_starttag(self, tag, attributes):
        self.tags.append(tag)
        self.attributes.update(dict(attributes))

    def handle_data(self, data):
        if self.tags[-1:] == ["td"] and data != "\n":
            self.cells.append(data)


def send_versions(fleet, versions):
    fleet.send(checker(*(update(f"p{number:04}", new=version) for number, version in enumerate(versions))))


def test_csv_and_html_hold_every_row_in_the_order_of_json(fleet):
    send_versions(fleet, [f"v{number}" for number in range(1100)])
    query = f"{RUN}?fields=new_version&sort=name,desc"
    expected = [f"v{number}" for number in reversed(range(1100))]
    assert [row["new_version"] for row in fleet.get(query)["items"]] == expected[:100]
    answer = fleet.ask(f"{query}&format=csv")
    assert answer.headers["Content-Type"] == "text/csv; charset=utf-8"
    assert (
        answer.headers["Content-Disposition"] == 'attachment; filename="pending_updates-20260301T1200Z.csv"'
    )
    assert answer.content.startswith(b'\xef\xbb\xbfnew_version\r\n"v1099"\r\n')
    assert [row["new_version"] for row in csv.DictReader(io.StringIO(answer.text[1:]))] == expected
    assert Page(fleet.ask(f"{query}&format=html").text).cells == expected


def test_a_download_has_an_etag(fleet):
    headers = {**bearer(fleet.reader), "If-None-Match": fleet.ask(f"{RUN}?format=csv").headers["ETag"]}
    assert fleet.client.get(f"{RUN}?format=csv", headers=headers).status_code == 304
    fleet.send(checker(update()))
    assert fleet.client.get(f"{RUN}?format=csv", headers=headers).status_code == 200


def test_html_needs_no_other_file_and_keeps_text_as_text(fleet):
    markup = '</td><script src="x">alert(1)</script>'
    fleet.send(checker(update(markup)), tags=[markup])
    for key in "pending_updates", "status_trend":
        page = Page(fleet.ask(f"/api/v1/queries/{key}/run?format=html&tag={markup}").text)
        assert not {"script", "link", "img"} & set(page.tags) and not {"src", "href"} & page.attributes
        assert markup in page.cells if key == "pending_updates" else "rect" in page.tags


def test_a_missing_temporary_folder_gives_503_and_no_half_file(fleet, monkeypatch, tmp_path):
    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path / "gone"))
    answer = fleet.ask(f"{RUN}?format=csv")
    assert answer.status_code == 503 and "TMPDIR" in answer.json()["message"]


@pytest.mark.parametrize("text", FORMULAS)
def test_no_part_of_a_cell_starts_like_a_formula(text):
    for part in spreadsheet_cell(text).split(";"):
        assert part.isprintable() and part.lstrip('" ')[0] not in "=+-@\uff1d"


@pytest.mark.system
@pytest.mark.parametrize("db", ["sqlite"], indirect=True)
def test_libreoffice_shows_every_cell_and_runs_none(fleet, tmp_path):
    send_versions(fleet, [*PLAIN, *MISREAD, *FORMULAS])
    control = b'control,=1+1\r\ncontrol,"1.10"\r\n'  # what it does to cells that are not guarded
    (tmp_path / "ours.csv").write_bytes(
        fleet.ask(f"{RUN}?format=csv&fields=name,new_version").content + control
    )
    # Comma, semicolon and tab, as its dialog proposes; special numbers and formulas on, as in Excel.
    options = "CSV:44/59/9,34,76,1,,1033,false,true,false,false,false,0,true"
    command = [
        need_daemon("soffice"),
        f"-env:UserInstallation={(tmp_path / 'profile').as_uri()}",
        "--headless",
    ]
    command += [f"--infilter={options}", "--convert-to", "fods", "ours.csv"]
    subprocess.run(command, cwd=tmp_path, check=True, capture_output=True)
    table = "{urn:oasis:names:tc:opendocument:xmlns:table:1.0}"
    rows = list(ElementTree.parse(tmp_path / "ours.fods").iter(f"{table}table-row"))
    shown = [["".join(cell.itertext()).strip() for cell in row] for row in rows]
    assert shown[0] == ["name", "new_version"] and {len(row) for row in shown} == {2}
    cells = [row[1].removeprefix("'") for row in shown[1:]]
    assert cells[: len(PLAIN + MISREAD)] == PLAIN + MISREAD
    assert cells[len(PLAIN + MISREAD) :][:4] == FORMULAS[:4]
    assert cells[-2:] == ["2", "1.1"]
    assert [row for row in rows if row[1].get(f"{table}formula")] == [rows[-2]]


def test_the_command_gives_what_the_api_gives(fleet, db):
    fleet.send(checker(update("\x1b[2Jé"), update("curl", type="security")), tags=["prod"])

    def printed(*arguments):
        done = run_receiver(db, "query", "pending_updates", "tag=prod", "sort=name,desc", *arguments)
        assert done.returncode == 0 and "missing for 1 machine" in done.stderr  # stale by the real clock
        return done.stdout

    asked = f"{RUN}?sort=name,desc"
    assert json.loads(printed("--format", "json"))["items"] == fleet.get(asked)["items"]
    assert printed("--format", "csv").splitlines() == fleet.ask(f"{asked}&format=csv").text.splitlines()
    assert [line.split() for line in printed("fields=name,type").splitlines()] == [
        ["NAME", "TYPE"],
        ["curl", "security"],
        ["\\x1b[2Jé", "regular"],
    ]


def test_the_command_lists_the_catalogue_and_explains_mistakes(tmp_path):
    db = tmp_path / "none.db"
    listed = run_receiver(db, "query")
    assert listed.returncode == 0 and "time_to_patch" in listed.stdout and "older_than_days" in listed.stdout
    for arguments, status, words in [
        (["machines"], 2, "the queries are machine_status"),
        (["machine_status", "prod"], 2, "prod: must be NAME=VALUE"),
        (["machine_status", "start_date=2026-03-01"], 2, "needs end_date"),
        (["machine_status"], 1, "there is no database"),
    ]:
        done = run_receiver(db, "query", *arguments)
        assert (done.returncode, done.stdout) == (status, "") and words in done.stderr
