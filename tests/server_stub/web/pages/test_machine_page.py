import re

from tests.lab.fleet import checker, report, update
from tests.lab.pages import text_of


def history(visitor, query=""):
    entries = visitor.html(f"/machines/1{query}").partition('<ol class="history">')[2].split("<li>\n")[1:]
    return [[text_of(event) for event in re.findall("<li>(.*?)</li>", entry, re.S)] for entry in entries]


def test_the_most_urgent_comes_first_with_its_age(fleet, reader):
    fleet.send(checker(update("old")))
    fleet.wait(days=3)
    urgent = update("ssl", type="security"), update("kernel", priority="critical")
    fleet.send(
        checker(update("left-pad"), name="npm"),
        checker(update("low", priority="low"), update("new"), update("old", new="1.2"), *urgent),
    )
    assert reader.names("/machines/1") == ["kernel", "ssl", "old", "new", "low", "left-pad"]
    assert reader.rows("/machines/1")[2].endswith("1.0 → 1.2 3 days")


def test_a_failed_check_shows_its_error_and_keeps_what_was_pending(fleet, reader):
    fleet.send(checker(update()), checker(update("left-pad"), name="npm"))
    fleet.send(checker(error="No mirror answers.\nCheck the proxy."))
    text = reader.text("/machines/1")
    assert text.startswith("web-01 Check failed")
    assert "No mirror answers. Check the proxy." in text and "This checker did not run" in text
    assert reader.names("/machines/1") == ["curl", "left-pad"]


def test_a_stale_machine_shows_its_last_report_and_no_present_ok(fleet, reader):
    fleet.send(checker(update()), checker(name="npm"))
    fleet.wait(days=2)
    present = reader.text("/machines/1").partition("History")[0]
    assert "silent for 2 days" in present and "curl" in present and "OK" not in present


def test_updates_that_are_counted_but_not_listed_leave_no_checker_ok(fleet, reader):
    for claim in {"total_updates": 3}, {"has_security": True}:
        fleet.send(**claim)
        text = reader.text("/machines/1")
        assert "does not list" in text and "OK" not in text


def test_history_tells_what_changed_and_a_failed_check_resolves_nothing(fleet, reader, monkeypatch):
    for checkers in (
        [checker(update("a"), update("b"))],
        [checker(update("a"), update("b"))],
        [checker(update("a", new="1.2"), update("b"), update("c", type="security")), checker(name="npm")],
        [checker(error="no mirror"), checker(name="npm")],
        [checker(update("a", new="1.2"), update("b"))],
    ):
        fleet.send(*checkers)
        fleet.wait(hours=1)
    expected = [
        ["Recovered apt", "Not checked npm", "Resolved c (apt, security) 1.0 → 1.1"],
        ["Failed apt no mirror"],
        ["Now checked npm", "New c (apt, security) 1.0 → 1.1", "Changed a (apt) 1.0 → 1.2"],
        [],
    ]
    assert history(reader) == expected
    monkeypatch.setattr("server_stub.web.pages.machine._CHANGES_A_PAGE", 1)
    assert [history(reader, f"?page={page}")[0] for page in range(4)] == expected


def test_extreme_dates_and_counts_break_no_page(fleet, reader):
    for year in "0001", "9999":
        fleet.send(
            checker(update()), hostname=year, timestamp=f"{year}-01-01T00:00:00Z", total_updates=2**31 - 1
        )
    assert reader.names("/") == reader.names("/updates?name=curl") == ["0001", "9999"]
    assert reader.names("/machines/1") == reader.names("/machines/2") == ["curl"]


def test_a_long_list_is_cut_with_a_link_to_all(fleet, reader):
    fleet.send(checker(*(update(f"lib{number}") for number in range(130))))
    assert "Show all 130 updates" in reader.text("/machines/1")
    assert [len(reader.names(f"/machines/1{query}")) for query in ("", "?all=1")] == [100, 130]


def test_an_admin_releases_and_deletes_it(fleet, reader, admin):
    fleet.send(checker(update()))
    fleet.send(hostname="other")
    assert "Delete" not in reader.text("/machines/1")
    assert admin.post("/machines/1/release").headers["Location"] == "../../machines/1"
    assert "Token released" in admin.text("/machines/1")
    assert fleet.post(report(checker(update())), fleet.token("next")).status_code == 201
    assert reader.names("/updates") == ["curl"]
    admin.post("/machines/1/delete")
    assert (reader.names("/"), reader.names("/updates")) == (["other"], [])


def test_a_page_holds_only_so_much_text_and_names_every_checker(fleet, reader):
    fleet.send(*(checker(name=f"c{number}", error="&" * 50_000) for number in range(100)))
    page = reader.html("/machines/1?all=1")
    assert "<h2>c99</h2>" in page and page.count("&amp;") < 400_000
