import re

import pytest

from tests.lab.fleet import checker, update

SECURITY = update("libssl3", type="security")


@pytest.fixture
def mixed(fleet):
    fleet.send(checker(SECURITY), hostname="silent", tags=["old"])
    fleet.wait(hours=25)
    fleet.send(hostname="clean", tags=["prod", "calm"])
    fleet.send(checker(update(), update("vim")), hostname="behind", tags=["web"])
    fleet.send(checker(error="no mirror"), hostname="blind", tags=["web"])
    fleet.wait(minutes=5)
    fleet.send(checker(SECURITY, error="partial"), hostname="Urgent", tags=["prod"])


def tiles(page):
    return {state: int(count) for state, count in re.findall(r'class="tile (\w+).*?<b>(\d+)', page)}


def test_trouble_comes_first_and_nothing_blind_is_green(mixed, reader):
    rows = reader.rows("/")
    assert rows[0].startswith("Security Check failed Urgent")
    assert rows[1] == "Stale silent was Security old 1 update 1 security 1 day ago was Security"
    assert rows[2] == "Check failed blind web unknown 5 minutes ago"
    assert [row.split()[:2] for row in rows[3:]] == [["Updates", "behind"], ["OK", "clean"]]
    page = reader.html("/")
    assert "<title>1 security, 1 stale, 2 check failed · Fleet" in page
    assert 'title="2026-03-02 13:00:00 UTC">5 minutes ago' in page
    assert "2026-03-02, 1 security, 1 stale, 1 check failed, 1 updates, 1 ok" in page


def test_each_count_is_what_its_filter_lists(mixed, reader):
    assert tiles(reader.html("/")) == {"security": 1, "stale": 1, "check_failed": 2, "updates": 1, "ok": 1}
    for narrowed in "", "tag=web", "q=E":
        for state, count in tiles(reader.html(f"/?{narrowed}")).items():
            assert len(reader.names(f"/?status={state}&{narrowed}")) == count


def test_a_tag_has_the_colour_of_its_worst_machine(mixed, reader):
    chips = {tag: state for state, tag in re.findall(r'class="chip (\w+)"[^>]*>(\w+)', reader.html("/"))}
    assert chips == {"calm": "ok", "old": "stale", "prod": "security", "web": "check_failed"}


def test_search_tags_and_sorting(mixed, reader):
    for query, expected in {
        "q=+uRG+": ["Urgent"],
        "q=%25": [],
        "tag=old&tag=calm": ["silent", "clean"],
        "tag=gone": [],
        "tag=web&q=hi&status=": ["behind"],
        "sort=hostname": ["behind", "blind", "clean", "silent", "Urgent"],
        "sort=total_updates,desc": ["behind", "Urgent", "silent", "blind", "clean"],
        "sort=last_report_at&tag=prod": ["clean", "Urgent"],
        "sort=status,desc&tag=web": ["behind", "blind"],
    }.items():
        assert reader.names(f"/?{query}") == expected, query
    assert "must be FIELD" in reader.client.get("/?sort=colour").text


def test_paging_keeps_the_filters(mixed, reader, monkeypatch):
    monkeypatch.setattr("server_stub.web.pages.fleet._SIZE", 1)
    assert 'rel="next" href="?tag=web&amp;page=1#list"' in reader.html("/?tag=web")
    assert reader.names("/?tag=web&page=1") == reader.names("/?tag=web&page=99") == ["behind"]


def test_an_empty_fleet_shows_how_to_add_a_machine(reader, admin):
    assert "update-receiver token create" in reader.text("/")
    assert "update-agent setup" in reader.text("/")
    assert "Make token" in admin.text("/")


def test_updates_by_package_and_who_has_them(mixed, reader):
    assert reader.rows("/updates")[0] == "Normal security libssl3 apt 1.0 → 1.1 2"
    assert "missing here: 1 stale machine and 2 machines with a failed check" in reader.text("/updates")
    assert reader.names("/updates?q=SSL") == ["libssl3"]
    assert reader.names("/updates?type=regular") == ["curl", "vim"]
    silent, urgent = reader.rows("/updates?name=libssl3")
    assert "silent Stale" in silent and silent.endswith("1 day")
    assert "Urgent Check failed" in urgent
    assert reader.names("/updates?name=libssl3&type=regular") == reader.names("/updates?name=x") == []


def test_a_package_lists_each_machine_once_whatever_its_urgency(fleet, reader):
    fleet.send(checker(update(type="security"), update(source="/srv/app")), hostname="b")
    fleet.send(checker(update()), hostname="a")
    assert "pending on 2 machines" in reader.text("/updates?name=curl")
    assert reader.names("/updates?name=curl") == ["a", "b", "b"]


def test_an_unknown_type_of_update_gets_one_plain_rule(reader):
    answer = reader.client.get("/updates?type=x")
    assert answer.status_code == 422
    assert "type: Input should be" in answer.text
    assert "literal[" not in answer.text


def test_too_many_tags_are_refused_and_not_cut(mixed, reader):
    assert [reader.client.get("/", params={"tag": ["web"] * n}).status_code for n in (100, 101)] == [200, 422]


def test_a_search_that_finds_nothing_does_not_read_as_clean(mixed, reader):
    assert "no whole inventory may have it all the same" in reader.text("/?q=log4j")


@pytest.mark.parametrize(
    "path", ["/", "/updates", "/packages/curl", "/flaws/CVE-2026-1000", "/exceptions", "/reports/overdue"]
)
def test_no_page_drops_a_tag_or_fails_on_its_number(mixed, reader, path):
    tags = "&".join(f"tag=t{number}" for number in range(100))
    assert reader.client.get(f"{path}?{tags}&page={10**30}").status_code == 200
    refused = reader.client.get(f"{path}?{tags}&tag=prod")
    assert refused.status_code == 422 and "at most 100" in refused.text
